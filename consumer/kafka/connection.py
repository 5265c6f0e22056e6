"""Kafka clients, built from the user's settings."""

import logging
import re
import time
from collections.abc import Callable
from typing import Any, TypeVar

from confluent_kafka import Consumer, KafkaError, KafkaException, Producer
from confluent_kafka.admin import AdminClient

from consumer.errors import ServiceError, SettingsError, UnavailableError
from consumer.kafka.properties import FIXED_FOR_CONSUMERS, FIXED_FOR_PRODUCERS, user_properties
from consumer.settings.kafka import KafkaSettings

log = logging.getLogger(__name__)
Client = TypeVar("Client")

REQUEST_SECONDS = 10.0
_CONNECT_SECONDS = 6.0
_READERS = "symnorm.reader"  # librdkafka wants a group's name even from those who join none


class _ClientLog(logging.Logger):
    """librdkafka repeats each connection error many times a second, and the roles report them once."""

    def log(self, level: int, msg: object, *args: object, **kwargs: Any) -> None:
        log.debug(msg, *args)


class Connection:
    """Makes the clients of one role, and remembers why they last failed to connect."""

    def __init__(self, settings: KafkaSettings) -> None:
        self._properties = user_properties(settings)
        self._last_trouble = ""
        self._refusal: ServiceError | None = None

    @property
    def brokers(self) -> str:
        return self._properties["bootstrap.servers"]

    def consumer(self, group: str, defaults: dict[str, Any] | None = None) -> Consumer:
        """A consumer that reports the end of a partition, and an offset out of range, as errors."""
        return self._client(Consumer, defaults or {}, {"group.id": group, **FIXED_FOR_CONSUMERS})

    def reader(self, defaults: dict[str, Any] | None = None) -> Consumer:
        """A consumer for `assign` with explicit offsets. It joins no group and commits nothing."""
        return self.consumer(_READERS, {"fetch.queue.backoff.ms": 10} | (defaults or {}))

    def uncommitted_reader(self, defaults: dict[str, Any]) -> Consumer:
        """A reader that sees into open transactions too. What it reads must never be counted."""
        fixed = {"group.id": _READERS, **FIXED_FOR_CONSUMERS, "isolation.level": "read_uncommitted"}
        return self._client(Consumer, defaults, fixed)

    def producer(self, defaults: dict[str, Any] | None = None) -> Producer:
        return self._client(Producer, defaults or {}, FIXED_FOR_PRODUCERS)

    def admin(self) -> AdminClient:
        return self._client(AdminClient, {}, {"allow.auto.create.topics": False})

    def require_reachable(self) -> None:
        """Return once a broker answers; otherwise raise within seconds, with the cause."""
        admin = self.admin()
        deadline = time.monotonic() + _CONNECT_SECONDS
        while True:
            try:
                admin.list_topics(timeout=2)
                return
            except KafkaException as exception:
                admin.poll(0)
                self.raise_if_refused()
                if time.monotonic() > deadline - 1:
                    cause = self._last_trouble or exception.args[0].str()
                    raise UnavailableError(f"cannot reach Kafka at {self.brokers}: {cause}") from None

    def raise_if_refused(self) -> None:
        """Raise if a client has met an error that no retry mends. Clients report when polled."""
        if self._refusal:
            raise self._refusal

    def _client(
        self, make: Callable[[Any], Client], defaults: dict[str, Any], fixed: dict[str, Any]
    ) -> Client:
        common = {
            "client.id": "symnorm",
            "reconnect.backoff.max.ms": 2000,
            "socket.keepalive.enable": True,
            "socket.nagle.disable": True,
        }
        callbacks = {"error_cb": self._note, "logger": _ClientLog("librdkafka")}
        try:
            return make(common | defaults | self._properties | fixed | callbacks)
        except KafkaException as exception:
            raise SettingsError(f"bad Kafka property: {exception.args[0].str()}") from None
        except (TypeError, ValueError) as error:
            raise SettingsError(f"bad Kafka property: {error}") from None

    def _note(self, error: KafkaError) -> None:
        cause = re.sub(r" \(after \d+ms in state .*", "", error.str())
        # A broker that goes away during the handshake is reported under the same code as a refusal.
        if error.code() == KafkaError._AUTHENTICATION and "Local: " not in cause:
            self._refusal = ServiceError(f"Kafka at {self.brokers} refused the login: {cause}")
        elif error.code() != KafkaError._ALL_BROKERS_DOWN:
            self._last_trouble = cause
