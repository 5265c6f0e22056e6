"""The latest windows of each job, held in memory."""

import bisect
import threading
import time
import zlib
from collections.abc import Sequence
from dataclasses import dataclass, field

from consumer.public.feed import Published
from consumer.public.rows import Answer, Heading, estimate
from consumer.public.selection import Selection, window_order
from symnorm import Estimate, Release

_Question = tuple[str, float]  # a statistic and a confidence

_ESTIMATES_KEPT = 32
# A window's groups arrive one by one. For this long, those still to come keep their last figures.
_ARRIVAL_SECONDS = 2.0


class Held:
    """A release, compressed, with the estimates last made from it."""

    def __init__(self, published: Published) -> None:
        self.heading = Heading.of(published.release)
        self.published = published.time
        self._packed = zlib.compress(published.message, 1)
        self._estimates: dict[_Question, Estimate] = {}

    def message(self) -> bytes:
        return zlib.decompress(self._packed)

    def answer(self, statistics: Sequence[str], confidence: float) -> Answer:
        # The dict is replaced and never changed, so there is no lock for a query to hold against a scrape.
        known = self._estimates
        asked = [(statistic, confidence) for statistic in statistics]
        if unknown := [question for question in asked if question not in known]:
            release = Release.from_json(self.message())
            made = {question: estimate(release, *question) for question in unknown}
            self._remember(made, keep=max(_ESTIMATES_KEPT, len(asked)))
            known = known | made
        return Answer(self.heading, {question[0]: known[question] for question in asked})

    def _remember(self, made: dict[_Question, Estimate], keep: int) -> None:
        """The first estimates stay, since as a rule they are the configured ones, and so do the newest."""
        items = list((self._estimates | made).items())
        self._estimates = dict(items[:keep] + items[-keep:])


@dataclass
class _Window:
    order: float
    arrived: float = field(default_factory=time.monotonic)
    groups: dict[str | None, Held] = field(default_factory=dict)


class History:
    """Safe to share between threads. A release with no window counts as a window of its own."""

    def __init__(self, windows: int) -> None:
        self._limit = windows
        self._jobs: dict[str | None, list[_Window]] = {}
        self._lock = threading.Lock()

    def add(self, published: Published) -> None:
        held = Held(published)
        group, order = held.heading.group, window_order(held.heading)
        with self._lock:
            windows = self._jobs.setdefault(held.heading.job, [])
            after = bisect.bisect_right(windows, order, key=lambda window: window.order)
            window = windows[after - 1] if after and windows[after - 1].order == order else None
            if window is None or (group in window.groups and not held.heading.window_end):
                windows.insert(after, window := _Window(order))
            window.groups.setdefault(group, held)
            del windows[: -self._limit]

    def jobs(self) -> list[str | None]:
        with self._lock:
            return sorted(self._jobs, key=lambda job: job or "")

    def windows(self, job: str | None, last: int | None = None) -> list[list[Held]]:
        """Oldest first, each as its groups' releases."""
        with self._lock:
            return [list(window.groups.values()) for window in self._jobs[job][-(last or self._limit) :]]

    def latest(self, job: str | None) -> list[Held]:
        """Each group's release of the latest window."""
        with self._lock:
            *before, newest = self._jobs[job][-2:]
            arriving = before and time.monotonic() - newest.arrived < _ARRIVAL_SECONDS
            return list(((before[0].groups if arriving else {}) | newest.groups).values())

    def select(self, wanted: Selection) -> list[Held]:
        """By job, then oldest first."""
        chosen = []
        for job in self.jobs():
            admitted = (
                [held for held in window if wanted.admits(held.heading)] for window in self.windows(job)
            )
            windows = [window for window in admitted if window]
            chosen += [held for window in windows[-(wanted.last or self._limit) :] for held in window]
        return chosen
