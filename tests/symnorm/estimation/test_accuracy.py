"""Estimates against the truth. Hash seeds and noise are repeatable, so no test here fails by chance."""

import numpy as np
import pytest

from symnorm import Profile, Sketch, Unit, release_groups
from symnorm.simulation import Accuracy, filled, zipf_frequencies
from symnorm.statistics import parse

pytestmark = pytest.mark.usefixtures("repeatable_noise")

BROAD = ["l0", "lp:0.5", "l1", "l2", "entropy", "ksupport:100"]
ALL = [*BROAD, "lp:3", "topk:10", "linf", "gini", "share:10", "atleast:10"]
SMALL = {"memory": 2 << 20}


def blocks(*pairs):
    return np.repeat(*zip(*pairs, strict=True))


def releases_of(frequencies, trials, epsilon=1.0, unit=None, **settings):
    sketches = (filled(Sketch(seed, **settings), frequencies) for seed in range(trials))
    return [release_groups([sketch], epsilon=epsilon, unit=unit or Unit())[0] for sketch in sketches]


def accuracies(frequencies, releases, texts):
    truth = Profile.of_vector(frequencies)
    return {
        each.text: Accuracy.of(each, each.of(truth), [release.estimate(each) for release in releases])
        for each in map(parse, texts)
    }


def assert_honest(found):
    assert {text: each.coverage for text, each in found.items() if each.coverage < 0.65} == {}
    assert np.mean([each.coverage for each in found.values()]) >= 0.9


def assert_within(found, error, half_width):
    assert {
        text: each for text, each in found.items() if each.error > error or each.half_width > half_width
    } == {}


@pytest.mark.parametrize("epsilon", [0.05, 1, 10])
@pytest.mark.parametrize(
    "frequencies",
    [
        blocks((0, 1)),
        blocks((1, 1)),
        blocks((5000, 1)),
        blocks((1, 100)),
        zipf_frequencies(30, 100, 1),
        blocks((1005, 3000)),
    ],
    ids=["empty", "one event", "one key", "100 keys", "100 events", "flat"],
)
def test_intervals_hold_on_small_windows(frequencies, epsilon):
    assert_honest(accuracies(frequencies, releases_of(frequencies, 12, epsilon), ALL))


@pytest.mark.parametrize(
    "frequencies",
    [
        *(blocks((value, 600), (1, 120_000)) for value in (30, 50, 110)),
        *(blocks((1000, keys), (1, 120_000)) for keys in (250, 5000)),
        np.append(np.random.default_rng(0).poisson(20, 120_000), 150),
    ],
    ids=["under a floor", "at a floor", "over a floor", "colliding", "crowded", "a hidden peak"],
)
def test_intervals_hold_where_the_sketch_is_weakest(frequencies):
    assert_honest(accuracies(frequencies, releases_of(frequencies, 10, **SMALL), ALL))


def test_an_exact_window_is_accurate_to_a_fraction_of_a_percent():
    frequencies = zipf_frequencies(10_000, 100_000, 1)
    found = accuracies(frequencies, releases_of(frequencies, 10), [*BROAD, "topk:10", "linf", "gini"])
    assert_honest(found)
    assert_within(found, 0.003, 0.005)


def test_a_sampled_window_meets_two_percent_at_the_default_memory():
    frequencies = zipf_frequencies(1_500_000, 10**7, 0.8)
    releases = releases_of(frequencies, 3)
    assert len(releases[0].measurements.sketched) == 3
    assert_within(accuracies(frequencies, releases, [*BROAD, "lp:3", "topk:10", "linf"]), 0.01, 0.02)


def test_an_empty_window_mostly_reads_zero_and_never_much():
    events = [release.estimate("l1").value for release in releases_of(blocks((0, 1)), 40)]
    assert np.quantile(events, 0.8) == 0
    assert max(events) < 40


def test_a_few_heavy_keys_are_counted_without_phantoms():
    frequencies = zipf_frequencies(20, 100_000, 1)
    assert np.median([release.estimate("l0").value for release in releases_of(frequencies, 9)]) == 20


def test_peaks_of_flat_data_are_unresolved_and_its_bulk_is_not():
    (release,) = releases_of(np.random.default_rng(0).poisson(5, 200_000), 1, **SMALL)
    assert [
        text for text in ["l0", "l1", "l2", "topk:10", "linf"] if not release.estimate(text).resolved
    ] == [
        "topk:10",
        "linf",
    ]


def test_collisions_do_not_show_as_a_peak_but_a_real_one_does():
    crowd = blocks((1000, 1200), (1, 120_000))
    peaks = [release.estimate("linf") for release in releases_of(crowd, 8, **SMALL)]
    assert max(peak.value for peak in peaks) < 1100
    assert min(peak.high for peak in peaks) > 1900
    (release,) = releases_of(np.append(crowd, 20_000), 1, **SMALL)
    assert release.estimate("linf").value == pytest.approx(20_000, rel=0.06)


@pytest.mark.parametrize("memory", [20 << 20, 5 << 20])
def test_bytes_for_each_client_are_usable(memory):
    events = zipf_frequencies(100_000, 10**6, 1)
    frequencies = (events * np.random.default_rng(0).uniform(40, 1500, len(events))).astype(np.int64)
    releases = releases_of(frequencies, 6, max_weight=1500, memory=memory)
    assert releases[0].measurements.sizes
    found = accuracies(frequencies, releases, BROAD)
    assert_honest(found)
    assert_within(found, 0.02, 0.05)


def test_deletions_leave_the_net_counts():
    sketch, keys = Sketch(1, negative_weights=True), np.arange(30_000)
    sketch.update(keys)
    sketch.update(keys[:20_000], np.full(20_000, -1))
    sketch.update(["owed"] * 4000, [-1] * 4000)
    release = sketch.release(epsilon=1)
    found = [release.estimate(text).value for text in ("l0", "l1", "linf")]
    assert found == pytest.approx([10_001, 14_000, 4000], rel=0.01)


@pytest.mark.parametrize("is_key", [False, True])
def test_five_events_a_user_stay_within_two_percent(is_key):
    frequencies = zipf_frequencies(40_000, 100_000, 0.5).clip(max=5 if is_key else None)
    releases = releases_of(frequencies, 40, unit=Unit("user", 5, is_key))
    found = accuracies(frequencies, releases, BROAD)
    assert_honest(found)
    assert_within(found, 0.02, 0.05)
    assert all(release.estimate("linf").value == 5 for release in releases) == is_key
