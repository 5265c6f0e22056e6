"""A batch's runs: where its partition changes, and the offsets between."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import groupby, pairwise
from operator import attrgetter

import numpy as np
from confluent_kafka import Message

from consumer.kafka.broker import Partition, Run
from consumer.kafka.records import Records


def split_into_runs(messages: list[Message], several_topics: bool, may_repeat: bool) -> Iterator[Run]:
    """Offsets rise within each run. Unless `may_repeat`, they are known to rise within a partition.

    Each call on every message costs 3% of a worker's speed.
    """
    numbers = list(map(Message.partition, messages))
    sources = list(zip(map(Message.topic, messages), numbers, strict=True)) if several_topics else numbers
    start = 0
    for length in _run_lengths(sources):
        stop = start + length
        first, last = messages[start], messages[stop - 1]
        partition = Partition(first.topic() or "", first.partition() or 0)
        offsets = np.arange(first.offset() or 0, (first.offset() or 0) + stop - start)
        if offsets[-1] == last.offset() and not may_repeat:
            yield Run(partition, slice(start, stop), offsets)
        else:
            offsets = np.fromiter(map(Message.offset, messages[start:stop]), np.int64, stop - start)
            rewinds = (np.flatnonzero(offsets[1:] <= offsets[:-1]) + 1).tolist()
            for begin, end in pairwise([0, *rewinds, len(offsets)]):
                yield Run(partition, slice(start + begin, start + end), offsets[begin:end])
        start = stop


def _run_lengths(values: Sequence[object]) -> list[int]:
    if values and values.count(values[0]) == len(values):
        return [len(values)]
    return [len(list(same)) for _, same in groupby(values)]


def merged(runs: Iterable[Run]) -> list[Run]:
    """One for the neighbours of each partition, whose offsets must rise and whose rows must touch."""
    groups = (list(same) for _, same in groupby(runs, attrgetter("partition")))
    return [
        Run(
            same[0].partition,
            slice(same[0].rows.start, same[-1].rows.stop),
            np.concatenate([run.offsets for run in same]),
        )
        for same in groups
    ]


def without_gaps(records: Records, runs: list[Run]) -> tuple[Records, list[Run]]:
    """The records that are in one of `runs`, and those runs over them."""
    moved, start = [], 0
    for run in runs:
        moved.append(run._replace(rows=slice(start, start := start + len(run.offsets))))
    return records.within([run.rows for run in runs]), moved
