"""What a fold worker tells the operator.

Exact counts go to the operator's port alone. The log, which travels further, has only the reasons
for drops and what offsets and timestamps tell.
"""

import logging
from collections import Counter
from collections.abc import Mapping

from consumer import metrics
from consumer.kafka.log import Partition
from consumer.logs import rfc3339
from consumer.trusted.fold.windows import PartitionWindows
from consumer.trusted.operator.figures import Figures

log = logging.getLogger(__name__)

_LOG_EVERY = 5000
_BACKLOG = 50_000  # offsets behind, from which the log shows progress
_ADVICE = {
    "late": "their window had closed; `symnorm check` suggests a --grace",
    "future": "they are stamped more than five minutes ahead of this machine's clock",
    "scattered": "too many windows are open far ahead of the rest; sort the events, or use `symnorm file`",
    "misplaced": "--unit-partitioner gives their unit another partition",
}
_BY_DESIGN = {"counted", "filtered", "over_cap"}


class Progress:
    def __init__(self, figures: Figures, now: int) -> None:
        self._figures = figures
        self._outcomes: Counter[str] = Counter(counted=0, late=0)
        self._reasons_logged = set(_BY_DESIGN)
        self._read = 0
        self._logged_at = now
        for metric in (metrics.RECORDS_LOST, metrics.COMMITS_REFUSED):
            figures.add(metric, 0)

    def count_read(self, records: int, skipped: Mapping[str, int]) -> None:
        self._read += records
        self._outcomes.update(skipped)

    def count(self, outcomes: Counter[str]) -> None:
        self._outcomes.update(outcomes)

    def report_loss(self, partition: Partition, wanted: int, start: int, end: int) -> None:
        self._figures.add(metrics.RECORDS_LOST, start - wanted if wanted < start else wanted - end)
        cause = (
            "deleted before it was read" if wanted < start else "beyond its end: the log was cut or made anew"
        )
        log.error(
            "records were lost: offset %d of %s is %s. Going on from its oldest record, "
            "and flagging the windows concerned as incomplete",
            wanted,
            partition,
            cause,
        )

    def publish(
        self, owned: Mapping[Partition, PartitionWindows], ends: Mapping[Partition, int], now: int
    ) -> None:
        figures = self._figures
        lags = {p: max(0, ends.get(p, 0) - windows.position) for p, windows in owned.items()}
        watermarks = {p: windows.time_reached for p, windows in owned.items() if windows.time_reached > 0}
        still_open = [window for windows in owned.values() for window in windows.open.values()]
        figures.replace(metrics.LAG, lags)
        figures.replace(metrics.WATERMARK, {p: time / 1000 for p, time in watermarks.items()})
        figures.set(metrics.OPEN_WINDOWS, len(still_open))
        figures.set(metrics.SKETCH_BYTES, sum(window.tally.nbytes for window in still_open))
        self.summarise()
        if sum(lags.values()) > _BACKLOG and now - self._logged_at >= _LOG_EVERY:
            self._logged_at = now
            share = sum(min(w.position, ends.get(p, 0)) for p, w in owned.items()) / sum(
                ends.get(p, 0) for p in owned
            )
            slowest = (
                f"; the slowest partition is at {rfc3339(min(watermarks.values()))}" if watermarks else ""
            )
            log.info("catching up: %d%% of the way through the offsets%s", 100 * share, slowest)

    def summarise(self) -> None:
        self._figures.set(metrics.RECORDS_READ, self._read)
        self._figures.set(metrics.EVENTS_COUNTED, self._outcomes["counted"])
        dropped = {(reason,): count for reason, count in self._outcomes.items() if reason != "counted"}
        self._figures.replace(metrics.RECORDS_DROPPED, dropped)
        for reason in sorted((+self._outcomes).keys() - self._reasons_logged):
            self._reasons_logged.add(reason)
            advice = _ADVICE.get(reason, "see docs/events.md")
            log.warning("dropping records as %s: %s. The operator's port counts them", reason, advice)
