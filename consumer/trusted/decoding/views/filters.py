"""Which rows pass a condition."""

import math
import operator
import re
import unicodedata
from collections.abc import Collection
from functools import cache
from itertools import repeat
from typing import Any

import numpy as np
from numpy.typing import NDArray

from consumer.settings.conditions import Condition
from consumer.trusted.decoding.columns import Column, as_number, mask, numbers, types_of
from consumer.trusted.decoding.packed import Packed, PackedIntegers, absent_rows, unpacked
from consumer.trusted.decoding.views.matching import Listing

_ORDERS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}


def compares_numbers(condition: Condition) -> bool:
    return condition.operator in _ORDERS and not math.isnan(as_number(condition.operands[0]))


def near_misses(column: Column, names: Collection[str]) -> NDArray[np.bool_]:
    """The rows that are none of `names`, and would be one but for letter case, accents or punctuation."""
    simplified = set(map(letters_only, names)) - {""}
    texts = {value for value in column if type(value) is str and len(value) < 1000}.difference(names)
    near = {text for text in texts if letters_only(text) in simplified and math.isnan(as_number(text))}
    if not near:
        return np.zeros(len(column), np.bool_)
    return mask(type(value) is str and value in near for value in column)


def letters_only(text: str) -> str:
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKD", text).casefold())


@cache
def listing_of(condition: Condition) -> Listing:
    return Listing(dict.fromkeys(condition.operands, 1), default=0)


def passes(condition: Condition, column: Column | Packed) -> NDArray[np.bool_]:
    if condition.operator in ("exists", "missing"):
        return absent_rows(column) ^ (condition.operator == "exists")
    if condition.operator in ("in", "not in"):
        listed = listing_of(condition).look_up(column)
        return listed.astype(np.bool_) ^ (condition.operator == "not in")
    order, (bound,) = _ORDERS[condition.operator], condition.operands
    if isinstance(column, PackedIntegers) and type(limit := as_number(bound)) is int:
        in_order: NDArray[np.bool_] = order(column.values, limit) & ~absent_rows(column)
        return in_order
    column = unpacked(column)
    if compares_numbers(condition):
        return mask(map(order, numbers(column), repeat(as_number(bound))))
    if types_of(column) == {str}:
        return mask(map(order, column, repeat(bound)))
    bounds: dict[type, Any] = {str: bound, bytes: bound.encode()}  # UTF-8 sorts as its characters do
    return mask([type(value) in bounds and order(value, bounds[type(value)]) for value in column])
