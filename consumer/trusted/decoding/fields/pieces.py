"""A column that is found in pieces, each for some of its rows."""

from collections.abc import Iterable
from itertools import compress
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from consumer.settings.fields import FieldPath
from consumer.trusted.decoding.columns import UNREADABLE, Column, missing
from consumer.trusted.decoding.fields.paths import Tree
from consumer.trusted.decoding.packed import Packed, PackedIntegers, end_to_end, unpacked, without
from symnorm.arrays import Integers, Mask


class Piece(NamedTuple):
    """A value for each of `rows`, which ascend. A packed piece has no absent rows."""

    rows: Integers
    values: Column | Packed

    @classmethod
    def of_objects(cls, rows: Integers) -> "Piece":
        """Something is there, such as a record or an array, that is no value."""
        return cls(rows, [UNREADABLE] * len(rows))

    def only(self, kept: Mask) -> "Piece":
        if kept.all():
            return self
        if isinstance(self.values, list):
            return Piece(self.rows[kept], list(compress(self.values, kept.tobytes())))
        return Piece(self.rows[kept], self.values.take(np.flatnonzero(kept)))

    def inside(self, path: FieldPath) -> "Piece":
        """What is at `path` in each value."""
        if not path:
            return self
        if isinstance(self.values, PackedIntegers):
            return Piece(self.rows[:0], [])
        return Piece(self.rows, Tree(unpacked(self.values)).take(path))


def column_of(values: NDArray[Any]) -> Column | Packed:
    if values.dtype.kind in "iu" and values.max(initial=0) < 1 << 63:
        return PackedIntegers(values.astype(np.int64, copy=False))
    column: Column = values.tolist()
    return column


def assemble(pieces: Iterable[Piece], rows: int) -> Column | Packed:
    """Each row's first value that is not None. Takes no more of `pieces` than it needs."""
    sources = np.full(rows, -1)
    used: list[Column | Packed] = []
    filled = 0
    for piece in pieces:
        if filled:
            piece = piece.only(sources[piece.rows] < 0)
        if isinstance(piece.values, list) and not all(piece.values):
            piece = piece.only(~missing(piece.values))
        if len(piece.rows) == rows:
            return piece.values
        if len(piece.rows):
            sources[piece.rows] = np.arange(filled, filled := filled + len(piece.rows))
            used.append(piece.values)
        if filled == rows:
            break
    if not used:
        return [None] * rows
    if isinstance(values := end_to_end(used), list):
        return list(map([*values, None].__getitem__, sources.tolist()))
    column = values.take(sources)
    return column if filled == rows else without(column, np.flatnonzero(sources < 0))
