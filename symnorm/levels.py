"""The edges of the geometric levels. They depend on settings alone, so a release need not list them."""

from functools import lru_cache

import numpy as np

from symnorm.arrays import Integers

MAX_HEAD = 128
SIZED_GRAINS = 8  # Sizes are measured up to this many grains, where areas take over.
_TALLEST = 2**62


@lru_cache(maxsize=32)
def area_edges(step: float, grain: int) -> Integers:
    """0, and then each edge plus max(grain, ⌊step × edge⌋), up to the largest count there can be."""
    return _edges(step, grain, _TALLEST)


@lru_cache(maxsize=32)
def size_edges(step: float, grain: int) -> Integers:
    """0, and then each edge plus max(1, ⌊step × edge⌋), up to eight grains."""
    return _edges(step, 1, SIZED_GRAINS * grain)


def _edges(step: float, narrowest: int, last: int) -> Integers:
    edges = [0]
    while edges[-1] < last:
        edges.append(min(last, edges[-1] + max(narrowest, int(step * edges[-1]))))
    array = np.array(edges, np.int64)
    array.flags.writeable = False
    return array
