"""A window's partials, merged one at a time."""

from collections.abc import Mapping
from dataclasses import dataclass

import msgspec

from consumer.kafka.sources import partitions_of
from consumer.trusted.job import Job
from consumer.trusted.release.inbox import Inbox
from consumer.trusted.release.reader import StateReader
from consumer.trusted.state import Partial
from symnorm import Sketch

_decode = msgspec.msgpack.Decoder(Partial).decode


@dataclass
class Merged:
    sketches: dict[int, Sketch]
    incomplete: bool
    # The most partitions that can have counted one unit. Each had a cap of its own, so it scales the noise.
    spread: int


def merge(window: int, job: Job, inbox: Inbox, reader: StateReader, counts: Mapping[str, int]) -> Merged:
    sketches: dict[int, Sketch] = {}
    incomplete = window == job.first_window and job.first_window_is_incomplete
    partitions = set(partitions_of(dict(counts)))
    # A rule of placement is a topic and its number of partitions. Under one rule, a unit has one partition.
    rules: set[tuple[str, int]] = set()
    for partition, report in inbox.reports_on(window):
        partitions.add(partition)
        if report.incomplete and report.incomplete[0] <= window <= report.incomplete[1]:
            incomplete = True
        if report.last != window or not report.offsets:
            continue
        chunks = reader.load(report.offsets)
        if chunks is None or any(chunk.attempt != report.attempt for chunk in chunks):
            incomplete = True
            continue
        partial = _decode(b"".join(chunk.data for chunk in chunks))
        rules.add((partition.topic, partial.partition_count))
        for group, data in partial.sketches.items():
            if group in sketches:
                sketches[group].merge(Sketch.from_bytes(data))
            else:
                sketches[group] = Sketch.from_bytes(data)
    if not job.plan.shape.units_are_placed:
        return Merged(sketches, incomplete, len(partitions))
    topics_placed = {topic for topic, _ in rules}
    # Where the number of partitions changed, the units that moved were dropped as misplaced.
    incomplete |= len(rules) > len(topics_placed)
    return Merged(sketches, incomplete, len(rules) + len(counts.keys() - topics_placed))
