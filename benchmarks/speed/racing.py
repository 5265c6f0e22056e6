"""Running contenders as processes, in turns, and comparing their rates."""

import json
import statistics
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

from benchmarks.harness import print_table
from devtools.topics import unique

THREE_VIEWS = Path(__file__).with_name("three-views.toml")


def measured(*command):
    started = time.monotonic()
    finished = subprocess.run(list(map(str, command)), capture_output=True, text=True, check=False)
    assert finished.returncode == 0, finished.stderr
    return json.loads(finished.stdout) | {"command": time.monotonic() - started}


def contender(name, kafka, topic, events, *flags, python=sys.executable):
    return measured(python, "-m", "benchmarks.speed.contenders", name, kafka.bootstrap, topic, events, *flags)


def symnorm(kafka, topic, events, *flags, command="fold", job=None, name="symnorm"):
    key = [] if "--key" in flags else ["--key", "user"]
    ports = ["--admin-listen", "127.0.0.1:0", *["--listen", "127.0.0.1:0"] * (command == "run")]
    flags = [*key, *flags, *ports, "--job", job or unique("bench"), "--from", "earliest", "--load-pause", "0"]
    return contender(name, kafka, topic, events, command, *flags)


def together(runs, events):
    """Several processes at once, as one contender that has done `events` when the last of them ends."""
    with ThreadPoolExecutor(len(runs)) as pool:
        found = [each for each in pool.map(lambda run: run(), runs) if "events" in each]
    totals = {"start": min, "end": max, "command": max, "cpu": sum, "mib": sum}
    return {"events": events} | {name: total(each[name] for each in found) for name, total in totals.items()}


def group_of(workers, kafka, topic, events, *flags):
    """Fold workers that share a job."""
    worker = partial(symnorm, kafka, topic, events, *flags, job=unique("bench"))
    return together([worker] * workers, events)


def compare(contenders, runs):
    """Print each contender's medians, and its rate as a multiple of the first one's."""
    results = {name: [] for name in contenders}
    for _ in range(runs):
        for name, run in contenders.items():
            results[name].append(run())
    rows, reference = [], None
    for name, found in results.items():
        rates = [each["events"] / (each["end"] - each["start"]) for each in found]
        rate, reference = statistics.median(rates), reference or statistics.median(rates)
        by_cpu = statistics.median(each["events"] / each["cpu"] for each in found)
        mib, command = (statistics.median(each[figure] for each in found) for figure in ("mib", "command"))
        figures = f"{rate:,.0f}", f"{min(rates):,.0f} to {max(rates):,.0f}", f"{by_cpu:,.0f}", f"{mib:.0f}"
        rows.append([name, *figures, f"{command:.1f}", f"{rate / reference:.3f}"])
    print_table(["", "events/s", "range", "events/CPU-s", "peak MiB", "whole command, s", "relative"], rows)
