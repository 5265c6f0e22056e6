"""The exact contents of one window, in one partition or one file."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from consumer.trusted.events import Events
from consumer.trusted.job import Shape
from symnorm import Sketch, UnitCap


class Tally:
    def __init__(self, shape: Shape, seed: int) -> None:
        self._shape, self._seed = shape, seed
        self._cap = UnitCap(shape.max_events_per_unit) if shape.unit is not None else None
        self.sketches: dict[int, Sketch] = {}  # by the index of the group, made when first needed

    @property
    def nbytes(self) -> int:
        cap_bytes = 0 if self._cap is None else self._cap.nbytes
        return cap_bytes + sum(sketch.nbytes for sketch in self.sketches.values())

    def add(self, events: Events) -> int:
        """Fold in `events`, which are all to be counted. Return how many were within their unit's cap."""
        if self._cap is not None:
            assert events.units is not None
            events = events.take(self._cap.admit(events.units))
        if len(events.hashes) == 0:
            return 0
        for group, rows in [(0, slice(None))] if events.groups is None else rows_by_value(events.groups):
            if group not in self.sketches:
                self.sketches[group] = self._shape.empty_sketch(self._seed)
            weights = None if events.weights is None else events.weights[rows]
            self.sketches[group].update_hashes(events.hashes[rows], weights)
        return len(events.hashes)


def rows_by_value(values: NDArray[np.integer]) -> Iterator[tuple[int, slice | NDArray[np.intp]]]:
    """Each distinct value, rising, with its rows in their order."""
    if len(values) == 0:
        return
    least, most = int(values.min()), int(values.max())
    if least == most:
        yield least, slice(None)
        return
    # numpy sorts 16-bit integers in linear time.
    narrow = (values - least).astype(np.uint16) if most - least < 1 << 16 else values
    order = narrow.argsort(kind="stable")
    ordered = values[order]
    starts = [0, *(np.flatnonzero(ordered[1:] != ordered[:-1]) + 1).tolist()]
    for start, stop in zip(starts, [*starts[1:], len(order)], strict=True):
        yield int(ordered[start]), order[start:stop]
