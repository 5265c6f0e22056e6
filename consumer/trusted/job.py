"""The job record: what all of a job's workers must agree on, fixed when it first starts."""

import json
import secrets
from collections.abc import Mapping
from typing import Any, Self

from msgspec import Struct

from consumer.errors import SettingsError
from consumer.kafka.log import Log, Partition
from consumer.kafka.names import JobNames
from consumer.kafka.sources import Sources, partitions_of
from consumer.settings.events import EventSettings
from consumer.settings.job import PrivacySettings, SketchSettings
from symnorm import Sketch, Unit, check_settings

# For each section of settings, the values that shape a sketch or a window, by the setting's name.
Fingerprints = dict[str, dict[str, Any]]


class Windows(Struct, frozen=True):
    """Tumbling and half-open, numbered from the Unix epoch. Times are in milliseconds."""

    length: int
    grace: int

    def of(self, time: int) -> int:
        return time // self.length

    def start(self, window: int) -> int:
        return window * self.length

    def end(self, window: int) -> int:
        return (window + 1) * self.length

    def due(self, window: int) -> int:
        return self.end(window) + self.grace

    def last_due(self, time: int) -> int:
        """The last window whose grace is over at `time`."""
        return self.of(time - self.grace) - 1


class Shape(Struct, frozen=True):
    """What a window's sketches are like, and whom their release protects."""

    memory: int
    groups: tuple[str | None, ...] = (None,)
    max_weight: int = 1
    negative_weights: bool = False
    unit: str | None = None
    max_events_per_unit: int = 1
    key_is_unit: bool = False
    units_are_placed: bool = False

    @classmethod
    def of(cls, events: EventSettings, sketch: SketchSettings) -> Self:
        return cls(
            sketch.memory,
            events.group_names,
            events.max_weight or 1,
            events.negative_weights,
            events.unit,
            events.max_events_per_unit or 1,
            events.key_is_unit,
            events.unit_partitioner is not None,
        )

    def empty_sketch(self, seed: int) -> Sketch:
        return Sketch(
            seed, memory=self.memory, max_weight=self.max_weight, negative_weights=self.negative_weights
        )

    def protected_unit(self, partitions: int) -> Unit:
        """`partitions` is the most in which one unit's events can have been counted."""
        if self.unit is None:
            return Unit()
        return Unit(self.unit, self.max_events_per_unit, self.key_is_unit, partitions)

    def check(self, privacy: PrivacySettings, partitions: int) -> list[str]:
        """Raise if no release could be made with these settings, and return warnings."""
        return check_settings(
            epsilon=privacy.epsilon,
            delta=privacy.delta,
            alpha=privacy.alpha,
            memory=self.memory,
            max_weight=self.max_weight,
            negative_weights=self.negative_weights,
            unit=self.protected_unit(partitions),
            groups=len(self.groups),
        )

    def spread(self, partition_counts: Mapping[str, int]) -> int:
        """The most partitions that count one unit's events, while no topic gains partitions."""
        return len(partition_counts) if self.units_are_placed else sum(partition_counts.values())


class Plan(Struct, frozen=True):
    """A job as its settings describe it."""

    name: str
    topics: tuple[str, ...]
    topic_pattern: str | None
    windows: Windows
    shape: Shape
    fingerprints: Fingerprints

    def sources(self, names: JobNames) -> Sources:
        return Sources(self.topics, self.topic_pattern, names.topics)

    def require(self, name: str, fingerprints: Fingerprints) -> None:
        """Raise, with each difference, unless the sections in `fingerprints` are as in this plan."""
        differences = [] if name == self.name else [f"--job is {name!r} here and {self.name!r} in the job"]
        for section, given in fingerprints.items():
            here, fixed = json.loads(json.dumps(given)), self.fingerprints.get(section, {})
            differences += [
                f"--{setting} is {_shown(here.get(setting))} here and {_shown(fixed.get(setting))} in the job"
                for setting in sorted(here.keys() | fixed.keys())
                if here.get(setting) != fixed.get(setting)
            ]
        if differences:
            raise SettingsError(
                f"the job {self.name!r} was started with other settings: {'; '.join(differences)}. "
                "Use those, or start a new --job, which spends ε again on any window that both release"
            )


class Job(Struct, frozen=True):
    plan: Plan
    id: str  # tells this job's partials and commits from those of an earlier job of the same name
    seed: int
    start_offsets: dict[str, list[int]]
    # None: the first window that holds a record.
    first_window: int | None
    first_window_is_incomplete: bool

    def __repr__(self) -> str:
        return f"Job({self.plan.name!r})"  # without the seed

    @property
    def before_first_window(self) -> int:
        return (self.first_window or 0) - 1

    def start_offset(self, partition: Partition) -> int | None:
        """None for a partition that came later."""
        offsets = self.start_offsets.get(partition.topic, [])
        return offsets[partition.number] if partition.number < len(offsets) else None


def new_job(plan: Plan, names: JobNames, start: str | int, log: Log, now: int) -> Job:
    """`start` is `earliest`, `latest`, or a time, which is rounded down to the start of its window."""
    counts = plan.sources(names).partition_counts(log)
    partitions = partitions_of(counts)
    first_window: int | None
    if isinstance(start, int):
        first_window = max(0, plan.windows.of(start))
        offsets = log.offsets_at(partitions, plan.windows.start(first_window))
    elif start == "earliest":
        first_window, offsets = None, log.start_offsets(partitions)
    else:
        first_window, offsets = plan.windows.of(now), log.end_offsets(partitions)
    by_topic = {
        topic: [offsets[Partition(topic, n)] for n in range(count)] for topic, count in counts.items()
    }
    passed_over_records = start == "latest" and any(offsets.values())
    return Job(plan, secrets.token_hex(8), secrets.randbits(64), by_topic, first_window, passed_over_records)


def _shown(value: Any) -> str:
    return "not set" if value is None else json.dumps(value, ensure_ascii=False)
