from collections import Counter

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from symnorm import Sketch, SymnormError, Unit, UnitCap, release_groups


def first_events(units, limit):
    seen = Counter()
    for unit in units:
        seen[unit] += 1
        yield seen[unit] <= limit


def admitted(batches, limit):
    cap = UnitCap(limit)
    return [fate for batch in batches for fate in cap.admit(np.array(batch, np.uint64)).tolist()]


@given(st.lists(st.lists(st.integers(0, 12) | st.just(2**64 - 1), max_size=30)), st.integers(1, 4))
def test_the_first_events_of_each_unit_count(batches, limit):
    assert admitted(batches, limit) == list(
        first_events([unit for batch in batches for unit in batch], limit)
    )


def test_units_are_remembered_through_many_batches():
    units = np.random.default_rng(0).integers(0, 20_000, 60_000)
    assert admitted(np.array_split(units, 400), 2) == list(first_events(units.tolist(), 2))


def test_a_unit_takes_sixteen_bytes():
    cap = UnitCap(3)
    for _ in range(5):
        cap.admit(np.arange(1000, dtype=np.uint64))
    assert cap.nbytes == 16_000


def test_a_capped_sketch_drops_later_events_with_their_weights():
    sketch = Sketch(1, max_weight=9, max_events_per_unit=2)
    sketch.update(["a", "b"], [1, 2], units=["ann", "bob"])
    sketch.update(["c", "d", "e"], [4, 8, 9], units=["ann", "ann", "bob"])
    assert sorted(sketch.state.strata.table.counts.tolist()) == [1, 2, 4, 9]
    assert sketch.state.total == 16
    assert sketch.release(epsilon=1).unit == Unit("unit", max_events=2)


def test_the_key_may_be_the_unit():
    sketch = Sketch(1, max_events_per_unit=2, key_is_unit=True)
    sketch.update([7, "7", b"7", 8])
    assert sorted(sketch.state.strata.table.counts.tolist()) == [1, 2]
    assert sketch.release(epsilon=1).unit.is_key


def test_each_separate_cap_multiplies_the_bound():
    sketch, other = Sketch(1, max_events_per_unit=2), Sketch(1, max_events_per_unit=2)
    single = sketch.copy().release(epsilon=1)
    sketch.merge(other)
    restored = Sketch.from_bytes(sketch.to_bytes())
    for _ in range(2):
        restored.update(["a"], units=["ann"])
    release = restored.release(epsilon=1)
    assert release.unit.partitions == 3
    assert release.measurements.pooled.scale >= 2.99 * single.measurements.pooled.scale


@pytest.mark.parametrize("keys", [[], ["a"]])
@pytest.mark.parametrize("wrap", [list, iter])
def test_the_number_of_caps_does_not_reveal_whether_events_came(keys, wrap):
    restored = Sketch(1, max_events_per_unit=2, key_is_unit=True).copy()
    restored.update(wrap(keys))
    assert restored.release(epsilon=1).unit.partitions == 2


@pytest.mark.parametrize(
    ("settings", "units"),
    [
        ({}, ["ann"]),
        ({"max_events_per_unit": 2}, None),
        ({"max_events_per_unit": 2}, ["ann", "bob"]),
        ({"max_events_per_unit": 2, "key_is_unit": True}, ["ann"]),
    ],
)
def test_units_must_match_the_sketch(settings, units):
    with pytest.raises(SymnormError, match="unit"):
        Sketch(**settings).update(["a"], units=units)


def test_groups_cannot_each_have_a_cap_of_their_own():
    with pytest.raises(SymnormError, match="UnitCap"):
        release_groups([Sketch(1, max_events_per_unit=2) for _ in range(2)], epsilon=1)
