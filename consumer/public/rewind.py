"""Where to start in a partition of releases, so that a long topic is not read from its beginning."""

import time
from collections.abc import Iterator
from contextlib import suppress
from datetime import datetime

import msgspec
from confluent_kafka import Consumer, KafkaError, TopicPartition

from consumer.errors import UnavailableError
from consumer.kafka.connection import REQUEST_SECONDS
from consumer.kafka.faults import fault
from consumer.public.selection import Selection, milliseconds


class _Window(msgspec.Struct, frozen=True):
    """The little of a release that is needed here; decoding only this is quick."""

    window_end: datetime
    job: str | None = None
    window_start: datetime | None = None


# About a group that a reader never joins, and may have no right to.
GROUP_ERRORS = (KafkaError.GROUP_AUTHORIZATION_FAILED, KafkaError._WAIT_COORD)
_LONGEST_FIRST_STEP = 512
_SHORT_PARTITION = 1000  # messages; quicker to read than to search


def start_offset(reader: Consumer, topic: str, partition: int, wanted: Selection) -> int:
    """An offset before every release that `wanted` selects.

    It steps back from the end, twice as far each time, until it meets a window that is too old. So
    it needs neither the number of groups nor a broker that can look up offsets by time.
    """
    low, start = reader.get_watermark_offsets(TopicPartition(topic, partition), timeout=REQUEST_SECONDS)
    if start - low <= _SHORT_PARTITION or (wanted.last is None and wanted.since is None):
        return low
    step = min(_LONGEST_FIRST_STEP, (wanted.last or 15) + 1)
    windows: set[_Window] = set()
    while start > low and not _suffice(windows, wanted):
        start, end = max(low, start - step), start
        if start > low:
            windows.update(_windows_between(reader, TopicPartition(topic, partition, start), end))
        step *= 2
    return start


def _suffice(windows: set[_Window], wanted: Selection) -> bool:
    """Whether what lies before these windows is of no use. The oldest may lack some of its groups."""
    ends: dict[str | None, list[int]] = {}
    for window in windows:
        start = window.window_start or window.window_end
        if wanted.until is None or milliseconds(start) < wanted.until:
            ends.setdefault(window.job, []).append(milliseconds(window.window_end))
    if not ends:
        return False
    if wanted.since is not None and all(min(job) <= wanted.since for job in ends.values()):
        return True
    return wanted.last is not None and all(len(job) > wanted.last for job in ends.values())


def _windows_between(reader: Consumer, start: TopicPartition, end: int) -> Iterator[_Window]:
    action = f"read {start.topic}"
    reader.assign([start])
    deadline = time.monotonic() + REQUEST_SECONDS
    while time.monotonic() < deadline:
        if (message := reader.poll(0.1)) is None:
            continue
        if error := message.error():
            if error.code() == KafkaError._PARTITION_EOF:
                return
            if error.code() not in GROUP_ERRORS:
                raise fault(error, action)
            continue
        deadline = time.monotonic() + REQUEST_SECONDS
        with suppress(ValueError, msgspec.DecodeError, RecursionError):  # the feed counts the garbage
            yield msgspec.json.decode(message.value() or b"", type=_Window)
        if (message.offset() or 0) >= end - 1:
            return
    raise UnavailableError(f"cannot {action}: the broker does not answer")
