"""What privacy needs of decoding: a row depends on its own record, and its time on its time field."""

from random import Random

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from consumer.settings.fields import parse_field
from consumer.trusted.decoding.columns import missing, plain
from consumer.trusted.decoding.formats.json import JsonFormat
from tests.support.decoding import NAMES, NOON, ODD_VALUES, any_object, any_payload, decoder, record, rows_of

SETTINGS = [
    {"key": "user"},
    {"key": ("a.b", "user"), "time": "ts", "timezone": "Europe/Paris", "where": ("b != 1",)},
    {"key": "a[0]", "time": "ts", "time_format": "s", "group_by": "b", "groups": ("1", "x")},
    {"key": "user", "weight": "a", "max_weight": 9, "where": ("ts exists", "a > -1", "b != x")},
    {"key": "@value", "unit": "user", "max_events_per_unit": 2, "unit_partitioner": "murmur2"},
]

DECODERS = [decoder(**chosen) for chosen in SETTINGS]


@pytest.mark.parametrize("chosen", SETTINGS, ids=range(len(SETTINGS)))
def test_a_record_has_the_same_row_alone_and_in_any_batch(chosen):
    random, alone, together = Random(1), decoder(**chosen), decoder(**chosen)
    records = [record(any_payload(random)) for _ in range(400)]
    rows = [rows_of(alone.decode([one]))[0] for one in records]
    assert 20 < sum(row[1] is not None for row in rows) < 390
    for size in [2, 3, 5] * 30 + [400]:
        picked = random.sample(range(len(records)), size)
        events = together.decode([records[row] for row in picked])
        assert rows_of(events) == [rows[row] for row in picked]
        assert sum(events.skipped.values()) == (~events.counted).sum()


@pytest.mark.parametrize("chosen", SETTINGS, ids=range(len(SETTINGS)))
def test_the_other_fields_never_change_the_time(chosen):
    random = Random(2)
    records = [record(any_object(random, ts=b'"2024-03-01T12:00:00Z"')) for _ in range(1000)]
    assert set(decoder(**chosen).decode(records).times.tolist()) == {NOON}


@pytest.mark.parametrize("odd", ODD_VALUES, ids=range(len(ODD_VALUES)))
def test_a_time_survives_an_odd_key_beside_it(odd):
    for key, time, layout in [("[0]", "[1]", b"[%s,%d]"), ("a.k", "a.t", b'{"a":{"k":%s,"t":%d}}')]:
        assert decoder(key, time=time).decode([record(layout % (odd, NOON + 1))]).times.tolist() == [NOON + 1]


def test_the_quick_and_the_careful_pass_agree():
    random = Random(3)
    payloads = [any_payload(random) or b"" for _ in range(3000)]
    reader = JsonFormat([parse_field(text) for text in ("user", "a.b", "a[0]", "b.user", "payload")])
    quick, careful = reader.read(payloads), reader.read_with_care(payloads)
    assert quick.reasons.tolist() == careful.reasons.tolist()
    for field, column in quick.columns.items():
        assert plain(column) == plain(careful.columns[field])
        assert missing(column).tolist() == missing(careful.columns[field]).tolist()


@pytest.mark.parametrize(
    "names", ["user", "0", "payload", "user ts a", "a.b", "a.b a.user ts", "payload.user"]
)
def test_the_shortcut_agrees_with_the_careful_pass(names, monkeypatch):
    monkeypatch.setattr("consumer.trusted.decoding.formats.backoff.BATCHES_TO_SKIP", 0)
    random, taken = Random(4), 0
    reader = JsonFormat(list(map(parse_field, names.split())))
    for number in range(2000):
        inner = {name: any_object(random, 1) for name in ("a", "payload") if "." in names and number % 2}
        payload = any_object(random, **inner) if inner else any_payload(random) or b""
        if found := reader._shortcut.read([payload]):
            table, careful = found[0], reader.read_with_care([payload])
            assert (repr(table.columns), table.reasons) == (repr(careful.columns), careful.reasons)
            taken += 1
    assert taken >= 50


def test_the_shortcut_hands_on_the_few_records_that_it_cannot_read():
    payloads = [b"{", *(b'{"a":{"b":%d}}' % n for n in range(200)), b'{"a.b":"flat"}', b"{}"]
    reader = JsonFormat([field := parse_field("a.b")])
    assert reader._shortcut.read(payloads)[1] == [0, 201, 202]
    table = reader.read(payloads)
    assert table.columns[field] == [None, *range(200), "flat", None]
    assert table.reasons_of([field]).nonzero()[0].tolist() == [0]


@settings(max_examples=50)
@given(st.binary(max_size=30), st.text(max_size=30))
def test_no_bytes_or_text_crash_a_decoder(junk, text):
    fields = dict.fromkeys(NAMES, text)
    records = [record(junk), record(b'{"ts":"%s"}' % junk), record(fields), record(fields | {"ts": NOON})]
    for each in DECODERS:
        assert len(each.decode(records).times) == len(records)
