"""symnorm beside the alternatives, with one view and with three."""

import subprocess
import tempfile
import venv
from functools import partial
from pathlib import Path

from benchmarks.speed import clicks
from benchmarks.speed.racing import THREE_VIEWS, compare, contender, group_of, measured, symnorm, together
from devtools.broker import CACHE, classpath

JAVA = Path(__file__).with_name("java")
QUIX = "quixstreams==3.28.1"
# The slow peers read the first part of the topic only, or they would take most of the benchmark's time.
SCRIPT_SHARE, QUIX_SHARE = 4, 50


def peers(kafka, events, runs):
    topic = clicks.topic_of(kafka, events)
    source = (kafka, topic, events)
    contender("bare", *source)  # warms the broker's compiler and the page cache
    with tempfile.TemporaryDirectory() as folder:
        jars = classpath(JAVA / "pom.xml")
        subprocess.run(["javac", "-cp", jars, "-d", folder, *JAVA.glob("*.java")], check=True)

        def java(heap, program, *arguments):
            options = f"-Xmx{heap}", f"-Djava.io.tmpdir={folder}", "-cp", f"{jars}:{folder}"
            return partial(measured, "java", *options, program, kafka.bootstrap, topic, events, *arguments)

        sketching = partial(java, "256m", "SketchingConsumer")
        one_view = {
            "Java, Jackson and DataSketches": sketching("user"),
            "symnorm fold": partial(symnorm, *source),
            "symnorm run": partial(symnorm, *source, command="run"),
            "bare consume() loop": partial(contender, "bare", *source),
            "Kafka Streams in memory": java("2g", "WindowedCount"),
            "json.loads and Counter": partial(contender, "script", kafka, topic, events // SCRIPT_SHARE),
            "Quix Streams": partial(quix, *source),
        }
        compare(one_view, runs)
        three_views = {
            "three Java consumers": partial(together, list(map(sketching, ("user", "url", "user"))), events),
            "symnorm fold, three views of two windows": partial(symnorm, *source, "--config", THREE_VIEWS),
            "the same, with two workers": partial(group_of, 2, *source, "--config", THREE_VIEWS),
        }
        compare(three_views, runs)


def quix(kafka, topic, events):
    folder = CACHE / QUIX.replace("==", "-")  # apart, since it pins another confluent-kafka
    if not (folder / "complete").exists():
        venv.create(folder, with_pip=True)
        subprocess.run([folder / "bin/pip", "install", "--quiet", QUIX], check=True)
        (folder / "complete").touch()
    return contender("quix", kafka, topic, events // QUIX_SHARE, python=folder / "bin/python")
