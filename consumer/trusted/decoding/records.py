"""Columns from Kafka's records."""

from collections import Counter
from collections.abc import Sequence
from functools import partial
from itertools import groupby
from typing import Any

import numpy as np

from consumer.kafka.records import Parts, Record, Records
from consumer.settings.events import EventSettings
from consumer.settings.fields import Part
from consumer.settings.formats import FormatSettings, PartFormat
from consumer.trusted.decoding.columns import Column
from consumer.trusted.decoding.fields.batches import share
from consumer.trusted.decoding.fields.census import Census, find_fields
from consumer.trusted.decoding.fields.plan import FieldPlan
from consumer.trusted.decoding.formats.payloads import PayloadReader
from consumer.trusted.decoding.formats.prefixes import with_prefix
from consumer.trusted.decoding.formats.registry import Registry
from consumer.trusted.decoding.table import Table, concatenate
from consumer.trusted.decoding.times.reader import Times, within_range
from consumer.trusted.decoding.views.maker import EventMaker
from consumer.trusted.events import NO_TIME
from consumer.trusted.reasons import no_reasons

_FEW_RECORDS, _FEW_BYTES = 200, 2 << 20


class RecordReader:
    """Every field that `views` name, from the values, keys and headers of records."""

    def __init__(self, views: Sequence[EventSettings], formats: FormatSettings) -> None:
        self._plan = FieldPlan(views)
        self._registry = Registry(formats) if formats.registry_url else None
        self._headers = [field for field in self._plan.places if field.part == "header"]
        self._value, self._key = (_PartReader(self._plan, part, self._registry) for part in formats.parts)
        by_id = self._value.uses_registry or (self._key.uses_registry and bool(self._key.fields))
        self.parts = Parts(
            timestamps=not views[0].time, keys=bool(self._key.fields), headers=bool(self._headers) or by_id
        )

    def read(self, records: Sequence[Record]) -> Table:
        """The value says how many events a record holds. Its key and headers are shared by them all."""
        records = Records.of(records)
        table = self._value.read(records)
        if self._key.fields or self._headers:
            shared = self._key.read(records)
            shared.columns |= {field: _header(records, str(field.path[0])) for field in self._headers}
            table.add(shared if table.record_of_row is None else share(shared, table.record_of_row))
        return self._plan.complete(table)

    def end_batch(self) -> None:
        if self._registry:
            self._registry.forget_misses()

    def documents(self, record: Record) -> list[Any]:
        """Some events of the record's value, whole, each with its context."""
        return self._value.identify(record)[1]

    def census(self, records: Sequence[Record], part: Part) -> Census:
        """The formats and fields that occur in one part of `records`."""
        if part == "header":
            headers = [dict(pairs or ()) for pairs in Records.of(records).headers or ()]
            return Census(Counter(), find_fields(headers, "@header."), headers)
        found = list(map((self._key if part == "key" else self._value).identify, records))
        documents = [document for _, held in found for document in held]
        fields = find_fields(documents, "@key." if part == "key" else "")
        return Census(Counter(format for format, _ in found), fields, documents)


class _PartReader:
    """Reads keys or values. To a registry, those of each topic are a subject of their own."""

    def __init__(self, plan: FieldPlan, format: PartFormat, registry: Registry | None) -> None:
        self.fields = [field for field in plan.places if field.part == format.part]
        self._part = format.part
        each = plan.each if format.part == "value" else None
        self._open = partial(
            PayloadReader, self.fields, format, registry, each, may_be_lines=plan.may_be_lines
        )
        self._any_topic = self._open()
        self.uses_registry = self._any_topic.uses_registry
        self._by_topic: dict[str | None, PayloadReader] = {}

    def read(self, records: Records) -> Table:
        if not self.fields and not self._any_topic.holds_several:
            return Table({}, no_reasons(len(records)))
        payloads = _payloads(records, self._part)
        if not self.uses_registry or not records:
            return self._any_topic.read(payloads)
        schema_ids, topics = self._schema_ids(records), records.topics
        if topics.count(topics[0]) == len(topics):
            return self._reader(topics[0]).read(payloads, schema_ids)
        tables, start = [], 0
        for topic, run in groupby(topics):
            rows = slice(start, start := start + len(list(run)))
            tables.append(self._reader(topic).read(payloads[rows], schema_ids[rows]))
        return concatenate(tables)

    def identify(self, record: Record) -> tuple[str, list[Any]]:
        payload = getattr(record, self._part)()
        if not self.uses_registry:
            return self._any_topic.identify(payload)
        (schema_id,) = self._schema_ids(Records.of([record]))
        return self._reader(record.topic()).identify(with_prefix(payload, schema_id))

    def _reader(self, topic: str | None) -> PayloadReader:
        if topic not in self._by_topic:
            self._by_topic[topic] = self._open(f"{topic}-{self._part}")
        return self._by_topic[topic]

    def _schema_ids(self, records: Records) -> Column:
        return _header(records, f"__{self._part}_schema_id")


def few_of(records: Sequence[Record]) -> Sequence[Record]:
    """As many as are worth parsing whole, evenly spread."""
    size = sum(map(len, Records.of(records).values))
    return records[:: 1 + max(len(records) // _FEW_RECORDS, size // _FEW_BYTES)]


def times_of(records: Sequence[Record], table: Table, maker: EventMaker) -> Times:
    """Each row's time or its fault. Without a time of their own, events take their record's."""
    if (times := maker.times(table)) is None:
        times = timestamps(records)
        times = times if table.record_of_row is None else times[table.record_of_row]
    return times if table.record_of_row is None else np.where(table.reasons, NO_TIME, times)


def timestamps(records: Sequence[Record]) -> Times:
    return within_range(Records.of(records).timestamps)


def _payloads(records: Records, part: Part) -> Sequence[bytes | None]:
    payloads = records.keys if part == "key" else records.values
    assert payloads is not None, "the keys were not kept"
    return payloads


def _header(records: Records, name: str) -> Column:
    """The last header of that name in each record, as in Kafka's own clients."""
    assert records.headers is not None, "the headers were not kept"
    if not any(records.headers):
        return [None] * len(records)
    return [dict(headers).get(name) if headers else None for headers in records.headers]
