"""Closing the windows of a partition that has been read to its end, which no watermark would do."""

import logging
from collections.abc import Callable, Collection, Mapping
from typing import NamedTuple

from consumer.kafka.log import Log, Partition
from consumer.kafka.sources import Sources, partitions_of
from consumer.logs import rfc3339
from consumer.trusted.fold.checkpoint import Checkpoint
from consumer.trusted.fold.ending import Ending, latest_window
from consumer.trusted.fold.loads import Loads
from consumer.trusted.fold.windows import PartitionWindows
from consumer.trusted.job import Job

log = logging.getLogger(__name__)

_WHILE_WAITING = 500  # milliseconds between surveys while a window is due
_AT_LEAST_EVERY = 2000


class Sighting(NamedTuple):
    """Once read up to `end`, a partition may close its windows through `window`."""

    end: int
    window: int


class Survey:
    """Looks at the partitions and end offsets of the whole source."""

    def __init__(
        self,
        log: Log,
        job: Job,
        sources: Sources,
        loads: Loads,
        checkpoints: Callable[[Collection[Partition]], dict[Partition, Checkpoint]],
        stop_at_end: bool,
    ) -> None:
        self._log, self._job, self._windows, self._sources = log, job, job.plan.windows, sources
        self._loads, self._checkpoints, self._stop_at_end = loads, checkpoints, stop_at_end
        self._sightings: dict[Partition, Sighting] = {}
        self._ending: Ending | None = None
        self.next_at = 0
        self.partition_counts: dict[str, int] = {}
        self.ends: dict[Partition, int] = {}
        self.finished = False

    def take(self, owned: Mapping[Partition, PartitionWindows], now: int) -> None:
        """`now` was read before this call, so the ends are seen after it."""
        self.partition_counts = self._sources.partition_counts(self._log)
        self.ends = self._log.end_offsets(partitions_of(self.partition_counts))
        self._loads.observe(self.ends, now)
        owned = {partition: windows for partition, windows in owned.items() if partition in self.ends}
        sightings = self._sight_ending(owned, now) if self._stop_at_end else self._sight(owned, now)
        # One that is not reached yet is kept: a busy partition would never catch up with ever newer ends.
        self._sightings = {
            partition: old if (old := self._sightings.get(partition)) and old.end < new.end else new
            for partition, new in sightings.items()
        }
        waiting = self._stop_at_end or any(self._is_behind(windows, now) for windows in owned.values())
        next_due = self._windows.due(self._windows.last_due(now) + 1)
        self.next_at = min(next_due, now + (_WHILE_WAITING if waiting else _AT_LEAST_EVERY))

    def closable_through(self, partition: Partition, position: int) -> int:
        sighting = self._sightings.get(partition)
        return self._sightings.pop(partition).window if sighting and position >= sighting.end else -1

    def forget(self, partitions: Collection[Partition]) -> None:
        for partition in partitions:
            self._sightings.pop(partition, None)
        self.next_at = 0

    def _sight(self, owned: Mapping[Partition, PartitionWindows], now: int) -> dict[Partition, Sighting]:
        if self._job.first_window is None and all(
            end == (self._job.start_offset(partition) or 0) for partition, end in self.ends.items()
        ):
            return {}  # the first record is still to come, and may be old
        behind = [partition for partition, windows in owned.items() if self._is_behind(windows, now)]
        loads = self._loads.times(now, self._closed_through) if behind else []
        sightings = {}
        for partition, windows in owned.items():
            ahead = [time for time in loads if self._windows.of(time) > windows.closed_through]
            time = min([now, *ahead]) if partition in behind else now
            if self._windows.last_due(time) > windows.closed_through:
                sightings[partition] = Sighting(self.ends[partition], self._windows.last_due(time))
        return sightings

    def _is_behind(self, windows: PartitionWindows, now: int) -> bool:
        """A partition that keeps up closes each window as it comes due, and to it old events are late."""
        return now - self._windows.due(windows.closed_through + 1) > self._loads.pause

    def _sight_ending(
        self, owned: Mapping[Partition, PartitionWindows], now: int
    ) -> dict[Partition, Sighting]:
        if self._ending is None:
            if self._loads.times(now, self._closed_through):
                return {}
            self._ending = Ending(self.ends, self._windows.of(now) - 1)
        checkpoints = self._checkpoints(self._ending.ends)
        self.finished = self._ending.is_reached(checkpoints)
        if self.finished and latest_window(checkpoints) > self._ending.last_ended_window:
            start = rfc3339(self._windows.end(self._ending.last_ended_window))
            log.info("the window from %s has not ended, and stays open for the next run", start)
        common = self._ending.common_window(checkpoints | {p: w.checkpoint() for p, w in owned.items()})
        return {p: Sighting(end, common) for p, end in self._ending.ends.items() if p in owned}

    def _closed_through(self, partitions: Collection[Partition]) -> dict[Partition, int]:
        checkpoints = self._checkpoints(partitions)
        default = self._job.before_first_window
        return {p: checkpoints[p].closed_through if p in checkpoints else default for p in partitions}
