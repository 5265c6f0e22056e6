"""Accuracy with users as the protected unit, for the table in docs/privacy.md.

    python -m benchmarks.units [--trials 100]

Errors are against the capped data, which is what a release describes. "kept" is what the cap leaves.
"""

import argparse

import numpy as np

from benchmarks.harness import print_table
from symnorm import Profile, Sketch, Unit, UnitCap, release_groups
from symnorm.simulation import Accuracy, zipf_frequencies
from symnorm.statistics import parse

EPSILON, EVENTS, USERS, PAGES, PARTITIONS = 1.0, 100_000, 30_000, 10_000, 12
STATISTICS = [parse(text) for text in ("l0", "l1", "l2", "entropy", "topk:1000")]


def window():
    """Each event's user and page. Both follow Zipf's law, with skews 0.8 and 1, and are independent."""
    random = np.random.default_rng(1)
    return [
        random.permutation(np.repeat(np.arange(keys, dtype=np.uint64), zipf_frequencies(keys, EVENTS, skew)))
        for keys, skew in ((USERS, 0.8), (PAGES, 1.0))
    ]


def capped(keys, users, unit):
    """The events that count, when each goes to any partition and each partition has its own cap."""
    partition_of = np.random.default_rng(2).integers(unit.partitions, size=EVENTS)
    shares = [partition_of == partition for partition in range(unit.partitions)]
    return np.concatenate([keys[rows][UnitCap(unit.max_events).admit(users[rows])] for rows in shares])


def release(keys, unit):
    sketch = Sketch()
    sketch.update(keys)
    return release_groups([sketch], epsilon=EPSILON, unit=unit)[0]


def measure(keys, unit, trials):
    truth = Profile.of_vector(np.unique(keys, return_counts=True)[1])
    releases = [release(keys, unit) for _ in range(trials)]
    return [
        Accuracy.of(statistic, statistic.of(truth), [each.estimate(statistic) for each in releases])
        for statistic in STATISTICS
    ]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--trials", type=int, default=100)
    trials = parser.parse_args().trials
    users, pages = window()
    rows, coverage = [], []
    for name, keys in (("user", users), ("page", pages)):
        for cap, partitions in ((1, 1), (5, 1), (50, 1), (5, PARTITIONS)):
            unit = Unit("user", cap, is_key=keys is users, partitions=partitions)
            kept = capped(keys, users, unit)
            found = measure(kept, unit, trials)
            coverage += [each.coverage for each in found]
            errors = (f"{100 * each.error:.2f}" for each in found)
            rows.append([name, cap, partitions, f"{len(kept) / EVENTS:.0%}", *errors])
    print(f"90th percentile of the error in {trials} releases, %; ε = {EPSILON:g}\n")
    print_table(["key", "B", "partitions", "kept", *(f"`{each.text}`" for each in STATISTICS)], rows)
    print(
        f"95% intervals held the truth in {np.mean(coverage):.1%} of cases, and {min(coverage):.0%} at worst"
    )


if __name__ == "__main__":
    main()
