"""Common mistakes in Kafka properties, and how to mend them. No message here quotes a value."""

import difflib
import re
from collections.abc import Mapping

from consumer.errors import SettingsError

_OAUTH = "sasl.oauthbearer.method=oidc"
# What takes the place of the properties of Java's client, by the start of their names.
_FOR_JAVA = {
    "sasl.jaas.config": "sasl.username and sasl.password",
    "sasl.login.callback.handler.class": _OAUTH,
    "ssl.truststore.": "ssl.ca.location, a PEM file",
    "ssl.keystore.type": "nothing",
    "ssl.keystore.key": "ssl.key.pem",
    "ssl.keystore.certificate.chain": "ssl.certificate.pem",
    "ssl.enabled.protocols": "nothing",
    "ssl.protocol": "nothing",
    "schema.registry.url": "--registry-url",
    "basic.auth.": "--registry-auth",
    "key.": "--key-format",
    "value.": "--value-format",
}
_COMMON = (
    *("bootstrap.servers", "client.id", "client.rack", "security.protocol", "session.timeout.ms"),
    *("sasl.mechanism", "sasl.username", "sasl.password"),
    *("ssl.ca.location", "ssl.certificate.location", "ssl.key.location", "ssl.key.password"),
)
# librdkafka's words, and what they mean.
_REJECTIONS = {
    r"ssl\.ca\.location failed": "cannot load ssl.ca.location; it must be a readable PEM file",
    r"ssl\.certificate\.location failed": (
        "cannot load ssl.certificate.location; it must be a readable PEM file"
    ),
    r"ssl\.key\.location failed": (
        "cannot load ssl.key.location; it must be a readable PEM file with the certificate's key, "
        "and ssl.key.password must open it"
    ),
    r"No provider for SASL mechanism GSSAPI": (
        "set sasl.mechanism to PLAIN, SCRAM-SHA-256, SCRAM-SHA-512 or OAUTHBEARER; "
        "its default, GSSAPI, needs a confluent-kafka built with Kerberos"
    ),
}


def refuse_mistakes(properties: Mapping[str, str]) -> None:
    _refuse_java(properties)
    # librdkafka would ignore these, and go on without encryption or a login.
    if "security.protocol" not in properties:
        for name in properties:
            if name.startswith(("ssl.", "sasl.")):
                raise SettingsError(f"{name} needs security.protocol: SSL, SASL_SSL or SASL_PLAINTEXT")
    # librdkafka would wait for ever for a token from the application.
    mechanism = properties.get("sasl.mechanism") or properties.get("sasl.mechanisms")
    if mechanism == "OAUTHBEARER" and not any("oauthbearer" in name for name in properties):
        raise SettingsError(f"OAUTHBEARER needs {_OAUTH} and its properties; see docs/security.md")


def explain_rejection(complaint: str) -> str:
    """Why librdkafka would not make a client."""
    if unknown := re.search(r'No such configuration property: "(.*)"', complaint):
        nearest = difflib.get_close_matches(unknown[1], _COMMON, n=1, cutoff=0.8)
        hint = (
            f"the nearest valid name is {nearest[0]!r}" if nearest else "librdkafka's names apply, not Java's"
        )
        return f"unknown Kafka property {unknown[1]!r}; {hint}"
    meanings = (meaning for pattern, meaning in _REJECTIONS.items() if re.search(pattern, complaint))
    return next(meanings, f"bad Kafka property: {complaint}")


def _refuse_java(properties: Mapping[str, str]) -> None:
    """All at once, so that a Java client's file is mended in one go."""
    found: dict[str, list[str]] = {}
    for name, value in properties.items():
        for start, instead in _FOR_JAVA.items():
            if name.startswith(start):
                found.setdefault(instead, []).append(name)
        if name == "ssl.keystore.location" and value.lower().endswith(".jks"):
            found["PKCS #12, or ssl.certificate.location and ssl.key.location"] = ["a JKS keystore"]
    if found:
        advice = "; ".join(f"for {', '.join(names)} use {instead}" for instead, names in found.items())
        raise SettingsError(
            f"the Kafka properties are a Java client's, and librdkafka's are needed: {advice}"
        )
