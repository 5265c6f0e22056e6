"""Bounds on the work that requests can ask for, so that none holds up a scrape."""

import time
from collections.abc import Callable, Iterable, Iterator
from typing import TypeVar

from anyio import CapacityLimiter, to_thread
from fastapi import HTTPException

Item = TypeVar("Item")

MOST_STATISTICS = 32
LONGEST_STATISTIC = 200
MOST_ESTIMATES = 20_000
MOST_RELEASES = 1_000
MOST_SECONDS = 20.0
MOST_WAITING = 32
_RETRY = {"Retry-After": "1"}


class Lane:
    """Two threads for the API. Scrapes and probes use others, so they never queue behind it."""

    def __init__(self) -> None:
        self._threads = CapacityLimiter(2)
        self._admitted = 0  # the limiter learns of a query a turn of the event loop too late to stop a burst

    async def run(self, work: Callable[[], Item]) -> Item:
        if self._admitted >= self._threads.total_tokens + MOST_WAITING:
            raise HTTPException(429, "too many queries are waiting; try again shortly", _RETRY)
        self._admitted += 1
        try:
            return await to_thread.run_sync(work, limiter=self._threads)
        finally:
            self._admitted -= 1


def within_time(
    items: Iterable[Item], stopping: Callable[[], bool], keeps_work: bool = True
) -> Iterator[Item]:
    deadline = time.monotonic() + MOST_SECONDS
    for item in items:
        if stopping():
            raise HTTPException(503, "the worker is stopping", _RETRY)
        if time.monotonic() > deadline:
            advice = (
                "ask for fewer windows" + " or statistics, or ask again: the work so far is kept" * keeps_work
            )
            raise HTTPException(503, f"the query took over {MOST_SECONDS:g} s; {advice}", _RETRY)
        yield item


def require_at_most(count: int, limit: int, what: str) -> None:
    if count > limit:
        advice = "narrow it with last, since, job, view, window or group"
        raise HTTPException(400, f"this asks for {count} {what}, and the limit is {limit}; {advice}")
