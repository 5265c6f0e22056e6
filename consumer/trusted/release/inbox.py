"""Which partials the state topic holds for the windows not yet released: their offsets, not their data."""

from bisect import bisect_left, bisect_right
from collections.abc import Collection, Iterator
from operator import attrgetter

from msgspec import Struct

from consumer.kafka.log import Partition
from consumer.trusted.state import Chunk, Coverage, SealOf, Span


class Report(Struct, gc=False):
    """A partition's word on the windows after its previous report, up to `last`."""

    last: int
    first_offset: int
    attempt: int = 0
    offsets: tuple[int, ...] = ()  # of the chunks of the partial of `last`; none for a mark
    incomplete: Span | None = None


_last = attrgetter("last")


class Inbox:
    """Takes the first complete partial of each partition and window, in the order of the topic."""

    def __init__(self, released_through: int) -> None:
        self._released_through = released_through
        self._reports: dict[Partition, list[Report]] = {}
        self._arriving: dict[int, tuple[Coverage, dict[int, int]]] = {}  # by attempt; offsets by index
        # What only another releaser may need, by window: its seal, whose claim may be on its way, or a
        # partial out of turn, which is in turn for one who starts later.
        self._for_others: dict[int, int] = {}

    def through(self, partition: Partition) -> int:
        reports = self._reports.get(partition)
        return reports[-1].last if reports else self._released_through

    def frontier(self, partitions: Collection[Partition]) -> int:
        """The last window that all `partitions` are through."""
        return min(map(self.through, partitions), default=self._released_through)

    def pending_windows(self) -> int:
        return len({report.last for reports in self._reports.values() for report in reports})

    def note(self, chunk: Chunk, offset: int) -> None:
        subject = chunk.subject
        if isinstance(subject, SealOf):
            if subject.window > self._released_through:
                self._for_others.setdefault(subject.window, offset)
            return
        _, offsets = self._arriving.setdefault(chunk.attempt, (subject, {}))
        offsets.setdefault(chunk.index, offset)
        if len(offsets) == chunk.count:
            del self._arriving[chunk.attempt]
            in_order = tuple(offsets[index] for index in sorted(offsets)) if chunk.data else ()
            self._accept(
                subject,
                Report(subject.last, min(offsets.values()), chunk.attempt, in_order, subject.incomplete),
            )

    def reports_on(self, window: int) -> Iterator[tuple[Partition, Report]]:
        for partition, reports in self._reports.items():
            if (index := bisect_left(reports, window, key=_last)) < len(reports):
                yield partition, reports[index]

    def next_with_records(self, after: int) -> int | None:
        firsts = []
        for reports in self._reports.values():
            later = (reports[i] for i in range(bisect_right(reports, after, key=_last), len(reports)))
            if report := next((report for report in later if report.offsets), None):
                firsts.append(report.last)
        return min(firsts, default=None)

    def forget_through(self, window: int) -> None:
        self._released_through = max(self._released_through, window)
        for reports in self._reports.values():
            del reports[: bisect_right(reports, window, key=_last)]
        self._reports = {partition: reports for partition, reports in self._reports.items() if reports}
        self._arriving = {attempt: each for attempt, each in self._arriving.items() if each[0].last > window}
        self._for_others = {later: offset for later, offset in self._for_others.items() if later > window}

    def first_needed_offset(self, default: int) -> int:
        return min(
            [
                default,
                *self._for_others.values(),
                *(min(offsets.values()) for _, offsets in self._arriving.values()),
                *(report.first_offset for reports in self._reports.values() for report in reports),
            ]
        )

    def _accept(self, coverage: Coverage, report: Report) -> None:
        partition = Partition(coverage.topic, coverage.partition)
        through = self.through(partition)
        if coverage.delivered_through > through:
            lost = (through + 1, coverage.delivered_through)
            self._append(partition, Report(coverage.delivered_through, report.first_offset, incomplete=lost))
            through = coverage.delivered_through
        if coverage.first > through + 1:  # the write before it failed, and its worker will send both again
            earliest = self._for_others.get(coverage.last, report.first_offset)
            self._for_others[coverage.last] = min(earliest, report.first_offset)
        elif coverage.last > through:
            self._append(partition, report)

    def _append(self, partition: Partition, report: Report) -> None:
        reports = self._reports.setdefault(partition, [])
        if reports and not (
            report.offsets or reports[-1].offsets or report.incomplete or reports[-1].incomplete
        ):
            reports[-1].last = report.last  # two marks in a row are one
        else:
            reports.append(report)
