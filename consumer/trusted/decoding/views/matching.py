"""Which of some listed names each value is: for `--where` and for `--groups`."""

import re
from collections.abc import Mapping
from decimal import Decimal
from itertools import repeat
from typing import Any

import numpy as np
from numpy.typing import NDArray

from consumer.trusted.decoding.columns import TIME_TYPES, Column, decimal_text, plain
from consumer.trusted.decoding.packed import Packed, PackedTexts, unpacked
from consumer.trusted.decoding.views.addresses import Subnet, parse_subnet, subnet_of

_INTEGER = re.compile(r"0|-?[1-9][0-9]{0,299}")
_FRACTION = re.compile(r"-?(0|[1-9][0-9]{0,99})\.[0-9]{1,100}")
# To compare packed texts with more names than this is slower than to unpack them.
_FEW_NAMES = 10


class Listing:
    """Names with their numbers, which are below 256. As with keys, 42, "42" and b"42" are one value.

    A name also matches the number that it spells, and the addresses in the subnet that it spells.
    """

    def __init__(self, names: Mapping[str, int], default: int) -> None:
        self.subnets: dict[Subnet, int] = {}
        self._names = names
        self._default = default
        self._spellings: dict[Any, int] = {}
        self._fractions: dict[Any, int] = {}
        for name, number in names.items():
            self._spellings[name] = self._spellings[name.encode()] = number
            if _INTEGER.fullmatch(name):
                self._spellings[int(name)] = number
            elif _FRACTION.fullmatch(name) and decimal_text(Decimal(name)) != name:
                self._fractions |= {Decimal(name): number, float(name): number}
            elif subnet := parse_subnet(name):
                self.subnets.setdefault(subnet, number)

    def look_up(self, column: Column | Packed) -> NDArray[np.intp]:
        if isinstance(column, PackedTexts) and len(self._names) <= _FEW_NAMES and not self.subnets:
            return self._look_up_texts(column)
        column = unpacked(column)
        values, spellings = plain(column), self._spellings
        if self.subnets:
            inside = {value: subnet_of(value, self.subnets) for value in set(values)}
            spellings = {value: number for value, number in inside.items() if number is not None} | spellings
        found = bytearray(map(spellings.get, values, repeat(self._default)))
        # The number 1.5 is 1.50 too, but the text "1.5" is not.
        for row, value in enumerate(column) if self._fractions else ():
            if type(value) in (int, float, Decimal, *TIME_TYPES) and found[row] == self._default:
                found[row] = self._fractions.get(value, self._default)
        return np.frombuffer(found, np.uint8).astype(np.intp)

    def _look_up_texts(self, column: PackedTexts) -> NDArray[np.intp]:
        texts = column.spans()
        found = np.full(len(texts), self._default, np.intp)
        for name, number in self._names.items():
            found[texts.rows_equal_to(name.encode())] = number
        return found if column.absent is None else np.where(column.absent, self._default, found)
