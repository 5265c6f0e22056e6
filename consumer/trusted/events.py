"""A batch of records as columns of events: what decoding hands to the windows."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

NO_TIME = -1


class Record(Protocol):
    """The part of `confluent_kafka.Message` that decoding uses."""

    def topic(self) -> str | None: ...
    def key(self) -> bytes | None: ...
    def value(self) -> bytes | None: ...
    def headers(self) -> Any: ...
    def timestamp(self) -> tuple[int, int]: ...


@dataclass(frozen=True, slots=True)
class Events:
    """One row for each record, in order. Where `counted` is false, only `times` has a meaning."""

    # Milliseconds since the epoch, or NO_TIME. A time never depends on the rest of its record.
    times: NDArray[np.int64]
    counted: NDArray[np.bool_]
    hashes: NDArray[np.uint64]
    # Why the rows that are not counted were skipped: one reason each.
    skipped: Mapping[str, int]
    # Each of these is None unless the job uses it.
    weights: NDArray[np.int64] | None = None
    groups: NDArray[np.intp] | None = None
    units: NDArray[np.uint64] | None = None
    # The partitioner's hash of the unit: modulo the number of partitions, it is the unit's partition.
    placements: NDArray[np.int64] | None = None

    def take(self, rows: slice | NDArray[np.intp] | NDArray[np.bool_]) -> "Events":
        return Events(
            self.times[rows],
            self.counted[rows],
            self.hashes[rows],
            {},
            None if self.weights is None else self.weights[rows],
            None if self.groups is None else self.groups[rows],
            None if self.units is None else self.units[rows],
            None if self.placements is None else self.placements[rows],
        )


class Decoder(Protocol):
    def decode(self, records: Sequence[Record]) -> Events:
        """Never raises for a record's content. Raises UnavailableError if the registry is down."""
        ...
