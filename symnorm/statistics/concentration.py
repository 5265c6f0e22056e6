"""The maximum modulus of concentration (mmc): how hard a norm is to read from a sketch."""

import math

import numpy as np

from symnorm.arrays import Floats
from symnorm.profile import Profile
from symnorm.statistics.statistic import Statistic

_DECAYS = (0.0, 0.25, 0.5, 0.75)


def maximum_modulus(norm: Statistic, dimension: int) -> float:
    """The most, over k ≤ `dimension`, of the norm's maximum on the unit sphere of Rᵏ over its median there.

    A numerical estimate. The median is taken at the typical order statistics of a random direction,
    and the maximum over vectors that decay as a power of the rank, flat ones included.
    """
    sizes = np.unique(np.geomspace(1, dimension, 8 * math.ceil(math.log10(dimension + 1))).round())
    largest, modulus = 0.0, 1.0
    for size in sizes:
        edges = np.append(0.0, np.unique(np.geomspace(1, size, 200).round()))
        ranks, counts = (edges[1:] + edges[:-1]) / 2, np.diff(edges)
        largest = max(largest, *(_on_sphere(norm, (ranks + 0.5) ** -decay, counts) for decay in _DECAYS))
        modulus = max(modulus, largest / _on_sphere(norm, _normal_magnitudes(ranks / size), counts))
    return modulus


def _normal_magnitudes(share_above: Floats) -> Floats:
    from scipy.special import ndtri

    return -ndtri(share_above / 2)


def _on_sphere(norm: Statistic, values: Floats, counts: Floats) -> float:
    return norm.of(Profile(values / math.sqrt((counts * values**2).sum()), counts))
