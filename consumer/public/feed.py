"""Releases from Kafka topics, read without a consumer group."""

import logging
import time
from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass, field
from typing import NamedTuple

from confluent_kafka import KafkaError, Message, TopicPartition
from confluent_kafka.admin import OffsetSpec

from consumer.errors import ServiceError, UnavailableError
from consumer.kafka.connection import Connection
from consumer.kafka.faults import fault, trying_to
from consumer.public.intake import Intake
from consumer.public.rewind import GROUP_ERRORS, start_offset
from consumer.public.selection import Selection
from symnorm import Release

log = logging.getLogger(__name__)

_CHECK_SECONDS = 2.0
_METADATA_SECONDS = 4.0
_BATCH = 200
_READING = {"fetch.wait.max.ms": 250, "queued.max.messages.kbytes": 8192}
_EVERYTHING = Selection()


class Published(NamedTuple):
    release: Release
    message: bytes
    time: float  # of publication, in seconds since the epoch


@dataclass
class Topic:
    name: str
    intake: Intake = field(default_factory=Intake)
    exists: bool | None = None
    checked: float = 0.0
    outage: str | None = None
    assigned: set[int] = field(default_factory=set)
    behind: set[int] = field(default_factory=set)


class ReleaseFeed:
    """Reads from far enough back to meet what `wanted` selects, then follows the topics.

    It may return more than `wanted`. It waits out outages and missing topics, and raises
    ServiceError for what no retry mends. One thread polls; any may read `topics`.
    """

    def __init__(
        self, connection: Connection, topics: Sequence[str], wanted: Selection = _EVERYTHING
    ) -> None:
        self.topics = {name: Topic(name) for name in topics}
        self._connection = connection
        self._wanted = wanted
        self._reader = connection.reader(_READING)
        # Its own connection, so that a check never queues behind a waiting fetch.
        self._admin = connection.admin()
        self._next_check = 0.0

    @property
    def caught_up(self) -> bool:
        """Whether each topic that exists has been read to its end, as it was at some time."""
        return all(t.exists is not None and not t.behind for t in self.topics.values())

    @property
    def outage(self) -> str | None:
        """Why Kafka cannot be read just now."""
        return next((topic.outage for topic in self.topics.values() if topic.outage), None)

    @property
    def missing(self) -> list[str]:
        return [topic.name for topic in self.topics.values() if topic.exists is False]

    def poll(self, timeout: float) -> list[Release]:
        """New releases, as soon as there are any; none after `timeout` seconds."""
        return [published.release for published in self.poll_published(timeout)]

    def poll_published(self, timeout: float) -> list[Published]:
        if time.monotonic() >= self._next_check:
            self.check_topics()
        with trying_to("read the releases"):
            first = self._reader.poll(timeout)
            messages = [] if first is None else [first, *self._reader.consume(_BATCH, 0)]
        self._connection.raise_if_refused()
        return [published for message in messages if (published := self._take(message))]

    def check_topics(self) -> None:
        """Notice outages, and topics and partitions that come or go. Polling does so every few seconds."""
        for topic in sorted(self.topics.values(), key=lambda topic: topic.checked):
            had_outage, topic.checked = topic.outage, time.monotonic()
            try:
                with trying_to(f"read {topic.name}"):
                    self._check(topic)
                topic.outage = None
            except UnavailableError as error:
                topic.outage = str(error)
            self._admin.poll(0)
            self._connection.raise_if_refused()
            if topic.outage:
                log.log(logging.DEBUG if had_outage else logging.WARNING, "%s; retrying", topic.outage)
                break  # a failure takes seconds, so the other topics wait for the next round
            if had_outage:
                log.info("%s can be read again", topic.name)
        self._next_check = time.monotonic() + _CHECK_SECONDS

    def close(self) -> None:
        self._reader.close()

    def _check(self, topic: Topic) -> None:
        found = self._admin.list_topics(topic.name, timeout=_METADATA_SECONDS).topics[topic.name]
        if found.error and found.error.code() == KafkaError.UNKNOWN_TOPIC_OR_PART:
            if topic.exists:
                log.warning("the release topic %s is gone; waiting for it", topic.name)
            self._forget(topic, set(topic.assigned))
            topic.behind.clear()
            topic.exists = False
            return
        if found.error:
            raise fault(found.error, f"read {topic.name}")
        new = found.partitions.keys() - topic.assigned
        topic.behind |= new
        topic.exists = True
        # Any broker knows the metadata, but only a partition's leader can answer this.
        ends = {TopicPartition(topic.name, number): OffsetSpec.latest() for number in found.partitions}
        for answer in self._admin.list_offsets(ends, request_timeout=_METADATA_SECONDS).values():
            answer.result()
        if new:
            self._assign(topic, new)

    def _assign(self, topic: Topic, partitions: set[int]) -> None:
        with closing(self._connection.reader(_READING | {"fetch.wait.max.ms": 10})) as scout:
            starts = {number: start_offset(scout, topic.name, number, self._wanted) for number in partitions}
        self._reader.incremental_assign([TopicPartition(topic.name, *start) for start in starts.items()])
        topic.assigned |= partitions

    def _forget(self, topic: Topic, partitions: set[int]) -> None:
        if partitions:
            self._reader.incremental_unassign([TopicPartition(topic.name, number) for number in partitions])
            topic.assigned -= partitions

    def _take(self, message: Message) -> Published | None:
        topic = self.topics.get(message.topic() or "")
        if error := message.error():
            self._note(error, topic, message.partition() or 0)
        elif topic:
            value = message.value() or b""
            if release := topic.intake.take(value, f"offset {message.offset()} of {topic.name}"):
                now, stamp = time.time(), message.timestamp()[1] / 1000
                return Published(release, value, stamp if 0 < stamp < now else now)
        return None

    def _note(self, error: KafkaError, topic: Topic | None, partition: int) -> None:
        if topic and error.code() == KafkaError._PARTITION_EOF:
            topic.behind.discard(partition)
        elif topic and error.code() == KafkaError._AUTO_OFFSET_RESET:
            log.warning("%s was cut or created anew; finding a new place in it", topic.name)
            self._forget(topic, {partition} & topic.assigned)
            self._next_check = 0.0
        elif error.code() not in GROUP_ERRORS:
            trouble = fault(error, f"read {topic.name if topic else 'the releases'}")
            if not isinstance(trouble, UnavailableError):
                raise trouble
            log.debug("%s", trouble)


def missing_topics(names: Sequence[str]) -> ServiceError:
    return ServiceError(
        f"there is no release topic {' or '.join(names)}: check the job's name, and that the job has started"
    )
