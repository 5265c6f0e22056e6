"""The sections of settings that shape a job."""

from dataclasses import dataclass

from consumer.settings.events import EventSettings
from consumer.settings.formats import FormatSettings
from consumer.settings.job import SketchSettings, SourceSettings, WindowSettings
from consumer.trusted.job import Fingerprints, Plan, Shape, Windows


@dataclass(frozen=True)
class JobDescription:
    source: SourceSettings
    events: EventSettings
    formats: FormatSettings
    windows: WindowSettings
    sketch: SketchSettings

    def plan(self, name: str) -> Plan:
        return Plan(
            name,
            tuple(sorted(set(self.source.topic))),
            self.source.topic_pattern,
            Windows(self.windows.window, self.windows.grace),
            Shape.of(self.events, self.sketch),
            fingerprints_of(self.source, self.events, self.formats, self.windows, self.sketch),
        )


def fingerprints_of(
    source: SourceSettings | None,
    events: EventSettings | None,
    formats: FormatSettings | None,
    windows: WindowSettings | None,
    sketch: SketchSettings | None,
) -> Fingerprints:
    """Of the sections that are given."""
    sections = {"source": source, "events": events, "formats": formats, "windows": windows, "sketch": sketch}
    return {name: section.fingerprint() for name, section in sections.items() if section is not None}
