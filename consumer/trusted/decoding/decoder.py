"""Events from Kafka's records."""

from collections.abc import Sequence

from consumer.settings.events import EventSettings
from consumer.settings.formats import FormatSettings
from consumer.trusted.decoding.hints import Hints
from consumer.trusted.decoding.maker import EventMaker
from consumer.trusted.decoding.records import RecordReader, timestamps
from consumer.trusted.events import Events, Record


class RecordDecoder:
    def __init__(self, events: EventSettings, formats: FormatSettings, seed: int) -> None:
        self._maker = EventMaker(events, seed)
        self._reader = RecordReader(self._maker.fields, formats)
        self._hints = Hints(events, self._reader)
        self._has_time_field = bool(events.time)

    def decode(self, records: Sequence[Record]) -> Events:
        table = self._reader.read(records)
        made = self._maker.make(table, None if self._has_time_field else timestamps(records))
        self._hints.observe(records, table, made)
        self._reader.end_batch()
        return made.events
