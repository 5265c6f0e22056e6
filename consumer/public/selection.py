"""Which releases a question is about."""

from collections.abc import Collection
from dataclasses import dataclass
from datetime import datetime
from typing import Protocol


class Labelled(Protocol):
    """A release, or something that stands for one."""

    @property
    def job(self) -> str | None: ...
    @property
    def group(self) -> str | None: ...
    @property
    def window_start(self) -> datetime | None: ...
    @property
    def window_end(self) -> datetime | None: ...


def milliseconds(moment: datetime) -> int:
    return round(moment.timestamp() * 1000)


def window_order(release: Labelled) -> float:
    """A sort key that puts windows in order, after the releases that have none."""
    return release.window_end.timestamp() if release.window_end else float("-inf")


@dataclass(frozen=True)
class Selection:
    """An empty collection or None selects all. Times are milliseconds since the epoch."""

    jobs: Collection[str] = ()
    groups: Collection[str] = ()
    since: int | None = None
    until: int | None = None
    last: int | None = None

    def admits(self, release: Labelled) -> bool:
        """Whether the release passes all but `last`. One that names no job may be of any."""
        start, end = release.window_start, release.window_end
        return (
            (not self.jobs or release.job is None or release.job in self.jobs)
            and (not self.groups or release.group in self.groups)
            and (self.since is None or (end is not None and milliseconds(end) > self.since))
            and (self.until is None or (start is not None and milliseconds(start) < self.until))
        )
