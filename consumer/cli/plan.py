"""`symnorm plan`."""

import math
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

import click

from consumer.cli.command import command
from consumer.errors import SettingsError
from consumer.settings.job import PrivacySettings, SketchSettings
from consumer.settings.plan import MOST_WEIGHT, ExpectedTraffic, PlannedEvents, PlanSettings
from consumer.settings.values import format_duration

if TYPE_CHECKING:
    from symnorm.planning import Advice, Forecast, Scenario
    from symnorm.statistics import Statistic

_KEYS_TO_SIMULATE = 2 * 10**7


@command("plan", click.Argument(["statistics"], nargs=-1, metavar="[STAT]..."))
def plan(
    statistics: tuple[str, ...],
    traffic: ExpectedTraffic,
    privacy: PrivacySettings,
    sketch: SketchSettings,
    events: PlannedEvents,
    settings: PlanSettings,
) -> None:
    """Print the accuracy, memory and privacy cost to expect, before any data is touched.

    It runs the real sketch and release on a made-up window. Each STAT is a statistic, as in l2 or
    topk:10; without any, those of --stat.
    """
    from rich.console import Console

    from symnorm.statistics import parse

    texts = [item for text in statistics for item in text.split(",")] or settings.stat
    wanted = list(dict.fromkeys(map(parse, texts)))
    trials = settings.trials or min(max(_KEYS_TO_SIMULATE // traffic.keys, 5), 20)
    target, progress = settings.target or privacy.alpha, Console(stderr=True)

    with progress.status("Simulating"):
        scenario = _scenario(traffic, privacy, sketch, events)
        forecast = scenario.forecast(wanted, trials)
    click.echo(
        f"{traffic.events:,} events on {traffic.keys:,} keys with skew {traffic.skew:g}, "
        f"at ε = {privacy.epsilon:g}; {trials} simulated releases\n"
    )
    click.echo("\n".join((*_table(scenario, forecast), "", *_costs(scenario, forecast, traffic.window), "")))
    with progress.status("Trying other memory settings"):
        advice = scenario.advice(forecast, target, trials)
    click.echo("\n".join(_advice(advice, target)))


def _scenario(
    traffic: ExpectedTraffic, privacy: PrivacySettings, sketch: SketchSettings, events: PlannedEvents
) -> "Scenario":
    from symnorm import Unit, check_settings
    from symnorm.planning import Scenario
    from symnorm.simulation import zipf_frequencies

    unit = Unit()
    if events.max_events_per_unit:
        is_key = events.key == (events.unit,)
        unit = Unit(events.unit or "unit", events.max_events_per_unit, is_key, events.unit_partitions)
    weight = traffic.mean_weight or math.ceil(events.max_weight / 2)
    if weight > events.max_weight:
        raise SettingsError("--mean-weight cannot exceed --max-weight")
    if traffic.events * weight > MOST_WEIGHT:
        raise SettingsError(f"--events times the weight must be at most {MOST_WEIGHT:.0e}")
    chosen: dict[str, Any] = {
        **vars(privacy),
        "memory": sketch.memory,
        "max_weight": events.max_weight,
        "negative_weights": events.negative_weights,
        "unit": unit,
        "groups": len(events.groups) + 1,
    }
    for warning in check_settings(**chosen):
        click.echo(f"warning: {warning}", err=True)
    counts = zipf_frequencies(traffic.keys, traffic.events, traffic.skew)
    if unit.is_key:
        counts = counts.clip(max=unit.max_events * unit.partitions)
    return Scenario(counts * weight, **chosen)


def _table(scenario: "Scenario", forecast: "Forecast") -> Iterator[str]:
    from symnorm import Profile
    from symnorm.statistics.concentration import maximum_modulus

    truth = Profile.of_vector(scenario.frequencies)
    rows = [["statistic", "true value", "error", "interval", "mmc", ""]]
    for statistic, accuracy in forecast.accuracy.items():
        modulus = maximum_modulus(statistic, len(scenario.frequencies)) if statistic.is_norm else None
        rows.append(
            [
                statistic.text,
                _number(statistic.of(truth)),
                _percent(accuracy.error),
                "±" + _percent(accuracy.half_width),
                "-" if modulus is None else f"{modulus:,.1f}",
                "unresolved" if accuracy.resolved < 0.5 else "",
            ]
        )
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for name, *cells in rows:
        yield "   ".join((name.ljust(widths[0]), *map(str.rjust, cells, widths[1:]))).rstrip()
    yield ""
    yield "error: nine releases in ten do better. interval: the usual one, at 95%. Entropies count as 2^H."
    yield "mmc: the norm's maximum modulus of concentration. The larger, the harder it is to sketch."


def _costs(scenario: "Scenario", forecast: "Forecast", window: int) -> Iterator[str]:
    from consumer.cost import costs
    from symnorm import Unit
    from symnorm.sketching.shape import shape_for

    held = _size(shape_for(scenario.memory).bytes_for(len(scenario.frequencies)))
    form = "every key is counted exactly" if forecast.is_exact else "keys with few events are sampled"
    yield f"Memory    up to {held} for the window at --memory {_size(scenario.memory, '')}; {form}"
    yield f"Release   {_size(forecast.release_bytes)}"
    who = "one event" if scenario.unit == Unit() else f"all events of one {scenario.unit.name} in a window"
    by_period = costs(scenario.epsilon, scenario.delta, window)
    yield f"Privacy   {by_period['window']} for {who}"
    someone = "one event" if scenario.unit == Unit() else "someone"
    whom = f"for {someone} in every {format_duration(window)} window"
    yield f"          {by_period['hour']} an hour, {whom}"
    yield f"          {by_period['day']} a day, {whom}"


def _advice(advice: "Advice", target: float) -> Iterator[str]:
    yield f"For an error of {target * 100:g}%:"
    if advice.memory:
        yield f"  --memory {_size(advice.memory, '')} is enough for {', '.join(map(str, advice.reachable))}."
    if advice.limited_by_noise:
        yield f"  No memory is enough for {_with_errors(advice.limited_by_noise)}."
        yield "  ε or the window is the limit: raise --epsilon, or use a longer --window."
    if advice.limited_by_memory:
        yield f"  The largest --memory is not enough for {_with_errors(advice.limited_by_memory)}."
        yield "  The window has too many keys: use a shorter --window, or --groups."


def _with_errors(errors: Mapping["Statistic", float]) -> str:
    return ", ".join(f"{statistic} ({_percent(error)})" for statistic, error in errors.items())


def _number(value: float) -> str:
    return f"{value:,.0f}" if 1000 <= value < 1e15 else f"{value:.4g}"


def _percent(share: float) -> str:
    if share > 9.99:
        return "999%+"
    return f"{share:.2%}" if share < 0.1 else f"{share:.0%}"


def _size(size: int, space: str = " ") -> str:
    unit, scale = next(
        (pair for pair in (("GiB", 1 << 30), ("MiB", 1 << 20)) if size >= pair[1]), ("KiB", 1 << 10)
    )
    return f"{math.ceil(10 * size / scale) / 10:g}{space}{unit}"
