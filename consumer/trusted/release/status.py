"""What a releaser tells the operator."""

import logging
from collections.abc import Collection, Sequence

from consumer import metrics
from consumer.cost import costs
from consumer.kafka.log import Partition
from consumer.logs import rfc3339
from consumer.settings.job import PrivacySettings
from consumer.trusted.job import Job
from consumer.trusted.ledger import Claim
from consumer.trusted.operator.figures import Figures
from consumer.trusted.release.inbox import Inbox

log = logging.getLogger(__name__)

_WARN_EVERY = 60_000
_LOG_BACKLOG_EVERY = 2000


class Status:
    def __init__(self, job: Job, figures: Figures, now: int) -> None:
        self._job, self._windows, self._figures = job, job.plan.windows, figures
        self._frontier, self._moved_at = -1, now
        self._warned_at = self._logged_at = 0
        self._unlogged: list[int] = []
        for metric in (metrics.WINDOWS_RELEASED, metrics.WINDOWS_LOST, metrics.RELEASER_ACTIVE):
            figures.add(metric, 0)

    def announce_cost(self, privacy: PrivacySettings) -> None:
        by_period = costs(privacy.epsilon, privacy.delta, self._windows.length)
        for period, cost in by_period.items():
            self._figures.set(metrics.PRIVACY_EPSILON, cost.epsilon, period)
            self._figures.set(metrics.PRIVACY_DELTA, cost.delta, period)
        unit = self._job.plan.shape.unit
        log.info(
            "protecting %s at %s. %s in every window adds up to %s an hour, and %s a day",
            f"all of one {unit}'s events in a window" if unit else "one event",
            by_period["window"],
            "Being" if unit else "One event",
            by_period["hour"],
            by_period["day"],
        )

    def set_active(self, active: bool, now: int) -> None:
        log.info("this releaser is %s", "active" if active else "a standby")
        self._figures.set(metrics.RELEASER_ACTIVE, active)
        self._moved_at = now
        if not active:
            for metric in (metrics.WINDOW_HELD, metrics.PENDING_WINDOWS, metrics.RELEASE_DELAY):
                self._figures.replace(metric, {})

    def published(self, claims: Sequence[Claim], found: Collection[int], now: int) -> None:
        """`found` are the windows whose seal was still there."""
        for claim in claims:
            if claim.window not in found:
                self._lost(claim.window)
            if claim.after >= 0 and (skipped := claim.window - claim.after - 1):
                log.info("skipped %d windows in a row without a record", skipped)
        if not (windows := sorted(found)):
            return
        self._figures.add(metrics.WINDOWS_RELEASED, len(windows))
        self._figures.set(metrics.RELEASE_DELAY, max(0, now - self._windows.due(windows[-1])) / 1000)
        self._unlogged += windows
        if len(windows) == 1 or now - self._logged_at >= _LOG_BACKLOG_EVERY:
            self.log_released(now)

    def log_released(self, now: int) -> None:
        if windows := self._unlogged:
            period = (
                f"{rfc3339(self._windows.start(windows[0]))} to {rfc3339(self._windows.end(windows[-1]))}"
            )
            log.info(
                "released %s from %s", f"{len(windows)} windows" if windows[1:] else "the window", period
            )
            self._unlogged, self._logged_at = [], now

    def _lost(self, window: int) -> None:
        self._figures.add(metrics.WINDOWS_LOST, 1)
        log.error(
            "the window from %s is lost: its claimed release was deleted from the state topic, "
            "and noise is never drawn twice",
            rfc3339(self._windows.start(window)),
        )

    def publish(self, inbox: Inbox, partitions: Collection[Partition], now: int) -> None:
        self.log_released(now)
        frontier = inbox.frontier(partitions)
        if frontier != self._frontier:
            self._frontier, self._moved_at = frontier, now
        held = max(0, now - max(self._moved_at, self._windows.due(frontier + 1)))
        holders = {partition for partition in partitions if inbox.through(partition) == frontier}
        self._figures.replace(metrics.WINDOW_HELD, {p: held / 1000 * (p in holders) for p in partitions})
        self._figures.set(metrics.PENDING_WINDOWS, inbox.pending_windows())
        if held > _WARN_EVERY and now - self._warned_at > _WARN_EVERY:
            self._warned_at = now
            others = f" and {len(holders) - 1} more" if len(holders) > 1 else ""
            log.warning(
                "no window has been released for %d s: waiting for %s%s. Is a fold worker running?",
                *(held // 1000, min(holders), others),
            )
