"""What is usual for a stream. Prometheus cannot work it out, since a rule's range ignores the window."""

from collections.abc import Sequence
from statistics import median

from consumer.public.history import Held
from consumer.public.rows import Answer

BASELINE_WINDOWS = 12
_FEWEST_BASELINE_WINDOWS = 3
_DELAY_WINDOWS = 12
_LEAST_PATIENCE, _MOST_PATIENCE = 60.0, 3600.0


def baseline(earlier: Sequence[Answer], statistic: str) -> tuple[float, float] | None:
    """The median ends of the statistic's intervals, over the complete windows among `earlier`."""
    estimates = [answer.estimates[statistic] for answer in earlier if not answer.heading.incomplete]
    if len(estimates) < _FEWEST_BASELINE_WINDOWS:
        return None
    return median(e.low for e in estimates), median(e.high for e in estimates)


def stale_after(windows: Sequence[Sequence[Held]]) -> float | None:
    """When the release after these windows is overdue, in seconds since the epoch.

    It is due one window after the latest, plus the delay of the promptest recent release, which
    stands for the job's grace. It is overdue half a window later: a minute at least, an hour at most.
    """
    latest = windows[-1][0].heading
    if not latest.window_end or not latest.window_seconds:
        return None
    recent = [window[0] for window in windows[-_DELAY_WINDOWS:]]
    delay = min(held.published - end.timestamp() for held in recent if (end := held.heading.window_end))
    patience = min(max(latest.window_seconds / 2, _LEAST_PATIENCE), _MOST_PATIENCE)
    return latest.window_end.timestamp() + latest.window_seconds + max(delay, 0) + patience
