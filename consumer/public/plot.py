"""`query --plot`: each statistic over time, with its interval as a band."""

import importlib.util
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any

from consumer.errors import ServiceError, SettingsError
from consumer.public.rows import Answer
from consumer.public.table import plain

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_PANELS = 24


def require_plottable(statistics: list[str]) -> None:
    if not importlib.util.find_spec("matplotlib"):
        raise SettingsError("--plot needs matplotlib: install symnorm with its 'plot' extra")
    if len(statistics) > _MOST_PANELS:
        raise SettingsError(f"--plot draws at most {_MOST_PANELS} statistics")


def draw(answers: list[Answer], confidence: float, path: Path) -> None:
    import matplotlib
    from matplotlib.figure import Figure

    if not answers:
        raise ServiceError(f"no release was selected, so {path} was not drawn")
    series: dict[str, list[Answer]] = {}
    for answer in answers:
        name = " / ".join(plain(part) for part in (answer.heading.job, answer.heading.group) if part)
        series.setdefault(name, []).append(answer)
    statistics = list(answers[0].estimates)
    timed = all(answer.heading.window_end for answer in answers)

    with matplotlib.rc_context({"text.parse_math": False, "date.converter": "concise", "font.size": 9}):
        figure = Figure(figsize=(9, 0.8 + 2.1 * len(statistics)), layout="constrained")
        panels = figure.subplots(len(statistics), sharex=True, squeeze=False)[:, 0]
        for panel, statistic in zip(panels, statistics, strict=True):
            for one_series in series.values():
                _draw_series(panel, one_series, statistic, timed)
            panel.set_title(statistic, loc="left", fontweight="bold")
            panel.spines[["top", "right"]].set_visible(False)
            panel.grid(axis="y", alpha=0.25)
        legend = f"bands: {confidence * 100:g}% intervals; hollow points: unresolved"
        panels[-1].set_xlabel(f"{'end of window (UTC)' if timed else 'release'}    {legend}")
        if any(series):
            figure.legend(panels[0].lines, list(series), loc="outside upper right", ncols=4, frameon=False)
        try:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Glyph")
                figure.savefig(path, dpi=150)
        except OSError as error:
            raise ServiceError(f"cannot write {path}: {error.strerror}") from None


def _draw_series(panel: "Axes", answers: list[Answer], statistic: str, timed: bool) -> None:
    xs: list[Any] = [a.heading.window_end if timed else n for n, a in enumerate(answers, start=1)]
    estimates = [answer.estimates[statistic] for answer in answers]
    lows, highs = [e.low for e in estimates], [e.high for e in estimates]
    (line,) = panel.plot(xs, [e.value for e in estimates], linewidth=1.4, marker="." if len(xs) < 40 else "")
    colour = line.get_color()
    if len(xs) == 1:
        panel.vlines(xs, lows, highs, color=colour, alpha=0.25, linewidth=8)
    else:
        panel.fill_between(xs, lows, highs, color=colour, alpha=0.2, linewidth=0)
    unresolved = [(x, e.value) for x, e in zip(xs, estimates, strict=True) if not e.resolved]
    if unresolved:
        times, values = zip(*unresolved, strict=True)
        panel.scatter(times, values, s=16, facecolor="white", edgecolor=colour, zorder=3)
