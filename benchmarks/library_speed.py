"""The library's speed and memory, beside collections.Counter and DataSketches' count-min.

    python benchmarks/library_speed.py [--events 10000000] [--huge]

Times are CPU time, and medians of several runs. Count-min needs `pip install datasketches`.
"""

import argparse
import statistics
import time
from collections import Counter
from functools import partial

import numpy as np

from symnorm import Release, Sketch, UnitCap, release_groups
from symnorm.estimation.model import ensemble
from symnorm.hashing import hash_keys
from symnorm.simulation import filled, zipf_frequencies

RUNS = 5
BATCH = 10_000
MIB = 1 << 20


def seconds(action, runs=RUNS):
    times = []
    for _ in range(runs):
        start = time.process_time()
        action()
        times.append(time.process_time() - start)
    return statistics.median(times)


def show(label, figure):
    print(f"  {label:52}{figure}", flush=True)


def zipf_events(events):
    stream = np.repeat(np.arange(events // 10), zipf_frequencies(events // 10, events, 1.1))
    np.random.default_rng(0).shuffle(stream)
    return stream


def in_batches(items, size):
    return [items[start : start + size] for start in range(0, len(items), size)]


def into_sketch(batches, update=Sketch.update):
    sketch = Sketch(1)
    for batch in batches:
        update(sketch, batch)
    return sketch.state


def into_counter(batches):
    counter = Counter()
    for batch in batches:
        counter.update(batch.tolist() if isinstance(batch, np.ndarray) else batch)


def into_count_min(batches):
    from datasketches import count_min_sketch

    update = count_min_sketch(3, 1 << 17).update
    for batch in batches:
        for key in batch.tolist() if isinstance(batch, np.ndarray) else batch:
            update(key)


def updates(stream):
    print(f"Updates, {len(stream):,} Zipf events on {len(stream) // 10:,} keys")
    texts = [f"user-{key}" for key in stream[: len(stream) // 5].tolist()]
    for kind, items, size in (
        ("integers", stream, MIB),
        ("integers", stream, BATCH),
        ("strings", texts, BATCH),
    ):
        batches = in_batches(items, size)
        ours = seconds(partial(into_sketch, batches))
        show(f"Sketch.update, {kind}, batches of {size:,}", f"{ours / len(items) * 1e9:.0f} ns an event")
        for name, peer in (("Counter", into_counter), ("count-min", into_count_min)):
            try:
                show(f"  {name} takes", f"{seconds(partial(peer, batches), 3) / ours:.1f}× as long")
            except ImportError:
                show(f"  {name}", "is not installed")
    hashes = hash_keys(stream[: len(stream) // 5], 1)
    for size in (100, BATCH):
        taken = seconds(partial(into_sketch, in_batches(hashes, size), Sketch.update_hashes))
        show(f"update_hashes, batches of {size:,}", f"{taken / len(hashes) * 1e9:.0f} ns an event")
    taken = seconds(lambda: list(map(UnitCap(5).admit, in_batches(hashes, BATCH))))
    show(f"UnitCap.admit, batches of {BATCH:,}", f"{taken / len(hashes) * 1e9:.0f} ns an event")


def hashing(stream):
    print(f"Hashing, lists of {BATCH:,}")
    numbers = stream[:BATCH].tolist()
    for kind, keys in {
        "str": [f"user-{key}" for key in numbers],
        "bytes": [b"user-%d" % key for key in numbers],
        "int": numbers,
        "str of digits": list(map(str, numbers)),
        "IPv4 addresses": [f"10.{key >> 16}.{key >> 8 & 255}.{key & 255}" for key in numbers],
        "str and int mixed": [key if key % 2 else f"user-{key}" for key in numbers],
    }.items():
        show(kind, f"{seconds(partial(hash_keys, keys, 1), 51) / BATCH * 1e9:.0f} ns a key")


def small_sketches():
    print("A sketch of 100 keys")
    sketch, target = Sketch(1), Sketch(1)
    sketch.update(range(100))
    data = sketch.to_bytes()
    show("memory, and bytes stored", f"{sketch.nbytes:,} and {len(data):,}")
    for name, action in {
        "create": partial(Sketch, 1),
        "to_bytes": sketch.to_bytes,
        "from_bytes": partial(Sketch.from_bytes, data),
        "merge": partial(target.merge, sketch),
    }.items():
        show(name, f"{seconds(action, 501) * 1e6:.0f} µs")


def growth(sizes):
    print("All keys distinct")
    for keys in sizes:
        sketch, peak, start = Sketch(1), 0, time.process_time()
        for first in range(0, keys, BATCH):
            sketch.update(np.arange(first, first + BATCH))
            peak = max(peak, sketch.nbytes)
        taken = time.process_time() - start
        show(f"{keys:,} keys", f"{peak / MIB:.1f} MiB at most, {taken / keys * 1e9:.0f} ns an event")


def merged_release(partials):
    sketch = Sketch.from_bytes(partials[0])
    for data in partials[1:]:
        sketch.merge(Sketch.from_bytes(data))
    return sketch.release(epsilon=1.0).to_json()


def releases():
    print("Releases")
    Sketch().release(epsilon=1.0).estimate("l2")  # Imports are not timed.
    taken = seconds(lambda: release_groups([Sketch(1) for _ in range(101)], epsilon=1.0))
    show("101 empty groups", f"{taken * 1e3:.0f} ms")
    for keys in (10**4, 10**7):
        frequencies, owners = zipf_frequencies(keys, 10 * keys, 1.1), np.arange(keys) % 12
        partials = [filled(Sketch(1), frequencies * (owners == each)).to_bytes() for each in range(12)]
        text = merged_release(partials)
        taken = seconds(partial(merged_release, partials))
        show(
            f"merge 12 partials and release, {keys:,} keys",
            f"{taken * 1e3:.0f} ms, {len(text) / 1024:.0f} KiB",
        )
        estimates(Release.from_json(text))


def estimates(release):
    first = seconds(lambda: (ensemble.cache_clear(), release.estimate("l2")))
    show("  first estimate", f"{first * 1e3:.0f} ms")
    forms = ["lp:{}", "topk:{}", "ksupport:{}", "box:1e-6:1:{}00:1e8", "huber:{}"]
    forms += ["renyi:{}", "share:{}", "atleast:{}", "owl:2x{}:1x1000", "q:topk:{}"]
    many = [form.format(number) for form in forms for number in range(1, 101)]
    show(f"  {len(many):,} statistics", f"{seconds(lambda: list(map(release.estimate, many)), 3):.1f} s")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--events", type=int, default=10**7)
    parser.add_argument("--huge", action="store_true", help="also fill a sketch with 10^8 keys")
    options = parser.parse_args()
    events = zipf_events(options.events)
    updates(events)
    hashing(events)
    small_sketches()
    growth([10**6, 10**7, 10**8] if options.huge else [10**6, 10**7])
    releases()
