"""A member of a consumer group, on confluent-kafka."""

import logging
from collections.abc import Collection, Mapping
from itertools import chain, filterfalse, pairwise

import numpy as np
from confluent_kafka import Consumer, KafkaError, KafkaException, Message, TopicPartition

from consumer.errors import ServiceError, UnavailableError
from consumer.kafka.connection import REQUEST_SECONDS, Connection
from consumer.kafka.faults import fault, trying_to
from consumer.kafka.log import Batch, Commit, Owner, Partition, Run

log = logging.getLogger(__name__)

BATCH_RECORDS = 10_000
PROPERTIES = {
    "partition.assignment.strategy": "cooperative-sticky",
    "session.timeout.ms": 10_000,
    "heartbeat.interval.ms": 1000,
    "topic.metadata.refresh.interval.ms": 5000,  # how soon a new partition is noticed
    "fetch.wait.max.ms": 100,
    # The default lets the fetcher sleep for a second each time that its queue is full.
    "fetch.queue.backoff.ms": 5,
    "queued.min.messages": 3 * BATCH_RECORDS,
    "fetch.max.bytes": 4 << 20,
}


class KafkaMember:
    """When in doubt about where it stands, it leaves the group and joins again: the path of a crash."""

    def __init__(self, connection: Connection, group: str, owner: Owner) -> None:
        self._connection, self._group, self._owner = connection, group, owner
        self._consumer: Consumer | None = None
        self._topics: list[str] = []
        self._next: dict[Partition, int] = {}  # of the partitions owned
        self._revoked_in_poll: set[Partition] = set()
        self._failure: Exception | None = None

    def subscribe(self, topics: Collection[str]) -> None:
        if sorted(topics) != self._topics:
            self._topics = sorted(topics)
            self._subscribe(self._client())

    def poll(self, wait: float) -> Batch:
        self._revoked_in_poll.clear()
        try:
            with trying_to(f"read as the group {self._group}"):
                messages = self._client().consume(BATCH_RECORDS, wait)
            notices = list(filter(Message.error, messages))
            self._connection.raise_if_refused()
            if self._failure:
                raise self._failure
            # After a gap in ownership, the records from before it cannot be told from those after.
            if self._revoked_in_poll & self._next.keys() or any(map(_is_out_of_range, notices)):
                self.close()
                return Batch()
            return self._batch(messages, notices)
        except ServiceError:
            self.close()  # records were taken from the queue, and only a replay brings them back
            raise

    def commit(self, commits: Mapping[Partition, Commit]) -> bool:
        offsets = [TopicPartition(*partition, *commit) for partition, commit in commits.items()]
        try:
            results = self._client().commit(offsets=offsets, asynchronous=False)
            error = next((result.error for result in results if result.error), None)
        except KafkaException as exception:
            error = exception.args[0]
        if error is None:
            return True
        failure = fault(error, f"commit as the group {self._group}")
        if not isinstance(failure, UnavailableError):
            raise failure
        log.debug("%s", failure)
        return False

    def committed(self, partitions: Collection[Partition]) -> dict[Partition, Commit]:
        action = f"read the offsets of the group {self._group}"
        try:
            with trying_to(action):
                found = self._client().committed([TopicPartition(*p) for p in partitions], REQUEST_SECONDS)
        except UnavailableError:
            self._connection.raise_if_denied(self._group)  # a denial shows here as a time-out
            raise
        if error := next((each.error for each in found if each.error), None):
            raise fault(error, action)
        return {
            Partition(each.topic, each.partition): Commit(each.offset, each.metadata or "")
            for each in found
            if each.offset >= 0
        }

    def close(self) -> None:
        self._revoke(list(self._next))
        if self._consumer is not None:
            self._failure = self._failure or UnavailableError("leaving the group")  # take nothing new
            self._consumer.close()
        self._consumer = self._failure = None

    def _client(self) -> Consumer:
        if self._consumer is None:
            self._consumer = self._connection.consumer(self._group, PROPERTIES)
            self._subscribe(self._consumer)
        return self._consumer

    def _subscribe(self, consumer: Consumer) -> None:
        if self._topics:
            consumer.subscribe(self._topics, on_assign=self._on_assign, on_revoke=self._on_revoke)

    def _on_assign(self, consumer: Consumer, given: list[TopicPartition]) -> None:
        if not given or self._failure:
            return
        try:
            starts = self._owner.assigned([Partition(each.topic, each.partition) for each in given])
            self._next.update(starts)
            with trying_to(f"take partitions as the group {self._group}"):
                consumer.incremental_assign([TopicPartition(*p, offset) for p, offset in starts.items()])
        except ServiceError as error:  # raised here, it would cut librdkafka's rebalance short
            self._failure = error

    def _on_revoke(self, consumer: Consumer, taken: list[TopicPartition]) -> None:
        """Also called for partitions that were lost. Nothing is committed: the next owner replays."""
        self._revoke([Partition(each.topic, each.partition) for each in taken])

    def _revoke(self, partitions: list[Partition]) -> None:
        if owned := [partition for partition in partitions if self._next.pop(partition, None) is not None]:
            self._revoked_in_poll.update(owned)
            self._owner.revoked(owned)

    def _batch(self, messages: list[Message], notices: list[Message]) -> Batch:
        reached = self._heed(notices)
        if notices:
            messages = list(filterfalse(Message.error, messages))
        runs = self._runs(messages)
        if sum(len(run.offsets) for run in runs) < len(messages):
            messages, runs = _without_gaps(messages, runs)
        return Batch(messages, runs, reached)

    def _heed(self, notices: list[Message]) -> dict[Partition, int]:
        """Raise for the errors that matter, and return the ends that were reached."""
        reached = {}
        for notice in notices:
            error, partition = notice.error(), Partition(notice.topic() or "", notice.partition() or 0)
            assert error is not None
            if error.code() == KafkaError._PARTITION_EOF:
                if partition in self._next:
                    reached[partition] = notice.offset() or 0
            else:
                failure = fault(error, f"read {notice.topic() or 'a topic'} as the group {self._group}")
                if not isinstance(failure, UnavailableError):
                    raise failure
                log.warning("%s", failure)  # librdkafka retries these by itself
        return reached

    def _runs(self, messages: list[Message]) -> list[Run]:
        """Split where the partition changes, and leave out repeats.

        librdkafka pauses every partition during a rebalance, and may resume one from before the batch
        that was being handed over.
        """
        if not messages:
            return []
        numbers = np.fromiter(map(Message.partition, messages), np.int32, len(messages))
        offsets = np.fromiter(map(Message.offset, messages), np.int64, len(messages))
        breaks = (numbers[1:] != numbers[:-1]) | (offsets[1:] <= offsets[:-1])
        if len({partition.topic for partition in chain(self._next, self._revoked_in_poll)}) > 1:
            topics = np.fromiter(map(Message.topic, messages), object, len(messages))
            breaks |= topics[1:] != topics[:-1]
        runs = []
        for start, stop in pairwise([0, *(np.flatnonzero(breaks) + 1).tolist(), len(messages)]):
            partition = Partition(messages[start].topic() or "", int(numbers[start]))
            if partition in self._next and offsets[stop - 1] >= self._next[partition]:
                start += int(offsets[start:stop].searchsorted(self._next[partition]))
                runs.append(Run(partition, slice(start, stop), offsets[start:stop]))
                self._next[partition] = int(offsets[stop - 1]) + 1
        return runs


def _is_out_of_range(notice: Message) -> bool:
    error = notice.error()
    return error is not None and error.code() == KafkaError._AUTO_OFFSET_RESET


def _without_gaps(messages: list[Message], runs: list[Run]) -> tuple[list[Message], list[Run]]:
    kept: list[Message] = []
    moved = []
    for run in runs:
        moved.append(run._replace(rows=slice(len(kept), len(kept) + len(run.offsets))))
        kept += messages[run.rows]
    return kept, moved
