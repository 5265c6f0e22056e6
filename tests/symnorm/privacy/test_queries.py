"""The exact measurements, against their definitions and their sensitivity claims."""

from itertools import pairwise

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from symnorm import Shape, Sketch
from symnorm.privacy import queries

TINY = Shape(capacity=4, blocks=1, rows=3, width=2)
MAX_WEIGHT = 9

events = st.tuples(st.integers(0, 24), st.integers(-MAX_WEIGHT, MAX_WEIGHT))
parts = st.lists(st.integers(0, 30), max_size=12).map(lambda xs: np.array(sorted(xs)[::-1], np.int64))
edge_lists = st.sets(st.integers(1, 40), min_size=1, max_size=8).map(lambda xs: np.array([0, *sorted(xs)]))


def strata_of(stream, seed):
    sketch = Sketch(seed, shape=TINY, max_weight=MAX_WEIGHT, negative_weights=True)
    sketch.update([key for key, _ in stream], [weight for _, weight in stream])
    return sketch.state.strata


def regions(part, head_length, edges):
    return np.concatenate((queries.head(part, 0, head_length), queries.level_areas(part, head_length, edges)))


def distance(first, second):
    return int(np.abs(first - second).sum())


@given(parts, st.integers(0, 14), edge_lists)
def test_areas_count_the_cells_past_the_head(part, head_length, edges):
    heights = [height for value in part[head_length:] for height in range(1, value + 1)]
    expected = [sum(low < height <= high for height in heights) for low, high in pairwise(edges)]
    assert queries.level_areas(part, head_length, edges).tolist() == expected


def test_sizes_count_keys_then_levels_then_the_rest():
    part = np.array([50, 9, 8, 3, 2, 2, 1, 0])
    assert queries.level_sizes(part, np.array([0, 1, 3, 8])).tolist() == [7, 1, 3, 1, 2]


@settings(max_examples=200, deadline=None)
@given(st.lists(events, max_size=30), events, events, st.integers(0, 99), st.integers(0, 5), edge_lists)
def test_replacing_one_event_moves_the_measurements_within_their_bounds(
    common, old, new, seed, length, edges
):
    first, second = strata_of([*common, old], seed), strata_of([*common, new], seed)
    sketched = first.counters.keys() | second.counters.keys()
    pooled = [queries.pooled_part(strata, sketched) for strata in (first, second)]

    move = distance(*(regions(part, length, edges) for part in pooled)) * TINY.rows
    for stratum in sketched:
        both = (queries.sketched_part(strata, stratum) for strata in (first, second))
        move += distance(*(regions(part, length, edges) for part in both))

    assert move <= TINY.rows * (abs(old[1]) + abs(new[1]))
    assert distance(queries.occupancy(first), queries.occupancy(second)) <= 2
    assert distance(*(queries.level_sizes(part, edges) for part in pooled)) <= 4
