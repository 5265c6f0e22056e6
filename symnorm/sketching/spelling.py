"""The text of the keys that enter a sample. It is fetched only for those, which are few in a large window."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from symnorm.arrays import Integers
from symnorm.errors import SymnormError
from symnorm.hashing import Keys, as_column, spelling
from symnorm.hashing.texts import Texts

LONGEST_NAME = 200  # in bytes. A sample keeps one more, to tell that a name was cut.
SEPARATOR = " | "

_Column = list[Any] | NDArray[Any] | Texts


class KeyTexts:
    """The keys of a batch of events: one column, or one for each part of a compound key.

    A list or an array is neither copied nor read until a sketch asks for some rows.
    """

    __slots__ = ("_columns", "_rows")

    def __init__(self, *columns: Keys | Texts) -> None:
        self._columns = [column if isinstance(column, Texts) else as_column(column) for column in columns]
        if len(set(map(_length_of, self._columns))) != 1:
            raise SymnormError("texts need one or more columns of keys, all of one length")
        self._rows: Integers | None = None

    def __len__(self) -> int:
        return _length_of(self._columns[0] if self._rows is None else self._rows)

    def __getitem__(self, rows: slice | NDArray[Any]) -> "KeyTexts":
        """The texts that go with `hashes[rows]`, for a slice, a mask or indices."""
        if self._rows is None:
            self._rows = np.arange(len(self))
        taken = KeyTexts(*self._columns)
        taken._rows = self._rows[rows]
        return taken

    def cut(self, rows: Integers) -> "CutTexts":
        """These rows' texts. Each depends on its own key alone, whatever types the others have."""
        rows = rows if self._rows is None else self._rows[rows]
        if len(self._columns) == 1 and isinstance(packed := self._columns[0], Texts):
            packed = Texts(packed.data, packed.ends[rows], packed.lengths[rows])
            if (letters := packed.letters()) is not None:
                return CutTexts(packed.lengths.astype(np.uint8), letters)
        columns = [_take(column, rows) for column in self._columns]
        return _as_ascii(columns) or _as_bytes(columns)


class CutTexts(NamedTuple):
    """Texts of up to `LONGEST_NAME` + 1 bytes, laid end to end."""

    lengths: NDArray[np.uint8]
    letters: NDArray[np.uint8]


def _length_of(column: _Column) -> int:
    return len(column.ends if isinstance(column, Texts) else column)


def _take(column: _Column, rows: Integers) -> list[Any]:
    if isinstance(column, Texts):
        data, starts = column.data, column.ends[rows] - column.lengths[rows]
        ends = np.minimum(column.ends[rows], starts + LONGEST_NAME + 1)
        return [data[start:end] for start, end in zip(starts.tolist(), ends.tolist(), strict=True)]
    keys: list[Any] = (
        column[rows].tolist() if isinstance(column, np.ndarray) else [column[row] for row in rows.tolist()]
    )
    return keys


def _as_ascii(columns: list[list[Any]]) -> CutTexts | None:
    """The usual case, at a fraction of the cost: short texts whose characters are their bytes."""
    try:
        keys = _join(SEPARATOR, [_integers_as_text(column) for column in columns])
        letters, lengths = "".join(keys).encode("ascii"), bytes(map(len, keys))
    except (TypeError, ValueError):
        return None
    texts = CutTexts(np.frombuffer(lengths, np.uint8), np.frombuffer(letters, np.uint8))
    return texts if texts.lengths.max() <= LONGEST_NAME + 1 else None


def _as_bytes(columns: list[list[Any]]) -> CutTexts:
    keys = [key[: LONGEST_NAME + 1] for key in _join(SEPARATOR.encode(), list(map(_spellings, columns)))]
    return CutTexts(np.frombuffer(bytes(map(len, keys)), np.uint8), np.frombuffer(b"".join(keys), np.uint8))


def _join(separator: Any, columns: list[list[Any]]) -> list[Any]:
    return columns[0] if len(columns) == 1 else list(map(separator.join, zip(*columns, strict=True)))


def _integers_as_text(keys: list[Any]) -> list[Any]:
    return list(map(str, keys)) if type(keys[0]) is int and set(map(type, keys)) == {int} else keys


def _spellings(keys: list[Any]) -> list[bytes]:
    if set(map(type, keys)) == {bytes}:
        return keys
    return [key.encode("utf-8", "surrogatepass") if type(key) is str else spelling(key) for key in keys]
