"""Deleting from the state topic, where nothing expires by itself."""

import logging

from consumer.errors import ServiceError, UnavailableError
from consumer.kafka.log import Log

logger = logging.getLogger(__name__)

SWEEP_EVERY = 30_000


class Sweeper:
    """Deletes one sweep late, so that a releaser that is just taking over still finds what it looks for."""

    def __init__(self, log: Log, topic: str) -> None:
        self._log, self._topic = log, topic
        self._next_at = self._deleted = self._unneeded = 0
        self._warned = False

    def is_due(self, now: int) -> bool:
        return now >= self._next_at

    def sweep(self, first_needed: int, now: int, at_once: bool) -> None:
        offset = first_needed if at_once else min(first_needed, self._unneeded)
        self._unneeded, self._next_at = first_needed, now + SWEEP_EVERY
        if offset <= self._deleted:
            return
        try:
            self._log.delete_before(self._topic, offset)
            self._deleted = offset
        except ServiceError as error:  # releases do not depend on it
            if isinstance(error, UnavailableError) or not self._warned:
                logger.warning("%s; the topic keeps its exact counts, and grows, until this works", error)
            self._warned = True

    def forget(self) -> None:
        self._deleted = self._unneeded = 0
