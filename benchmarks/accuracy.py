"""The tables and plots of docs/accuracy.md, from real releases of made-up windows.

    python benchmarks/accuracy.py [errors] [coverage] [weights] [rivals] [plots] [--trials 20]

Tables are printed as Markdown. Plots go to docs/images/, and need matplotlib.
"""

import argparse
from pathlib import Path

import numpy as np
from accuracy_rivals import SENSITIVITY, laplace_error, thresholded_histogram
from accuracy_workloads import AWKWARD, ORDINARY, TINY, bytes_per_client

from symnorm import Estimate, Profile
from symnorm.planning import Scenario
from symnorm.simulation import Accuracy, zipf_frequencies
from symnorm.statistics import parse

IMAGES = Path(__file__).parents[1] / "docs" / "images"
SHOWN = ["l0", "lp:0.5", "l1", "l2", "entropy", "ksupport:1000", "topk:1000", "topk:10", "linf"]
CHECKED = [*SHOWN, "lp:3", "share:10", "gini", "atleast:10", "quantile:0.9"]
PLOTTED = ["l0", "l1", "l2", "entropy", "topk:10"]


def measure(scenario, texts, trials):
    accuracy = scenario.forecast(list(map(parse, texts)), trials).accuracy
    return {statistic.text: each for statistic, each in accuracy.items()}


def percent(share):
    if share < 0.00005:
        return "<0.01"
    return f"{100 * share:.2f}" if share < 0.1 else f"{100 * share:,.0f}" if share < 100 else ">9,999"


def row(*cells):
    print("|", " | ".join(cells), "|", flush=True)


def heading(title, *columns):
    print(f"\n{title}\n")
    row(*columns)
    row("---", *["--:"] * (len(columns) - 1))


def error_table(title, scenarios, trials):
    heading(f"{title}: error (interval), %; ? is unresolved", "window", *(f"`{text}`" for text in SHOWN))
    covered = []
    for name, scenario in scenarios:
        found = measure(scenario, SHOWN, trials).values()
        covered += [each.coverage for each in found]
        row(
            name, *(f"{percent(a.error)} ({percent(a.half_width)}){' ?' * (a.resolved < 0.5)}" for a in found)
        )
    print(f"\nCoverage: {np.mean(covered):.1%}")


def errors(trials):
    error_table("Defaults, ε = 1", ((name, Scenario(make(), 1.0)) for name, make in ORDINARY.items()), trials)


def weights(trials):
    large, small = bytes_per_client(10**5, 10**6), bytes_per_client(10**3, 10**4)
    scenarios = {
        "10⁵ clients, 10⁶ events, W = 1,500": Scenario(large, 1.0, max_weight=1500),
        "The same, W = 65,536": Scenario(large, 1.0, max_weight=65_536),
        "10³ clients, 10⁴ events, W = 1,500": Scenario(small, 1.0, max_weight=1500),
    }
    error_table("Bytes per client, ε = 1", scenarios.items(), trials)


def coverage(trials):
    epsilons = (0.05, 1.0, 10.0)
    heading("Coverage, %: mean (worst statistic)", "window", *(f"ε = {epsilon:g}" for epsilon in epsilons))
    for name, make in (TINY | AWKWARD).items():
        cells = []
        for epsilon in epsilons:
            found = measure(Scenario(make(), epsilon, memory=2 << 20), CHECKED, 2 * trials)
            shares = [100 * each.coverage for each in found.values()]
            cells.append(f"{np.mean(shares):.0f} ({min(shares):.0f})")
        row(name, *cells)


def rivals(trials):
    windows = {
        "Zipf 1.0, 10⁴ keys, 10⁵ events": zipf_frequencies(10**4, 10**5, 1.0),
        "Zipf 1.0, 200 keys, 10⁶ events": zipf_frequencies(200, 10**6, 1.0),
        "Zipf 0.8, 5×10⁵ keys, 5×10⁶ events": zipf_frequencies(5 * 10**5, 5 * 10**6, 0.8),
    }
    for name, frequencies in windows.items():
        heading(f"{name}, ε = 1: error, %", "method", *(f"`{text}`" for text in SENSITIVITY))
        truth = {each: each.of(Profile.of_vector(frequencies)) for each in map(parse, SENSITIVITY)}
        ours = measure(Scenario(frequencies, 1.0), SENSITIVITY, trials)
        row("symnorm", *(percent(each.error) for each in ours.values()))
        runs = trials if len(frequencies) <= 10**4 else 3  # OpenDP draws noise for every key.
        profiles = [thresholded_histogram(frequencies, 1.0, 1e-9) for _ in range(runs)]
        row("Thresholded histogram", *(percent(point_error(*pair, profiles)) for pair in truth.items()))
        for queries in (10, 100, 1000):
            found = (
                laplace_error(each.text, value, frequencies.sum(), 1.0, queries)
                for each, value in truth.items()
            )
            row(f"Laplace, ε split {queries:,} ways", *map(percent, found))


def point_error(statistic, truth, profiles):
    values = map(statistic.of, profiles)
    return Accuracy.of(statistic, truth, [Estimate(value, value, value, True) for value in values]).error


def plots(trials):
    ordinary, large = zipf_frequencies(10**4, 10**5, 1.0), zipf_frequencies(2 * 10**6, 2 * 10**7, 1.0)
    sweeps = {
        "epsilon": (
            "ε (10⁵ events, 10⁴ keys)",
            {epsilon: Scenario(ordinary, epsilon) for epsilon in (0.05, 0.1, 0.2, 0.5, 1, 2, 5)},
        ),
        "memory": (
            "memory setting, MiB (2×10⁷ events, 2×10⁶ keys, ε = 1)",
            {mib: Scenario(large, 1.0, memory=mib << 20) for mib in (1, 2, 5, 10, 20, 50, 100)},
        ),
        "window": (
            "events in the window (a tenth as many keys, ε = 1)",
            {
                10 * keys: Scenario(zipf_frequencies(keys, 10 * keys, 1.0), 1.0)
                for keys in 10 ** np.arange(1, 8)
            },
        ),
    }
    for name, (label, scenarios) in sweeps.items():
        draw(name, label, {x: measure(scenario, PLOTTED, trials) for x, scenario in scenarios.items()})


def draw(name, label, points):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(6.4, 3.6), layout="constrained")
    axes = figure.subplots()
    for text, marker in zip(PLOTTED, "os^Dv", strict=True):
        found = [max(100 * each[text].error, 1e-4) for each in points.values()]
        axes.loglog(list(points), found, marker=marker, markersize=4, label=text)
    axes.set(xlabel=label, ylabel="error, 90th percentile")
    axes.yaxis.set_major_formatter("{x:g}%")
    if name != "window":
        axes.set_xticks(list(points), [f"{x:g}" for x in points])
    axes.minorticks_off()
    axes.grid(alpha=0.3)
    axes.spines[["top", "right"]].set_visible(False)
    figure.legend(loc="outside right upper", frameon=False)
    IMAGES.mkdir(exist_ok=True)
    figure.savefig(IMAGES / f"accuracy-{name}.png", dpi=130)
    print(f"\nWrote accuracy-{name}.png", flush=True)


if __name__ == "__main__":
    sections = {each.__name__: each for each in (errors, coverage, weights, rivals, plots)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("sections", nargs="*", metavar="SECTION")
    parser.add_argument("--trials", type=int, default=20)
    options = parser.parse_args()
    if unknown := set(options.sections) - sections.keys():
        parser.error(f"no section is called {unknown.pop()}")
    for section in options.sections or sections:
        sections[section](options.trials)
