"""One part's noisy head and areas, made into the nearest bar chart that could be true."""

from typing import NamedTuple

import numpy as np

from symnorm.arrays import Floats, Mask
from symnorm.levels import area_edges
from symnorm.measurements import NoisyPart
from symnorm.profile import Profile

# The gain in squared error, in noise variances, that a feature needs before the best profile shows it.
_EVIDENCE_FOR_LEVELS = 4.0
_EVIDENCE_FOR_ANYTHING = 10.0


class Chart(NamedTuple):
    head: Floats
    areas: Floats
    edges: Floats
    scale: float

    @classmethod
    def of(cls, part: NoisyPart, grain: int) -> "Chart":
        edges = area_edges(part.step, grain)[: len(part.areas) + 1].astype(np.float64)
        return cls(np.array(part.head, np.float64), np.array(part.areas, np.float64), edges, part.scale)

    @property
    def variance(self) -> float:
        """Of one measurement. Discrete Laplace noise has a little less."""
        return 2 * self.scale**2

    @property
    def events(self) -> float:
        return float(self.head.sum() + self.areas.sum())

    @property
    def events_variance(self) -> float:
        return self.variance * (len(self.head) + len(self.areas))

    def with_noise(self, random: np.random.RandomState) -> "Chart":
        head = self.head + random.laplace(0, self.scale, len(self.head))
        return self._replace(head=head, areas=self.areas + random.laplace(0, self.scale, len(self.areas)))

    def fitted(self, ceiling: float | None = None, *, sparing: bool = False) -> "Chart":
        """The least-squares chart in which head and levels descend and no level is above the head.

        Noise clipped at zero looks like a few keys. A `sparing` fit leaves out what noise would explain.
        """
        widths = np.diff(self.edges)
        head = np.minimum(descending(self.head), ceiling or np.inf)
        areas = descending(self.areas / widths, widths**2) * widths
        if ceiling:
            areas[self.edges[:-1] >= ceiling] = 0
        if sparing and (head**2).sum() + (areas**2).sum() < _EVIDENCE_FOR_ANYTHING * self.variance:
            return self._replace(head=0 * head, areas=0 * areas)

        # Where head and levels disagree, either the head is raised or the top levels are emptied.
        undisputed = int(self.edges[:-1].searchsorted(head[-1] - 1, side="right"))
        heights = self.edges[undisputed:-1] + 1
        raising = np.append(0.0, (np.maximum(heights[:, None] - head, 0) ** 2).sum(axis=1))
        emptying = np.append((areas[undisputed:] ** 2)[::-1].cumsum()[::-1], 0.0)
        if sparing:
            raising[1:] += _EVIDENCE_FOR_LEVELS * self.variance
        kept = int((raising + emptying).argmin())
        areas[undisputed + kept :] = 0
        return self._replace(head=np.maximum(head, heights[kept - 1]) if kept else head, areas=areas)

    def rounded(self) -> "Chart":
        widths = np.diff(self.edges)
        areas = np.minimum.accumulate(self.areas.round() / widths) * widths
        return self._replace(head=self.head.round(), areas=areas)

    def profile(self, pairing: int | None = None) -> Profile:
        """The keys of a fitted chart.

        An area does not say where in its level the keys end. By default they are shared between the
        level's two edges, which keeps their sum and spreads them the most. With `pairing` 0 or 1, the
        keys on the edges of every even or odd level meet at their mean, which spreads them the least.
        """
        tops, taller = self._levels()
        counts = np.maximum(taller - np.append(taller[1:], 0.0), 0)
        if pairing is not None:
            tops, counts = _paired(tops, counts, np.diff(self.edges) > 1, pairing)
        # A head value under 1 is a key that may not be there.
        frequencies = np.concatenate((np.maximum(self.head, 1), tops[::-1]))
        counts = np.concatenate((np.minimum(self.head, 1), counts[::-1]))
        return Profile.of(frequencies, np.where(counts > 1e-6, counts, 0))

    def _levels(self) -> tuple[Floats, Floats]:
        """Each level's upper edge and how many keys reach it. The last level ends where the head does."""
        tops, taller = self.edges[1:].copy(), self.areas / np.diff(self.edges)
        last = int(np.count_nonzero(taller)) - 1
        if last > 0 and tops[last] > self.head[-1]:
            height = max(self.head[-1] - self.edges[last], self.areas[last] / taller[last - 1], 1.0)
            tops[last], taller[last] = self.edges[last] + height, self.areas[last] / height
        return tops, taller


def descending(values: Floats, weights: Floats | None = None) -> Floats:
    """The nearest sequence that never rises and is never negative."""
    from scipy.optimize import isotonic_regression  # Slow to import, and fold workers never get here.

    return np.maximum(isotonic_regression(values, weights=weights, increasing=False).x, 0.0)


def _paired(tops: Floats, counts: Floats, is_wide: Mask, parity: int) -> tuple[Floats, Floats]:
    upper = np.arange(2 - parity, len(tops), 2)
    upper = upper[is_wide[upper] & (counts[upper] > 0)]
    lower = upper - 1
    tops, counts, together = tops.copy(), counts.copy(), counts[lower] + counts[upper]
    tops[upper] = (tops[lower] * counts[lower] + tops[upper] * counts[upper]) / together
    counts[upper], counts[lower] = together, 0
    return tops, counts
