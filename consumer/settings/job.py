"""The settings of a job, apart from how it reads its events."""

import re
from dataclasses import dataclass
from typing import Any

from consumer.errors import SettingsError
from consumer.settings import values
from consumer.settings.declare import setting, switch

_WINDOW_HELP = "The length of a window, as in 10s, 5m or 30d."


def _start(text: str) -> str | int:
    if (word := text.strip().lower()) in ("latest", "earliest"):
        return word
    try:
        return values.instant(text)
    except ValueError:
        raise ValueError(f"{text!r} is not latest, earliest or a time like 2025-03-01T12:00:00Z") from None


def _pattern(text: str) -> str:
    try:
        re.compile(text)
    except re.error as error:
        raise ValueError(f"{text!r} is not a regular expression: {error}") from None
    return text


def default_topic(job: str, kind: str) -> str:
    """The name of a job's `ledger`, `state` or `releases` topic, unless a setting gives another."""
    return f"symnorm.{job}.{kind}"


@dataclass(frozen=True)
class JobSettings:
    """Job."""

    job: str | None = setting(
        "NAME", "The job's name; that of its topic, if it reads one only.", parse=values.job_name
    )
    ledger_topic: str | None = setting("TOPIC", "In place of symnorm.JOB.ledger.", parse=values.kafka_name)
    state_topic: str | None = setting("TOPIC", "In place of symnorm.JOB.state.", parse=values.kafka_name)
    release_topic: str | None = setting("TOPIC", "In place of symnorm.JOB.releases.", parse=values.kafka_name)


@dataclass(frozen=True)
class SourceSettings:
    """Job."""

    topic: tuple[str, ...] = setting(
        "TOPIC", "A topic of events; repeat for more.", parse=values.kafka_name, commas=True, short="-t"
    )
    topic_pattern: str | None = setting(
        "REGEX", "Read every topic whose whole name matches, now or later.", parse=_pattern
    )

    def __post_init__(self) -> None:
        if bool(self.topic) == bool(self.topic_pattern):
            raise SettingsError("give either --topic or --topic-pattern, to name the events to read")

    def fingerprint(self) -> dict[str, Any]:
        return {"topic": sorted(set(self.topic))} if self.topic else {"topic-pattern": self.topic_pattern}


@dataclass(frozen=True)
class WindowSettings:
    """Windows."""

    window: int = setting("DURATION", _WINDOW_HELP, parse=values.positive_duration, default="1m")
    grace: int = setting(
        "DURATION", "How long a window waits for late events.", parse=values.duration, default="10s"
    )
    from_: str | int = setting(
        "START", "Where a new job starts: latest, earliest or a time.", parse=_start, default="latest"
    )
    load_pause: int = setting(
        "DURATION",
        "The longest pause of a producer that loads old events. After it, the load counts as over.",
        parse=values.duration,
        default="5s",
    )

    def fingerprint(self) -> dict[str, Any]:
        return {"window": values.format_duration(self.window), "grace": values.format_duration(self.grace)}


@dataclass(frozen=True)
class FileWindowSettings:
    """Windows."""

    window: int | None = setting(
        "DURATION", f"{_WINDOW_HELP} Without it, the file makes one release.", parse=values.positive_duration
    )
    job: str | None = setting("NAME", "The job's name in the releases.", parse=values.job_name)


@dataclass(frozen=True)
class SketchSettings:
    """Accuracy."""

    memory: int = setting(
        "SIZE", "The memory of one sketch at ten million keys.", parse=values.size, default="20MiB"
    )

    def fingerprint(self) -> dict[str, Any]:
        return {"memory": self.memory}


@dataclass(frozen=True)
class PrivacySettings:
    """Privacy."""

    epsilon: float = setting(
        "NUMBER",
        "The privacy cost ε of each window. Smaller is more private; 1 is a common choice.",
        parse=values.number,
        required=True,
    )
    delta: float = setting(
        "NUMBER", "The chance δ that the bound ε fails.", parse=values.number, default="1e-9"
    )
    alpha: float = setting(
        "NUMBER", "The relative width α of a frequency level.", parse=values.number, default="0.01"
    )


@dataclass(frozen=True)
class OperationSettings:
    """Operation."""

    stop_at_end: bool = switch("Release what the topic holds, then exit.")
    admin_listen: values.Address | None = setting(
        "HOST:PORT",
        "Where to serve exact operating figures and probes. Without it: 127.0.0.1:9465, or any free port.",
        parse=values.address,
    )
