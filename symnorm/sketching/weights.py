"""Weights as callers give them, to the clipped integers that the privacy bound assumes."""

from array import array
from collections.abc import Iterable
from contextlib import suppress
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import NDArray

from symnorm.arrays import Integers
from symnorm.errors import SymnormError

Weights = Iterable[int] | NDArray[Any]

# The most that the magnitudes of a sketch's weights may add up to. No count, counter or sum of them
# can then leave an int64.
MAX_VOLUME = 2**62


def clip_weights(weights: Weights, lowest: int, highest: int) -> Integers:
    if not isinstance(weights, Iterable):
        raise SymnormError("weights must be a collection, with one weight for each key")
    if isinstance(weights, list):
        with suppress(TypeError, OverflowError):
            weights = np.frombuffer(array("q", weights), np.int64)
    elif hasattr(weights, "__array__"):
        weights = np.asarray(weights)
    if isinstance(weights, np.ndarray) and weights.ndim != 1:
        raise SymnormError(f"an array of weights must have one dimension, not {weights.ndim}")
    if isinstance(weights, np.ndarray) and weights.dtype.kind in "iu":
        if weights.dtype == np.uint64:
            weights = np.minimum(weights, highest)
        clipped: Integers = np.maximum(weights.astype(np.int64, copy=False), lowest)
        return np.minimum(clipped, highest, out=clipped)
    return np.fromiter((min(max(_whole(weight), lowest), highest) for weight in weights), np.int64)


def sum_exactly(values: Integers) -> int:
    """The sum as a Python int, which cannot wrap. For fewer than 2^31 values."""
    return (int((values >> 32).sum()) << 32) + int((values & 0xFFFFFFFF).sum())


def _whole(weight: object) -> int:
    if isinstance(weight, int | Integral):
        return int(weight)
    if isinstance(weight, float | np.floating) and float(weight).is_integer():
        return int(weight)
    raise SymnormError("weights must be whole numbers: scale and round them first")
