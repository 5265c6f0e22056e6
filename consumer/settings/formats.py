"""How the bytes of a record are read."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal, NamedTuple

from consumer.errors import SettingsError
from consumer.settings import values
from consumer.settings.declare import setting
from consumer.settings.kafka import kafka_property

FORMATS = ("auto", "json", "text", "avro", "protobuf")
_SCHEMA_HELP = "An Avro schema (.avsc) or a Protobuf descriptor set, for {}s written without a registry."
_MESSAGE_HELP = "The Protobuf message of --{}-schema, if it holds several."


class PartFormat(NamedTuple):
    """The format of the records' keys, or of their values."""

    part: Literal["key", "value"]
    format: str
    schema: Path | None
    message: str | None


@dataclass(frozen=True)
class FormatSettings:
    """Formats."""

    value_format: str = setting(
        "FORMAT",
        "json, text, avro or protobuf. auto reads JSON, and whatever --registry-url has a schema for.",
        parse=values.one_of(*FORMATS),
        default="auto",
    )
    value_schema: Path | None = setting("FILE", _SCHEMA_HELP.format("value"), parse=Path)
    value_message: str | None = setting("NAME", _MESSAGE_HELP.format("value"))
    key_format: str = setting(
        "FORMAT", "The same for the record's key.", parse=values.one_of(*FORMATS), default="auto"
    )
    key_schema: Path | None = setting("FILE", _SCHEMA_HELP.format("key"), parse=Path)
    key_message: str | None = setting("NAME", _MESSAGE_HELP.format("key"))
    registry_url: str | None = setting("URL", "The Schema Registry; several with commas.", secret=True)
    registry_auth: str | None = setting(
        "USER:PASSWORD", "The registry's login, or ${env:NAME} or ${file:PATH} that holds it.", secret=True
    )
    registry_token: str | None = setting("TOKEN", "A bearer token, in place of a login.", secret=True)
    registry_ca: Path | None = setting("FILE", "The certificates that vouch for the registry.", parse=Path)
    registry_cert: Path | None = setting("FILE", "A client certificate for the registry.", parse=Path)
    registry_key: Path | None = setting("FILE", "The private key of --registry-cert.", parse=Path)
    registry_property: tuple[tuple[str, str], ...] = setting(
        "NAME=VALUE",
        "Any other property of confluent-kafka's registry client, as for OAuth; repeat for more.",
        parse=kafka_property,
        repeated=True,
        secret=True,
    )

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if value and name.startswith("registry_") and not self.registry_url:
                raise SettingsError(f"--{name.replace('_', '-')} needs --registry-url")
        if self.registry_url and not re.match(r"https?://|\$\{", self.registry_url):
            raise SettingsError("--registry-url must start with http:// or https://")
        if self.registry_auth and self.registry_token:
            raise SettingsError("give --registry-auth or --registry-token, not both")
        if self.registry_key and not self.registry_cert:
            raise SettingsError("--registry-key needs --registry-cert")
        for part, format, schema, message in self.parts:
            if format in ("avro", "protobuf") and not (schema or self.registry_url):
                raise SettingsError(f"--{part}-format {format} needs --registry-url or --{part}-schema")
            if format in ("json", "text") and schema:
                raise SettingsError(f"--{part}-schema is for Avro and Protobuf, not {format}")
            if message and not schema:
                raise SettingsError(f"--{part}-message needs --{part}-schema")

    @property
    def parts(self) -> tuple[PartFormat, PartFormat]:
        return (
            PartFormat("value", self.value_format, self.value_schema, self.value_message),
            PartFormat("key", self.key_format, self.key_schema, self.key_message),
        )

    def fingerprint(self) -> dict[str, Any]:
        """Each setting that shapes a sketch, by its name, as JSON values. A job's workers must agree.

        A schema's content is left out, so that it can evolve as it does in a registry.
        """
        shape: dict[str, Any] = {"registry-url": bool(self.registry_url)}
        for part, format, schema, message in self.parts:
            shape |= {f"{part}-format": format, f"{part}-schema": bool(schema), f"{part}-message": message}
        return {name: value for name, value in shape.items() if value and value != "auto"}
