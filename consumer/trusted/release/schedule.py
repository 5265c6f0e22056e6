"""Which window to release next."""

from consumer.trusted.clock import LONGEST_EMPTY_RUN
from consumer.trusted.job import Job

_RECENT = 60_000


def next_window(job: Job, after: int, with_records: int | None, frontier: int, now: int) -> int | None:
    """The window to release after `after`, or None if it is not known yet.

    All partitions are through `frontier`, and `with_records` is the next window known to hold a record.
    """
    if frontier <= after:
        return None
    if with_records is not None and with_records > frontier:
        with_records = None  # a partition that lags may hold an earlier one
    if job.first_window is None and after == job.before_first_window:
        return with_records
    empty_run = (frontier + 1 if with_records is None else with_records) - after - 1
    if empty_run <= LONGEST_EMPTY_RUN:
        return after + 1
    if with_records is not None:
        return with_records
    # A gap that reaches the present ends there, or a silent stream would look like a dead job.
    return frontier if frontier >= job.plan.windows.last_due(now - _RECENT) else None
