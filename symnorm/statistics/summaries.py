"""Statistics of a profile that are not norms. The profile is never empty."""

import numpy as np

from symnorm.profile import Profile


def distinct(profile: Profile) -> float:
    return profile.keys


def mean(profile: Profile) -> float:
    return profile.events / profile.keys


def moment(profile: Profile, p: float) -> float:
    return float((profile.counts * profile.frequencies**p).sum())


def at_least(profile: Profile, threshold: float) -> float:
    return float(profile.counts[profile.frequencies >= threshold].sum())


def quantile(profile: Profile, share: float) -> float:
    """The least frequency that at least this share of the keys do not exceed."""
    ranks = profile.counts[::-1].cumsum()
    return float(profile.frequencies[::-1][ranks.searchsorted(share * ranks[-1])])


def top_share(profile: Profile, k: float) -> float:
    return profile.top(k).events / profile.events


def gini(profile: Profile) -> float:
    """Half the mean difference between two keys' frequencies, over the mean frequency."""
    frequencies, counts = profile
    ranks = counts.cumsum()
    smaller_less_larger = (ranks[-1] - ranks) - (ranks - counts)
    return float((counts * frequencies * smaller_less_larger).sum() / (ranks[-1] * profile.events))


def entropy(profile: Profile) -> float:
    shares = profile.frequencies / profile.events
    return float(-(profile.counts * shares * np.log2(shares)).sum())


def renyi(profile: Profile, order: float) -> float:
    if abs(order - 1) < 1e-7:
        return entropy(profile)
    frequencies, counts = profile
    scaled = np.log2((counts * (frequencies / frequencies[0]) ** order).sum())
    return float((scaled + order * np.log2(frequencies[0] / profile.events)) / (1 - order))
