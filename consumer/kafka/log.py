"""All that fold and release need of Kafka. The tests run one contract on Kafka and on a log in memory.

Any call may raise UnavailableError; a write that does so may still have happened, or happen later.
A job's own topics are used through their partition 0 alone, so their records have one order.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray


class Partition(NamedTuple):
    topic: str
    number: int

    def __str__(self) -> str:
        return f"{self.topic}[{self.number}]"


class Entry(NamedTuple):
    offset: int
    value: bytes


class Commit(NamedTuple):
    offset: int
    metadata: str


class Run(NamedTuple):
    """Neighbouring records of a batch that come from one partition, in order."""

    partition: Partition
    rows: slice
    offsets: NDArray[np.int64]


@dataclass
class Batch:
    records: Sequence[Any] = ()
    runs: Sequence[Run] = ()
    # Offsets below which nothing is left to read: past a transaction's marker, say.
    reached: Mapping[Partition, int] = field(default_factory=dict)


class OutOfRangeError(Exception):
    """The offset has been deleted, or lies beyond the end."""


class Cursor(Protocol):
    def read(self, offset: int, wait: float) -> list[Entry]:
        """A few megabytes at most, from `offset` on; none if none came within `wait` seconds."""
        ...


class Owner(Protocol):
    """Told from within `Member.poll` what the group has given or taken."""

    def assigned(self, partitions: Collection[Partition]) -> Mapping[Partition, int]:
        """The offset to read each from."""
        ...

    def revoked(self, partitions: Collection[Partition]) -> None: ...


class Member(Protocol):
    """One member of a consumer group."""

    def subscribe(self, topics: Collection[str]) -> None: ...

    def poll(self, wait: float) -> Batch:
        """Committed records of the partitions owned, each once for as long as its partition is owned."""
        ...

    def commit(self, commits: Mapping[Partition, Commit]) -> bool:
        """False if the group refused, as it does during a rebalance."""
        ...

    def committed(self, partitions: Collection[Partition]) -> dict[Partition, Commit]: ...

    def close(self) -> None: ...


class Log(Protocol):
    def partition_counts(self, topics: Collection[str] | None) -> dict[str, int]:
        """Of those `topics` that exist, or of all topics."""
        ...

    def start_offsets(self, partitions: Collection[Partition]) -> dict[Partition, int]: ...

    def end_offsets(self, partitions: Collection[Partition]) -> dict[Partition, int]:
        """Past the last record, even one of an open transaction."""
        ...

    def offsets_at(self, partitions: Collection[Partition], time: int) -> dict[Partition, int]:
        """Of the first record stamped `time` or later, or the end."""
        ...

    def tails(self, ends: Mapping[Partition, int], count: int) -> dict[Partition, list[Any]]:
        """The records among the `count` offsets before each end."""
        ...

    def append(self, topic: str, records: Sequence[tuple[bytes | None, bytes]]) -> list[int]:
        """Write keys and values, and return their offsets once all replicas have them."""
        ...

    def cursor(self, topic: str) -> Cursor: ...

    def delete_before(self, topic: str, offset: int) -> None: ...

    def join(self, group: str, owner: Owner) -> Member: ...


def bounds(log: Log, topic: str) -> tuple[int, int]:
    """The start and end offsets of one of a job's own topics."""
    partition = Partition(topic, 0)
    return log.start_offsets([partition])[partition], log.end_offsets([partition])[partition]
