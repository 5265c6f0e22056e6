"""What a check found, and how that is printed."""

from collections.abc import Sequence
from enum import Enum
from typing import NamedTuple

import click

from consumer.logs import without_secrets

NOTICE = "These figures are exact, not private: they are for the operator alone."


class Level(Enum):
    NOTE = ""
    OK = "ok"
    WARNING = "warning"
    PROBLEM = "problem"


_COLOURS = {Level.OK: "green", Level.WARNING: "yellow", Level.PROBLEM: "red"}


class Finding(NamedTuple):
    level: Level
    text: str


class Section(NamedTuple):
    title: str
    findings: Sequence[Finding]


def share(count: int, total: int) -> str:
    """Never rounded to 0% or 100% unless it is."""
    percent = 100 * count / total
    return f"{count:,} of {total:,} ({percent if count in (0, total) else min(max(percent, 0.1), 99.9):.3g}%)"


def render(section: Section) -> str:
    lines = [
        f"  {click.style(f'{level.value:7}', fg=_COLOURS.get(level))}  {without_secrets(text)}"
        for level, text in section.findings
    ]
    return "\n".join(["", click.style(section.title, bold=True), *lines])
