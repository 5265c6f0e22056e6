import copy
import pickle
import subprocess
import sys
from collections import Counter

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from symnorm import DEFAULT_MEMORY, Shape, Sketch, SymnormError, Unit, release_groups
from symnorm.hashing import hash_keys
from symnorm.sketching.shape import shape_for

TINY = Shape(capacity=4, blocks=2, rows=3, width=2)
events = st.lists(st.tuples(st.integers(0, 60), st.integers(-6, 6), st.integers(0, 3)), max_size=80)


def tiny(stream=(), seed=1):
    sketch = Sketch(seed, shape=TINY, max_weight=5, negative_weights=True)
    sketch.update([event[0] for event in stream], [event[1] for event in stream])
    return sketch


def counts(sketch):
    hashes, values = sketch.state.strata.table
    return dict(zip(hashes.tolist(), values.tolist(), strict=True))


def hashed(by_key, seed=1):
    return dict(zip(hash_keys(list(by_key), seed).tolist(), by_key.values(), strict=True))


@given(events, st.randoms(), st.integers(0, 2**64 - 1))
def test_bytes_do_not_depend_on_order_or_batching(stream, random, seed):
    expected, sketch = tiny(stream, seed).to_bytes(), tiny(seed=seed)
    random.shuffle(stream)
    for key, weight, pause in stream:
        sketch.update([key], None if weight == 1 else [weight])
        if not pause:
            sketch.to_bytes()
    assert sketch.to_bytes() == expected


@given(events, st.randoms())
def test_bytes_do_not_depend_on_how_sketches_were_merged(stream, random):
    sketches = [tiny([event for event in stream if event[2] == part]) for part in range(4)]
    while len(sketches) > 1:
        random.shuffle(sketches)
        other = Sketch.from_bytes(sketches.pop().to_bytes())
        before = other.to_bytes()
        sketches[0].merge(other)
        sketches[0].update([0, 0], [3, -3])
        assert other.to_bytes() == before
    assert sketches[0].to_bytes() == tiny([*stream, *[(0, 3), (0, -3)] * 3]).to_bytes()


def test_large_and_small_batches_agree_past_overflow():
    keys = np.random.default_rng(0).zipf(1.1, 1_200_000)
    whole, pieces = Sketch(1, memory=1 << 20), Sketch(1, memory=1 << 20)
    whole.update(keys)
    for piece in np.array_split(keys[::-1], 700):
        pieces.update(piece)
    assert len(whole.state.strata.counters) > 3
    assert pieces.to_bytes() == whole.to_bytes()


@given(
    st.lists(st.tuples(st.integers(0, 20), st.integers(-(10**30), 10**30) | st.integers(-9, 9))),
    st.booleans(),
)
def test_a_table_holds_the_exact_sums_of_clipped_weights(stream, negative):
    sketch, expected = Sketch(1, max_weight=5, negative_weights=negative), Counter()
    sketch.update([key for key, _ in stream], [weight for _, weight in stream])
    for key, weight in stream:
        expected[key] += min(max(weight, -5 if negative else 0), 5)
    assert counts(sketch) == hashed(expected)
    assert sketch.state.total == expected.total()


def test_weights_of_any_integer_type_are_clipped_before_they_can_wrap():
    sketch = Sketch(1, max_weight=1000, negative_weights=True)
    sketch.update(["a"], np.array([2**64 - 1], np.uint64))
    sketch.update(["b", "b"], np.array([-128, -128], np.int8))
    sketch.update(["c"], np.array([-(2**63)]))
    sketch.update(["d"], np.array([3.0]))
    assert counts(sketch) == hashed({"a": 1000, "b": -256, "c": -1000, "d": 3})


def test_a_stratum_folds_just_past_its_capacity_and_for_good():
    sketch, hashes = tiny(), np.arange(5, dtype=np.uint64) + 2**63
    sketch.update_hashes(hashes[:4])
    sketch.update_hashes(hashes[:4], np.full(4, -1))
    assert list(counts(sketch).values()) == [0, 0, 0, 0]
    sketch.update_hashes(hashes[4:])
    assert counts(sketch) == {}
    assert np.abs(sketch.state.strata.counters[0]).sum(axis=(0, 2)).tolist() == [1, 1, 1]


def test_the_caller_may_reuse_its_arrays():
    sketch, hashes = Sketch(1), hash_keys(["a", "b"], 1)
    sketch.update_hashes(hashes)
    hashes[:] = 0
    assert counts(sketch) == hashed({"a": 1, "b": 1})


def test_an_iterator_of_keys_is_counted():
    sketch = Sketch(1)
    sketch.update(str(number % 2) for number in range(5))
    assert counts(sketch) == hashed({0: 3, 1: 2})


def test_counters_refuse_to_wrap():
    def loaded():
        sketch = Sketch(1, max_weight=2**40, negative_weights=True)
        sketch.update_hashes(np.zeros(2**20, np.uint64), np.full(2**20, -(2**40)))
        return sketch

    sketch, quarter = loaded(), loaded()
    for _ in range(3):
        sketch.merge(quarter)
    for overflow in (lambda: sketch.update([1]), lambda: sketch.merge(quarter)):
        with pytest.raises(SymnormError, match="wrap"):
            overflow()
    assert counts(sketch) == {0: -(2**62)}
    assert sketch.release(epsilon=1).estimate("linf").value == pytest.approx(2**62, rel=1e-4)


@pytest.mark.parametrize(
    "arguments",
    [
        (["a", 1.5],),
        (["a"], [1, 2]),
        (["a"], [0.5]),
        (["a"], [float("nan")]),
        (["a"], ["1"]),
        (["a"], 1),
        ("ab",),
    ],
)
def test_a_refused_update_changes_nothing(arguments):
    sketch = Sketch(1)
    with pytest.raises(SymnormError):
        sketch.update(*arguments)
    assert sketch.to_bytes() == Sketch(1).to_bytes()


@pytest.mark.parametrize(
    "settings",
    [
        {"seed": -1},
        {"seed": 2**64},
        {"seed": "7"},
        {"memory": 1000},
        {"memory": 2**50},
        {"memory": "20MiB"},
        {"max_weight": 0},
        {"max_weight": 1.5},
        {"max_events_per_unit": 0},
        {"key_is_unit": True},
    ],
)
def test_a_bad_setting_is_refused_by_name(settings):
    with pytest.raises(SymnormError, match=next(iter(settings))):
        Sketch(**settings)


@pytest.mark.parametrize(
    "change", [{"seed": 987654}, {"memory": 1 << 20}, {"max_weight": 2}, {"negative_weights": True}]
)
def test_unlike_sketches_do_not_merge(change):
    with pytest.raises(SymnormError, match=f"differ in {next(iter(change))}$"):
        Sketch(123456).merge(Sketch(**{"seed": 123456} | change))


def test_a_sketch_is_not_counted_twice():
    sketch = Sketch()
    with pytest.raises(SymnormError, match="another sketch"):
        sketch.merge(sketch)
    with pytest.raises(SymnormError, match="all different"):
        release_groups([sketch, sketch], epsilon=1)


def merged_into_a_fresh_one(sketch):
    fresh = Sketch(1)
    fresh.merge(sketch)
    return fresh


@pytest.mark.parametrize(
    "launder",
    [
        lambda sketch: sketch,
        Sketch.copy,
        copy.copy,
        copy.deepcopy,
        merged_into_a_fresh_one,
        lambda sketch: pickle.loads(pickle.dumps(sketch)),
        lambda sketch: Sketch.from_bytes(sketch.to_bytes()),
    ],
)
def test_released_events_are_not_released_again(launder):
    sketch = Sketch(1)
    sketch.update(["a"])
    sketch.release(epsilon=1)
    with pytest.raises(SymnormError, match="already released"):
        launder(sketch).release(epsilon=1)
    with pytest.raises(SymnormError, match="already released"):
        release_groups([Sketch(1), launder(sketch)], epsilon=1)


def test_a_second_release_can_be_asked_for_plainly():
    sketch = Sketch()
    sketch.release(epsilon=1)
    assert sketch.copy(spend_again=True).release(epsilon=2).epsilon == 2


def test_refused_settings_spend_nothing():
    sketch = Sketch()
    with pytest.raises(SymnormError, match="epsilon"):
        sketch.release(epsilon=0)
    assert sketch.release(epsilon=1).unit == Unit()


def test_a_small_window_takes_kilobytes():
    sketch = Sketch()
    assert sketch.nbytes < 200
    for _ in range(100):
        sketch.update(np.arange(5000) % 100)
        sketch.update(np.arange(100))
        assert sketch.nbytes < 50_000


@pytest.mark.parametrize("memory", [256 << 10, 1 << 20])
def test_memory_stays_within_what_the_shape_predicts(memory):
    sketch, shape = Sketch(1, memory=memory), shape_for(memory)
    for keys in range(1000, 400_000, 1000):
        sketch.update(np.arange(keys - 1000, keys))
        assert sketch.nbytes <= shape.bytes_for(keys)
    assert 0.9 * memory < shape.bytes_for(10**7) <= memory


def test_the_default_shape_meets_its_budgets():
    assert shape_for(DEFAULT_MEMORY).bytes_for(10**7) <= 20 << 20
    assert shape_for(DEFAULT_MEMORY).bytes_for(10**8) <= 28 << 20


def test_folding_imports_nothing_heavy():
    program = "import sys, symnorm; s = symnorm.Sketch(); s.update(['a']); s.to_bytes(); print(*sys.modules)"
    modules = subprocess.run(
        [sys.executable, "-c", program], capture_output=True, text=True, check=True
    ).stdout
    assert not {"scipy", "opendp", "consumer", "confluent_kafka"} & set(modules.split())
