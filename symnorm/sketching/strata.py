"""The state of a sketch: for each stratum, an exact table or CountSketch counters."""

from collections.abc import Collection

import numpy as np

from symnorm.arrays import Integers
from symnorm.sketching.countsketch import add_to_counters, empty_counters
from symnorm.sketching.shape import STRATA, Shape
from symnorm.sketching.table import EMPTY, Table, absorb

# A hash's stratum is its number of leading zero bits, so in a sorted table each stratum is one slice.
_LOWEST_HASH = np.array([1 << (63 - stratum) for stratum in range(STRATA - 1)] + [0], np.uint64)


def stratum_slices(table: Table) -> list[slice]:
    starts = table.hashes.searchsorted(_LOWEST_HASH).tolist()
    return list(map(slice, starts, [table.size, *starts]))


class Strata:
    """A function of the multiset of events alone, whatever their order, batching or merging.

    A stratum has `counters` exactly when more than `shape.capacity` distinct hashes have touched it.
    All other strata share `table`.
    """

    __slots__ = ("counters", "shape", "table")

    def __init__(self, shape: Shape) -> None:
        self.shape = shape
        self.table = EMPTY
        self.counters: dict[int, Integers] = {}

    @property
    def nbytes(self) -> int:
        return self.table.nbytes + 8 * self.shape.counters * len(self.counters)

    def add(self, table: Table) -> None:
        self.table = absorb(self.table, self._fold(table, self.counters.keys()))
        if self.table.size > self.shape.capacity:
            sizes = enumerate(self.table_sizes())
            self.table = self._fold(self.table, [s for s, size in sizes if size > self.shape.capacity])

    def merge(self, other: "Strata") -> None:
        self.table = self._fold(self.table, other.counters.keys() - self.counters.keys())
        for stratum, counters in other.counters.items():
            self.counters[stratum] += counters
        self.add(other.table)

    def table_sizes(self) -> list[int]:
        return [rows.stop - rows.start for rows in stratum_slices(self.table)]

    def table_without(self, strata: Collection[int]) -> Table:
        return _without(self.table, strata)

    def as_counters(self, stratum: int) -> Integers:
        """The stratum's CountSketch, whether or not it has overflowed."""
        if stratum in self.counters:
            return self.counters[stratum]
        counters = empty_counters(self.shape)
        add_to_counters(counters, stratum, self.table.select(stratum_slices(self.table)[stratum]))
        return counters

    def _fold(self, table: Table, strata: Collection[int]) -> Table:
        """Add the keys that `table` has in these strata to the counters, and return the rest."""
        if not strata:
            return table
        slices = stratum_slices(table)
        for stratum in strata:
            if stratum not in self.counters:
                self.counters[stratum] = empty_counters(self.shape)
            add_to_counters(self.counters[stratum], stratum, table.select(slices[stratum]))
        return _without(table, strata)


def _without(table: Table, strata: Collection[int]) -> Table:
    slices, is_kept = stratum_slices(table), np.ones(table.size, np.bool_)
    for stratum in strata:
        is_kept[slices[stratum]] = False
    return table.select(is_kept)
