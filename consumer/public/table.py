"""How `query` prints its answers for people: a line for each window and group."""

import math
import shutil
import sys
from collections.abc import Iterable

import click
from rich.cells import cell_len

from consumer.public.rows import Answer, time_text
from symnorm import Estimate

_GAP = "  "
_UNRESOLVED = "? unresolved: the release cannot pin this down, so read the interval and not the value"
_INCOMPLETE = "! incomplete: some of the window's events were lost"


def plain(name: str | None) -> str:
    """A user's text with its control characters spelt out, so that it cannot steer a terminal."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in name or "")


def number(value: float) -> str:
    """Whole from 1,000, and four significant digits below."""
    if not math.isfinite(value):
        return "∞" if value > 0 else str(value)
    if value == int(value) < 1000 or 1000 <= abs(value) < 1e12:
        return f"{value:,.0f}"
    return f"{value:#.4g}"


def print_table(batches: Iterable[list[Answer]], confidence: float) -> None:
    """The notes go to standard error, at the end."""
    table: _Table | None = None
    jobs: dict[str | None, Answer] = {}
    unresolved = incomplete = False
    for answers in filter(None, batches):
        if table is None or any(answer.heading.job not in jobs for answer in answers):
            table = _Table([*jobs.values(), *answers])  # a new job may need more columns
        jobs |= {answer.heading.job: answer for answer in answers}
        table.print(answers)
        unresolved |= any(not e.resolved for answer in answers for e in answer.estimates.values())
        incomplete |= any(answer.heading.incomplete for answer in answers)
    interval = f"[low, high] holds the true value with {confidence * 100:g}% confidence"
    for note, applies in ((interval, bool(jobs)), (_UNRESOLVED, unresolved), (_INCOMPLETE, incomplete)):
        if applies:
            click.secho(note, dim=True, err=True)


class _Table:
    """Statistics stand side by side; in a terminal too narrow for that, one under another.

    The first batch decides the columns. Later ones can only widen them.
    """

    def __init__(self, first: list[Answer]) -> None:
        shown = {
            "job": len({answer.heading.job for answer in first}) > 1,
            "window start": any(answer.heading.window_start for answer in first),
            "group": any(answer.heading.group for answer in first),
        }
        self._labels = [name for name, wanted in shown.items() if wanted]
        self._statistics = list(first[0].estimates)
        self._widths: list[int] = []
        self._stacked = False
        side_by_side = _widths([self._header(), *self._lines(first)])
        room = shutil.get_terminal_size().columns if sys.stdout.isatty() else math.inf
        self._stacked = len(self._statistics) > 8 or sum(side_by_side) + len(_GAP) * len(side_by_side) > room

    def print(self, answers: list[Answer]) -> None:
        header, lines, first = self._header(), self._lines(answers), not self._widths
        self._widths = _widths([header, *lines], at_least=self._widths)
        if first:
            click.secho(self._join(header), bold=True)
        for line in lines:
            click.echo(self._join(line))

    def _header(self) -> list[str]:
        if self._stacked:
            return [*self._labels, "statistic", "value", ""]
        return [*self._labels, *(cell for statistic in self._statistics for cell in (statistic, ""))]

    def _lines(self, answers: list[Answer]) -> list[list[str]]:
        lines = []
        for answer in answers:
            heading = answer.heading
            start = (time_text(heading.window_start) or "") + " !" * heading.incomplete
            known = {"job": plain(heading.job), "window start": start, "group": plain(heading.group)}
            labels = [known[name] for name in self._labels]
            if self._stacked:
                lines += [[*labels, statistic, *_cells(e)] for statistic, e in answer.estimates.items()]
            else:
                lines.append([*labels, *(cell for e in answer.estimates.values() for cell in _cells(e))])
        return lines

    def _join(self, cells: list[str]) -> str:
        """Values align right, and all else left."""
        first_value = len(self._labels) + self._stacked
        text = ""
        for column, (cell, width) in enumerate(zip(cells, self._widths, strict=True)):
            padding = " " * (width - cell_len(cell))
            is_value = column >= first_value and (column - first_value) % 2 == 0
            text += f"{padding}{cell} " if is_value else f"{cell}{padding}{_GAP}"
        return text.rstrip()


def _cells(estimate: Estimate) -> list[str]:
    mark = "" if estimate.resolved else " ?"
    return [number(estimate.value), f"[{number(estimate.low)}, {number(estimate.high)}]{mark}"]


def _widths(lines: list[list[str]], at_least: list[int] | None = None) -> list[int]:
    widths = [max(map(cell_len, column)) for column in zip(*lines, strict=True)]
    return list(map(max, widths, at_least or widths))
