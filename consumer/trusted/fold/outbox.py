"""Partials on their way to the state topic."""

import msgspec

from consumer.kafka.log import Log, Partition
from consumer.trusted.fold.windows import Closed
from consumer.trusted.state import Coverage, Partial, to_records

_SEND_AT_BYTES = 8 << 20


class Outbox:
    """Keeps each closed window until the broker has it. All of a failed write is sent again."""

    def __init__(self, log: Log, topic: str, job_id: str) -> None:
        self._log, self._topic, self._job_id = log, topic, job_id
        self._waiting: list[tuple[Coverage, Closed]] = []

    def put(self, partition: Partition, closed: list[Closed]) -> None:
        """The partition's earlier windows must have been delivered."""
        for each in closed:
            coverage = Coverage(*partition, each.first, each.last, closed[0].first - 1, each.incomplete)
            self._waiting.append((coverage, each))

    def deliver(self) -> bool:
        """Whether there was anything to deliver."""
        had_any = bool(self._waiting)
        while self._waiting:
            records: list[tuple[None, bytes]] = []
            taken = size = 0
            while taken < len(self._waiting) and size < _SEND_AT_BYTES:
                coverage, closed = self._waiting[taken]
                data = _data_of(closed)
                records += to_records(self._job_id, coverage, data)
                taken, size = taken + 1, size + len(data)
            self._log.append(self._topic, records)
            del self._waiting[:taken]
        return had_any


def _data_of(closed: Closed) -> bytes:
    if closed.contents is None:
        return b""
    sketches = {group: sketch.to_bytes() for group, sketch in closed.contents.tally.sketches.items()}
    return msgspec.msgpack.encode(Partial(sketches, closed.contents.partition_count))
