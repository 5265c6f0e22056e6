"""Each fast path gives the rows, reasons and line numbers of the careful reader that stands behind it."""

import io
import json
import sys
import threading
from contextlib import ExitStack
from itertools import cycle, islice
from unittest.mock import patch

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from consumer.settings.events import EventSettings
from consumer.settings.files import FileSettings
from consumer.trusted.decoding.formats import backoff, json_structs
from consumer.trusted.files import json_lines, lines, parquet
from consumer.trusted.files.errors import FileError
from consumer.trusted.files.events import FileEvents
from consumer.trusted.files.folders import Part
from consumer.trusted.files.headers import Header
from consumer.trusted.files.spaces import may_be_padded
from consumer.trusted.files.splitting import Splitter
from consumer.trusted.files.text import Text
from tests.support.decoding import NOON, SEED, meaning_of
from tests.support.files import read_file

TIMED = {"key": ("user",), "time": "ts"}
WEIGHED = {"key": ("user",), "weight": "size", "max_weight": 10**6}


def all_that_comes_of(content, events, patches, **settings):
    """Each row's position, time and reason or event, and the remarks; or else the error."""
    file = FileEvents([EventSettings(**events)], FileSettings(**settings), SEED)
    rows, decode = [], file._decode

    def decode_and_keep(batch, suffix):
        decoded = decode(batch, suffix)
        positions = map(batch.position, range(len(decoded.times)))
        rows.extend(zip(positions, decoded.times.tolist(), meaning_of(decoded.views[0]), strict=True))
        return decoded

    with ExitStack() as stack:
        for each in (*patches, patch.object(file, "_decode", decode_and_keep)):
            stack.enter_context(each)
        try:
            list(file.read(io.BytesIO(content), Part("file", len(content))))
        except FileError as error:
            return str(error)
    return rows, [*file.views[0].remarks({}), *file.remarks()]


def in_blocks_of(sizes):
    """So many lines in each, in turn."""

    def blocks_of(pieces, *_):
        all_lines = io.BytesIO(b"".join(pieces).removesuffix(b"\n") + b"\n")
        blocks = (b"".join(islice(all_lines, size)) for size in cycle(sizes))
        return iter(blocks.__next__, b"")

    return patch.object(lines, "blocks_of", blocks_of)


def damaged(texts, insertions):
    return st.builds(
        lambda text, at, more: text[:at] + more + text[at:],
        texts,
        st.integers(0, 45),
        st.sampled_from(insertions),
    )


def rarely(odd, usual):
    return st.integers(0, 4).flatmap(lambda roll: usual if roll else odd)


BLOCK_SIZES = st.lists(st.integers(1, 12), min_size=1, max_size=3)
SPACES = [" ", "  ", "\t", "\x1f", "\x85", "\xa0", "\u2009", "\u3000"]
# The lone surrogate is written as a byte that is not UTF-8.
NOISE = [*SPACES, "\n", "\r", "\r\n", "\n\ufeff", "\0", "\x1a", "\udce9", '"', "'", ",", ";", "é", "’"]
CELLS = rarely(
    st.lists(st.sampled_from(["a", "7", "user", '""', *NOISE]), max_size=4).map("".join),
    st.sampled_from(
        ["ann", "zoë", "007", "42", "1,200.5", "１２", str(NOON), "2024-03-01\u202f12:00", "2024-03-01"]
    ),
)
WRITTEN_CELLS = st.one_of(CELLS, CELLS.map(lambda cell: '"' + cell.replace('"', '""') + '"'))
ROWS = rarely(
    st.lists(WRITTEN_CELLS, max_size=6).map(",".join) | st.just("user,note,ts,size"),
    st.lists(WRITTEN_CELLS, min_size=4, max_size=4).map(",".join),
)


@given(
    st.lists(ROWS, max_size=12),
    BLOCK_SIZES,
    st.sampled_from([TIMED, WEIGHED, {"key": ("note",)}, {"key": ("size",), "where": ("size > 9",)}]),
    st.sampled_from(",;\t"),
    st.sampled_from(["double", "double", "single", "none"]),
)
@example(['a,"b', "c,d,1,2", '",3,4', "e,f,5,6"], [1, 2], WEIGHED, ",", "double")
@example(['a"b,c",1,2', '"a"b,c,1,2', ' "a,b",1,2', '"a""",,1,2', '"",,,'], [9], WEIGHED, ",", "double")
@example(["a,b,2024-03-01 １２:00,1"], [9], TIMED, ",", "double")
def test_tables(rows, sizes, events, delimiter, quotes):
    text = "\n".join(["user,note,ts,size", *[f"ann,,{NOON},1"] * 99, *rows]).replace(",", delimiter)
    content = text.replace('"', "'" if quotes == "single" else '"').encode(errors="surrogateescape")
    splitting = [in_blocks_of(sizes), patch("consumer.trusted.files.tables._LEAST_SHARE_OF_PLAIN", 0)]
    careful = [patch.object(Splitter, "suits", return_value=False)]
    given = {"delimiter": delimiter, "quotes": quotes, "decimal_mark": "point"}
    fast, slow = (all_that_comes_of(content, events, way, **given) for way in (splitting, careful))
    # Of two errors, a smaller batch may meet the other first.
    assert fast == slow or type(fast) is type(slow) is str


def test_ordinary_lines_of_a_table_are_split_whatever_stands_around_them():
    plain = ["a,b,c", '"a","b, ""x""","c"', "a, b , c", "é,,ü", "a,b,", "users,b,c"]
    others = ['a,"b', "a,b", "a,b,c,d", "user,note,ts", ",,", '"a""",b,c', "a,b,c\xa0"]
    block = "".join(f"{other}\n{line}\n" for other in others for line in plain).encode()
    split = Splitter(Header(1, ",", ["user", "note", "ts"]), "double", [2]).split(block)
    assert split.plain.tolist() == [False, True] * len(plain) * len(others)
    assert split.cells[2].take(np.arange(1, 12, 2)).unpack() == ["c", "c", "c", "ü", None, "c"]


@given(st.lists(st.sampled_from([b"a", b"\r", b"\n", b"\x1a", b"\xc3", b"\xa9"]), max_size=9))
@example([b"\r", b"a", b"\xc3", b"a"])
def test_a_text_is_the_same_wherever_its_chunks_end(chunks):
    apart, whole = (Text(iter([b"user\n", *rest]), None) for rest in (chunks, [b"".join(chunks)]))
    assert (apart.start, apart.first_guessed_line) == (whole.start, whole.first_guessed_line)


def test_every_space_that_python_strips_is_seen():
    spaces = filter(str.isspace, map(chr, range(sys.maxunicode)))
    texts = [text.encode() for space in spaces for text in (f"{space}a", f"a{space}")]
    lengths = np.array(list(map(len, texts)))
    assert may_be_padded(
        np.frombuffer(b"".join(texts), np.uint8), lengths.cumsum() - lengths, lengths.cumsum()
    ).all()


@given(st.lists(st.text("é\n", max_size=9), max_size=9), st.integers(1, 20), st.integers(1, 9))
def test_blocks_hold_the_lines_and_cut_only_those_that_are_too_long(pieces, size, longest):
    blocks = lines.blocks_of(map(str.encode, pieces), size, longest)
    found = [len(line) for block in blocks for line in block.decode().split("\n")[:-1]]
    assert [min(length, longest + 1) for length in found] == [
        min(len(line), longest + 1) for line in "".join(pieces).splitlines()
    ]
    assert max(found, default=0) <= longest + 18


VALUES = rarely(
    st.sampled_from(
        [
            *("null", "true", "1.0", "1e999", "NaN", str(2**64), "9" * 5000, '""', r'"\ud800"', r'"\u0061"'),
            *("[1]", '{"id":1}', r'"{\"id\":2}"', "[" * 499 + "]" * 499, "[" * 500 + "]" * 500),
        ]
    ),
    st.sampled_from(['"ann"', '"zoë"', '"42"', "42", str(NOON), '"2024-03-01T12:00:00Z"']),
)
MORE = st.sampled_from(["note", "note", "user", r"us\u0065r", "of.id", "schema", "payload"])
OBJECTS = st.builds(
    '{{"user":{},"ts":{},"of":{{"id":{}}},"{}":{}}}'.format, VALUES, VALUES, VALUES, MORE, VALUES
)
JSON_LINES = rarely(
    damaged(OBJECTS, NOISE)
    | st.sampled_from(["", " ", "{}", "[]", "7"])
    | OBJECTS.map(lambda line: line * 2),
    OBJECTS,
)
ONE = '{"user":1,"ts":1,"of":{"id":1}'


@given(st.lists(JSON_LINES, max_size=9), BLOCK_SIZES, st.sampled_from([TIMED, {"key": ("of.id", "user")}]))
@example([ONE, "}", (ONE + "}") * 2, ONE, ',"a":{}}'], [1, 3, 2], TIMED)
@example([(ONE + "}") * 2, ONE + ',"a":[{}', "{}]}"], [1, 3], TIMED)
@example([ONE + ',"a":' + "[" * 500 + "]" * 500 + "}"], [1], TIMED)
def test_json_lines(rows, sizes, events):
    content = "\n".join([ONE + "}"] * sizes[0] + rows).encode(errors="surrogateescape")
    at_once = [
        in_blocks_of(sizes),
        patch.object(backoff, "BATCHES_TO_SKIP", 0),
        patch.object(json_lines, "_MOST_LINES", 4),
    ]
    careful = [patch.object(lines.Block, "has_padded_lines", return_value=True)]
    events = events | {"time": "ts", "time_format": "ms"}
    fast, slow = (all_that_comes_of(content, events, way, file_format="jsonl") for way in (at_once, careful))
    assert fast == slow


def test_ordinary_json_lines_are_decoded_a_block_at_a_time():
    content = (json.dumps({"user": "zoë", "ts": NOON, "note": [{}] * 200}) + "\r\n\n") * 9
    with in_blocks_of([5]), patch.object(json_structs, "attempt_each", side_effect=AssertionError):
        assert len(read_file(content, TIMED)[0]) == 9


def arrays(values, *types):
    return st.builds(pa.array, st.lists(values | st.none(), min_size=6, max_size=6), st.sampled_from(types))


TEXTS = st.sampled_from(["", " a", "zoë", "42", "042", "\0", str(NOON), "2024-03-01 12:00"])
SUMMER_TIME = st.integers(-2 * 10**6, 2 * 10**6).map(lambda step: 1_729_990_800 * 10**6 + step * 3001)
COLUMNS = st.one_of(
    arrays(TEXTS, pa.string(), pa.large_string(), pa.binary(), pa.dictionary(pa.int8(), pa.string())),
    arrays(TEXTS.map(str.encode) | st.just(b"\xff"), pa.binary()).map(lambda array: array.view(pa.string())),
    arrays(st.integers(0, 127), pa.int8(), pa.uint16(), pa.int32()),
    arrays(st.integers(-(2**63), 2**63 - 1) | st.just(NOON), pa.int64()),
    arrays(st.sampled_from([0, NOON, 2**63, 2**64 - 1]), pa.uint64()),
    arrays(rarely(st.integers(-9, 9), SUMMER_TIME), pa.timestamp("us"), pa.timestamp("us", "Asia/Tokyo")),
    arrays(st.integers(NOON, NOON * 10**6), pa.timestamp("ms", "UTC"), pa.timestamp("ns")),
)


USES = [
    {"key": ("it",)},
    {"key": ("it",), "time": "it"},
    {"weight": "it", "max_weight": 99},
    {"time": "it"},
    {"time": "it", "timezone": "Europe/Paris"},
    {"time": "it", "time_format": "s"},
]


@given(COLUMNS, st.sampled_from(USES), st.integers(2, 6))
@example(pa.array([NOON] * 6, pa.timestamp("ms")), {"time": "it", "timezone": "Europe/Paris"}, 6)
def test_parquet(column, use, rows_in_a_group):
    pq.write_table(pa.table({"user": range(6), "it": column}), out := io.BytesIO(), rows_in_a_group)
    events = {"key": ("user",)} | use
    careful = [
        patch.object(parquet, name, return_value=None) for name in ("packed_values_of", "packed_times_of")
    ]
    assert all_that_comes_of(out.getvalue(), events, []) == all_that_comes_of(out.getvalue(), events, careful)


@pytest.mark.parametrize(
    ("row", "cause"), [('a,"1\nb,2\n', "opens a quote"), ("a,1/2/2024\n", "day and month")]
)
def test_an_error_on_either_thread_ends_both(row, cause):
    threads = set(threading.enumerate())
    content = "user,ts\n" + f"ann,{NOON}\n" * 200 + row + f"ann,{NOON}\n" * 200
    with in_blocks_of([9]), pytest.raises(FileError, match=f"line 202.* {cause}"):
        read_file(content, TIMED, name="file")
    assert set(threading.enumerate()) <= threads
