"""What a releaser tells the operator."""

import logging
import math
from collections.abc import Collection, Sequence

from consumer import metrics
from consumer.kafka.log import Partition
from consumer.logs import rfc3339
from consumer.settings.job import PrivacySettings
from consumer.trusted.job import Job
from consumer.trusted.ledger import Claim
from consumer.trusted.operator.figures import Figures
from consumer.trusted.release.inbox import Inbox
from symnorm.accounting import running_cost

log = logging.getLogger(__name__)

_WARN_EVERY = 60_000
_LOG_BACKLOG_EVERY = 2000
_PERIODS = {"hour": 3_600_000, "day": 86_400_000}


class Status:
    def __init__(self, job: Job, figures: Figures, now: int) -> None:
        self._job, self._windows, self._figures = job, job.plan.windows, figures
        self._frontier, self._moved_at = -1, now
        self._warned_at = self._logged_at = 0
        self._unlogged: list[int] = []
        for metric in (metrics.WINDOWS_RELEASED, metrics.WINDOWS_LOST, metrics.RELEASER_ACTIVE):
            figures.add(metric, 0)

    def announce_cost(self, privacy: PrivacySettings) -> None:
        costs = {"window": (privacy.epsilon, privacy.delta)}
        for period, length in _PERIODS.items():
            # Wherever the period starts, it touches no more windows than this.
            touched = math.ceil((length - 1) / self._windows.length) + 1
            costs[period] = running_cost(privacy.epsilon, privacy.delta, touched)
        for period, (epsilon, delta) in costs.items():
            self._figures.set(metrics.PRIVACY_EPSILON, epsilon, period)
            self._figures.set(metrics.PRIVACY_DELTA, delta, period)
        shape = self._job.plan.shape
        protected = f"all of one {shape.unit}'s events in a window" if shape.unit else "one event"
        spelt = {period: f"ε = {epsilon:.4g}, δ = {delta:.2g}" for period, (epsilon, delta) in costs.items()}
        log.info(
            "protecting %s at %s. One in every window adds up to %s an hour, and %s a day",
            *(protected, spelt["window"], spelt["hour"], spelt["day"]),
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
