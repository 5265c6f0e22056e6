"""The real sketch and release, run on made-up frequencies. For planning and for measuring accuracy."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from symnorm.arrays import Integers
from symnorm.estimation.intervals import Estimate
from symnorm.hashing import hash_keys
from symnorm.sketching.sketch import Sketch
from symnorm.sketching.table import tabulate
from symnorm.statistics.statistic import BITS, Statistic

_BATCH = 1 << 20


def filled(sketch: Sketch, frequencies: Integers) -> Sketch:
    """Give key i a total weight of `frequencies[i]`, as that many events would, but at once.

    Nothing is clipped or capped, so the release of this sketch protects no one.
    """
    state = sketch.state
    for start in range(0, len(frequencies), _BATCH):
        batch = frequencies[start : start + _BATCH]
        keys = np.flatnonzero(batch)
        state.strata.add(tabulate(hash_keys(keys + start, state.settings.seed), batch[keys]))
        state.total += int(batch.sum())
        state.volume += int(np.abs(batch).sum())
    return sketch


def zipf_frequencies(keys: int, events: int, skew: float) -> Integers:
    """Each key has one event; the others fall on the key of rank i with a chance in proportion to i^-skew."""
    shares = np.arange(1.0, keys + 1) ** -skew
    return 1 + np.random.default_rng(0).multinomial(events - keys, shares / shares.sum())


class Accuracy(NamedTuple):
    """Of one statistic over several releases. Entropies are compared as 2^H, the effective number of keys."""

    error: float
    """The 90th percentile of the relative error."""
    half_width: float
    """The median, relative to the truth."""
    coverage: float
    resolved: float
    """The share of the estimates that are."""

    @classmethod
    def of(cls, statistic: Statistic, truth: float, estimates: Iterable[Estimate]) -> "Accuracy":
        rows = np.array([(each.value, each.low, each.high, each.resolved) for each in estimates], np.float64)
        found, resolved = rows[:, :3], rows[:, 3]
        slack = 1e-9 * abs(truth)
        covered = (found[:, 1] <= truth + slack) & (truth - slack <= found[:, 2])
        if statistic.range == BITS:
            found, truth = 2**found, 2**truth
        error = float(np.quantile(np.abs(found[:, 0] - truth), 0.9))
        half_width = float(np.quantile(found[:, 2] - found[:, 1], 0.5, method="lower")) / 2
        return cls(
            _ratio(error, truth), _ratio(half_width, truth), float(covered.mean()), float(resolved.mean())
        )


def _ratio(amount: float, truth: float) -> float:
    return amount / truth if truth else math.inf if amount else 0.0
