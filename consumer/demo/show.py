"""`symnorm demo`: the real pipeline, on the broker that librdkafka ships for tests."""

import logging
import socket
import threading
from collections import defaultdict
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import closing

import click
import numpy as np
from confluent_kafka import Producer
from numpy.typing import NDArray

from consumer.demo.table import DemoTable
from consumer.demo.traffic import BOTS, Traffic
from consumer.kafka.connection import REQUEST_SECONDS, Connection
from consumer.kafka.names import JobNames
from consumer.public.feed import ReleaseFeed
from consumer.service import Service
from consumer.settings.demo import DemoSettings
from consumer.settings.events import EventSettings
from consumer.settings.formats import FormatSettings
from consumer.settings.job import (
    JobSettings,
    OperationSettings,
    PrivacySettings,
    SketchSettings,
    SourceSettings,
    WindowSettings,
)
from consumer.settings.kafka import KafkaSettings
from consumer.settings.serve import ServeSettings
from consumer.settings.values import Address
from consumer.trusted.clock import wall_clock
from consumer.trusted.description import JobDescription
from consumer.trusted.job import Windows
from symnorm import Profile

_TOPIC = "clicks"
_WINDOWS = Windows(length=2000, grace=500)
_RATE = 10_000


def show(settings: DemoSettings, stop: threading.Event) -> None:
    # The embedded broker lives as long as this producer, and listens on loopback.
    producer = Producer({"test.mock.num.brokers": 1, "log_level": 2, "linger.ms": 10})
    (broker,) = producer.list_topics(_TOPIC, timeout=REQUEST_SECONDS).brokers.values()
    kafka = KafkaSettings(bootstrap_servers=f"{broker.host}:{broker.port}")
    service = _service(kafka, settings)
    for topic in service.names.topics:
        producer.list_topics(topic, timeout=REQUEST_SECONDS)  # this broker creates a topic on first use
    _introduce(service.add_serve(ServeSettings(listen=settings.listen or _usual_address_if_free())), settings)

    first = _WINDOWS.of(wall_clock()) + 1
    windows = range(first, first + max(1, settings.duration // _WINDOWS.length))
    attack = windows[len(windows) // 4 : len(windows) * 2 // 3 + 1]
    sent: dict[int, list[NDArray[np.int64]]] = defaultdict(list)
    traffic = Traffic(_RATE, under_attack=lambda time: _WINDOWS.of(time) in attack)

    def note(time: int, clients: NDArray[np.int64]) -> None:
        sent[_WINDOWS.of(time)].append(clients)

    def produce() -> None:
        stop.wait((_WINDOWS.start(first) - wall_clock()) / 1000)
        traffic.produce(producer, _TOPIC, stop, until=_WINDOWS.end(windows[-1]), on_sent=note)

    with ThreadPoolExecutor(2) as pool:
        running = [pool.submit(service.run, stop), pool.submit(produce)]
        try:
            with closing(ReleaseFeed(Connection(kafka), [service.names.releases])) as feed:
                _print_releases(feed, windows, attack, sent, stop, running)
        finally:
            stop.set()
    for task in running:
        task.result()


def _service(kafka: KafkaSettings, settings: DemoSettings) -> Service:
    description = JobDescription(
        SourceSettings(topic=(_TOPIC,)),
        EventSettings(key=("client",)),
        FormatSettings(),
        WindowSettings(window=_WINDOWS.length, grace=_WINDOWS.grace, from_="earliest"),
        SketchSettings(),
    )
    names = JobNames.of(JobSettings(job="demo"), description.source)
    service = Service(kafka, names, OperationSettings(admin_listen=Address("127.0.0.1", 0)))
    privacy = PrivacySettings(epsilon=settings.epsilon)
    service.add_fold(description, privacy)
    service.add_release(privacy, fingerprints={})
    return service


def _usual_address_if_free() -> Address:
    usual = ServeSettings().listen
    try:
        socket.create_server(usual).close()
    except OSError:
        return usual._replace(port=0)
    return usual


def _introduce(url: str, settings: DemoSettings) -> None:
    if (logger := logging.getLogger("consumer")).level == logging.INFO:
        logger.setLevel(logging.WARNING)  # the roles' running commentary would break up the table
    logging.getLogger("consumer.trusted.release.sweeper").disabled = True  # this broker cannot delete
    click.echo(
        f"About {_RATE:,} made-up clicks a second go through an embedded Kafka broker. Every two seconds,\n"
        f"one release at ε = {settings.epsilon:g} is published, and all statistics are computed from it.\n\n"
        f"  page     {url}/\n"
        f"  metrics  {url}/metrics\n"
    )


def _print_releases(
    feed: ReleaseFeed,
    windows: range,
    attack: range,
    sent: dict[int, list[NDArray[np.int64]]],
    stop: threading.Event,
    running: list[Future[None]],
) -> None:
    table = DemoTable()
    table.print_header()
    while not stop.is_set() and not any(task.done() and task.exception() for task in running):
        for release in feed.poll(0.1):
            assert release.window_start is not None
            window = _WINDOWS.of(round(release.window_start.timestamp() * 1000))
            clients = np.concatenate([np.empty(0, np.int64), *sent.pop(window, [])])
            if window == attack.start:
                table.print_event(f"a botnet of {BOTS} clients starts")
            elif window == attack.stop:
                table.print_event("the botnet stops")
            table.print_window(release, Profile.of_vector(np.bincount(clients)))
            if window >= windows[-1]:
                return
