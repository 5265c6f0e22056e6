import logging
import threading
from collections.abc import Iterator
from typing import TYPE_CHECKING

import click

from consumer.cli.command import command
from consumer.errors import SettingsError
from consumer.settings.kafka import KafkaSettings
from consumer.settings.query import QuerySettings
from consumer.settings.serve import FeedSettings, StatisticSettings
from consumer.shutdown import stop_on_signal

if TYPE_CHECKING:
    from consumer.public.rows import Answer

log = logging.getLogger(__name__)


@command("query", click.Argument(["statistics"], nargs=-1, metavar="[STAT]..."))
def query(
    statistics: tuple[str, ...],
    settings: QuerySettings,
    defaults: StatisticSettings,
    feed: FeedSettings,
    kafka: KafkaSettings,
) -> None:
    """Print estimates from a release topic or a file.

    Each STAT is a statistic, as in l0, l2, topk:10 or entropy; without any, those of --stat.
    Asking costs no further privacy.
    """
    from consumer.public import formats, plot, table
    from consumer.public.rows import canonical

    asked = canonical([item for text in statistics for item in text.split(",")] or defaults.stat)
    if settings.plot:
        plot.require_plottable(asked)
    to_draw: list[Answer] = []

    def batches() -> "Iterator[list[Answer]]":
        for answers in _read(asked, defaults.confidence, settings, feed, kafka):
            if not answers and not settings.follow:
                log.warning("no release was found")
            if settings.plot:
                to_draw.extend(answers)
            yield answers

    if settings.format == "table":
        table.print_table(batches(), defaults.confidence)
    else:
        formats.PRINTERS[settings.format](batches())
    if settings.plot:
        plot.draw(to_draw, defaults.confidence, settings.plot)


def _read(
    statistics: list[str],
    confidence: float,
    settings: QuerySettings,
    feed: FeedSettings,
    kafka: KafkaSettings,
) -> "Iterator[list[Answer]]":
    from consumer.kafka.connection import Connection
    from consumer.public.query import Query
    from consumer.public.selection import Selection

    last = settings.last or (1 if settings.follow and settings.since is None else None)
    wanted = Selection(
        feed.job if settings.file else (), settings.group, settings.since, settings.until, last
    )
    question = Query(statistics, confidence, wanted, settings.follow)
    if settings.file:
        return question.from_file(settings.file)
    if not (feed.job or feed.release_topic or feed.topic):
        raise SettingsError("give --file, or --job or --release-topic, to name the releases to read")
    stop = stop_on_signal() if settings.follow else threading.Event()
    return question.from_kafka(Connection(kafka), feed.release_topics(), stop)
