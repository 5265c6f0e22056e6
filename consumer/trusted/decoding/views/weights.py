"""Weights: numbers rounded to integers, and clipped."""

import numpy as np
from numpy.typing import NDArray

from consumer.trusted.decoding.characters import read_digits
from consumer.trusted.decoding.columns import Column, floats, missing, numbers
from consumer.trusted.decoding.packed import Packed, PackedIntegers, PackedTexts, unpacked
from consumer.trusted.reasons import Reasons, Skip, blame


def read_weights(column: Column | Packed, reasons: Reasons, lowest: int, highest: int) -> NDArray[np.int64]:
    """Each row that has no number gets a reason. The bounds are small enough for a float to be exact."""
    if isinstance(column, PackedTexts):
        values, are_digits = read_digits(column)
        if (are_digits if column.absent is None else are_digits | column.absent).all():
            column = PackedIntegers(values, absent=column.absent)
    if isinstance(column, PackedIntegers):
        if column.absent is not None:
            blame(reasons, column.absent, Skip.NO_WEIGHT)
        return column.values.clip(lowest, highest)
    column = unpacked(column)
    weights = floats(numbers(column))
    if (unusable := np.isnan(weights)).any():
        blame(reasons, missing(column), Skip.NO_WEIGHT)
        blame(reasons, unusable, Skip.BAD_WEIGHT)
        weights[unusable] = 0
    return weights.clip(lowest, highest).round().astype(np.int64)
