"""`symnorm query`: the estimates of the selected releases, from a file or from Kafka."""

import sys
import threading
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing, nullcontext
from itertools import chain
from pathlib import Path

from consumer.errors import ServiceError, UnavailableError
from consumer.kafka.connection import Connection
from consumer.public.feed import ReleaseFeed, missing_topics
from consumer.public.intake import REASONS, Intake
from consumer.public.rows import Answer, Heading, estimate
from consumer.public.selection import Selection, window_order
from symnorm import Release


class Query:
    """Each source yields batches of answers: all those so far, and when following, each new lot."""

    def __init__(self, statistics: Sequence[str], confidence: float, wanted: Selection, follow: bool) -> None:
        self._statistics = statistics
        self._confidence = confidence
        self._wanted = wanted
        self._follow = follow

    def from_file(self, path: str) -> Iterator[list[Answer]]:
        releases = _read_lines(path)
        if self._follow:
            yield from (self._answers([release]) for release in releases)
        else:
            yield self._so_far(releases)

    def from_kafka(
        self, connection: Connection, topics: Sequence[str], stop: threading.Event
    ) -> Iterator[list[Answer]]:
        connection.require_reachable()
        with closing(ReleaseFeed(connection, topics, self._wanted)) as feed:
            yield self._so_far(_read_to_end(feed, stop))
            while self._follow and not stop.is_set():
                if answers := self._answers(feed.poll(0.2)):
                    yield answers

    def _so_far(self, releases: Iterable[Release]) -> list[Answer]:
        if self._wanted.last:
            releases = _latest(filter(self._wanted.admits, releases), self._wanted.last)
        answers = self._answers(releases)
        return sorted(answers, key=lambda answer: (answer.heading.job or "", window_order(answer.heading)))

    def _answers(self, releases: Iterable[Release]) -> list[Answer]:
        return [
            Answer(
                Heading.of(release),
                {text: estimate(release, text, self._confidence) for text in self._statistics},
            )
            for release in filter(self._wanted.admits, releases)
        ]


def _latest(releases: Iterable[Release], count: int) -> Iterator[Release]:
    """The releases of each job's latest `count` windows."""
    jobs: dict[str | None, dict[tuple[float, int], list[Release]]] = {}
    for number, release in enumerate(releases):
        windows = jobs.setdefault(release.job, {})
        windows.setdefault((window_order(release), 0 if release.window_end else number), []).append(release)
        if len(windows) > count:
            del windows[min(windows)]
    return chain.from_iterable(window for windows in jobs.values() for window in windows.values())


def _read_to_end(feed: ReleaseFeed, stop: threading.Event) -> Iterator[Release]:
    while not feed.caught_up and not stop.is_set():
        releases = feed.poll(0.1)
        if feed.missing:
            raise missing_topics(feed.missing)
        if feed.outage:
            raise UnavailableError(feed.outage)
        yield from releases


def _read_lines(path: str) -> Iterator[Release]:
    name, intake = "standard input" if path == "-" else path, Intake()
    try:
        with nullcontext(sys.stdin.buffer) if path == "-" else Path(path).open("rb") as lines:
            for number, line in enumerate(lines, start=1):
                message = line.removeprefix(b"\xef\xbb\xbf").strip()
                if message and (release := intake.take(message, f"line {number} of {name}")):
                    yield release
    except OSError as error:
        raise ServiceError(f"cannot read {name}: {error.strerror}") from None
    if not intake.taken and intake.skipped.total():
        ((reason, _),) = intake.skipped.most_common(1)
        raise ServiceError(f"no line of {name} can be read: {REASONS[reason]}")
