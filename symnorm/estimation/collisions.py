"""Peaks in a sketched stratum that are two keys sharing their counters."""

import numpy as np

from symnorm.arrays import Floats
from symnorm.measurements import Measurements
from symnorm.profile import Profile


def expected_peaks(profile: Profile, noise_level: float, shape: Measurements) -> Floats:
    """For each entry, how many values at least as large the collisions of smaller keys would make.

    A false peak needs a majority of one block's rows each to add up two keys. Values under
    `noise_level` are no keys, and are left out.
    """
    keys = int(np.count_nonzero(profile.frequencies > noise_level))
    values, counts = profile.frequencies[:keys], profile.counts[:keys]
    partners = Profile(values, counts / shape.blocks)
    # Row i is a peak and column j a smaller key: how many keys of j's block would lift it to i?
    lifting = partners.at_least(values[:, None] - values) - partners.at_least(values)[:, None]
    lifting = np.triu(np.maximum(lifting, 0), 1)
    pairs = (lifting * partners.counts).sum(axis=1) / 2
    adds_up = 1 / (2 * shape.width)
    if shape.rows == 1:
        per_block = pairs * adds_up
    else:
        mean_square_pairs = pairs + pairs**2 + (lifting**2 * partners.counts).sum(axis=1)
        per_block = 3 * adds_up**2 * mean_square_pairs
    return np.append(shape.blocks * per_block, np.zeros(len(profile.counts) - keys))


def without_peaks(profile: Profile, expected: Floats, chance: float) -> Profile:
    """Level the highest run of values that collisions would produce with more than this `chance`."""
    from scipy.special import gammainc

    suspects = np.flatnonzero(-np.expm1(-expected) > chance)
    if not len(suspects):
        return profile
    first = suspects[0]
    seen = np.maximum(profile.counts[first:].cumsum(), 1)
    # The chance that a Poisson count reaches what was seen.
    is_explained = gammainc(seen, expected[first:]) > chance
    end = first + int(is_explained.argmin())
    frequencies = profile.frequencies.copy()
    frequencies[first:end] = frequencies[end]
    return Profile(frequencies, profile.counts)
