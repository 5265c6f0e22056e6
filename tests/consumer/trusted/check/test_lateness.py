import numpy as np

from consumer.trusted.check.lateness import findings
from tests.support.decoding import NOON

STEADY = NOON + 1000 * np.arange(1000)


def report(times, written=None, partitions=None):
    partitions = np.zeros(len(times), int) if partitions is None else partitions
    found = findings(times, times if written is None else written, partitions, 10_000, NOON + 10**10)
    return "\n".join(f"{level.value} {text}" for level, text in found)


def test_one_clock_that_runs_ahead_makes_no_other_record_late():
    times = STEADY.copy()
    times[100] += 86_400_000
    assert "none is later than --grace 10s; suggested: --grace 10s" in report(times)


def test_partitions_are_judged_apart():
    assert "none is later" in report(np.tile(STEADY, 2), partitions=np.repeat([0, 1], 1000))


def test_the_suggested_grace_covers_stragglers():
    times = STEADY - 100_000 * (np.arange(1000) % 50 == 49)
    assert "20 of 1,000 (2%) are later than --grace 10s; suggested: --grace 5m" in report(times)


def test_a_delay_on_the_way_to_kafka_counts_unless_it_is_a_load():
    assert "suggested: --grace 2m" in report(STEADY, written=STEADY + 45_000)
    assert "a load of old events" in report(STEADY, written=STEADY + 10**9)


def test_times_in_the_future_are_a_problem():
    assert report(STEADY + 10**11).startswith("problem 1,000 of 1,000 (100%) lie in the future")
