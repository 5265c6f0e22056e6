"""Where a table's header is, what parts its cells, and which column each field means."""

import csv
import re
import unicodedata
from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

from consumer.settings.fields import Field
from consumer.settings.files import FileSettings
from consumer.trusted.decoding.census import list_names, looks_like_name
from consumer.trusted.files.archives import FileError

LINES_SEARCHED = 100
_DELIMITERS = ",;\t|"
_QUOTES = {"double": '"', "single": "'", "none": None}


class Header(NamedTuple):
    line: int  # 0 if the file has none
    delimiter: str
    names: list[str]


def cells_of(lines: Iterable[str], delimiter: str, quotes: str, strict: bool = False) -> Any:
    """A `csv.reader`."""
    quote = _QUOTES[quotes]
    quoting: Any = csv.QUOTE_MINIMAL if quote else csv.QUOTE_NONE
    return csv.reader(
        lines, delimiter=delimiter, quotechar=quote, quoting=quoting, skipinitialspace=True, strict=strict
    )


def find_header(lines: Sequence[str], fields: Collection[Field], settings: FileSettings) -> Header:
    """The first of `lines` that names every field and is as wide as the rows below it."""
    delimiters = settings.delimiter or ("\t" if settings.file_format == "tsv" else _DELIMITERS)
    readings = [list(_filled_rows(lines, delimiter, settings.quotes)) for delimiter in delimiters]
    if settings.columns:
        fitting = [sum(len(row.names) == len(settings.columns) for row in rows) for rows in readings]
        return Header(0, delimiters[fitting.index(max(fitting))], list(settings.columns))
    candidates = [
        (len(row.names) < _usual_width(rows[number:]), row.line, -len(row.names), order, row)
        for order, rows in enumerate(readings)
        for number, row in enumerate(rows)
        if all(_columns_named(field, row.names) for field in fields)
    ]
    if candidates:
        return min(candidates)[-1]
    rows = max(readings, key=_usual_width)
    if not rows:
        raise FileError("it holds no rows")
    width = _usual_width(rows)
    return next((row for row in rows if 2 * sum(map(bool, row.names)) > width), rows[0])


def column_of(field: Field, header: Header) -> int:
    found = _columns_named(field, header.names)
    if len(found) == 1:
        return found[0]
    if found:
        raise FileError(f"the header has {len(found)} columns named {field.text!r}; rename all but one")
    names = [name for name in header.names if name]
    # A line with a cell that does not start as names do is a row of data, and is not quoted.
    if not header.line or all(re.match(r"[^\d+-][^@]*$", name) for name in names):
        listed = list_names(filter(looks_like_name, names), field.text)
        raise FileError(f"it has no column {field.text!r}; its columns are: {listed}")
    raise FileError(f"it has no column {field.text!r}; if it has no header, name its columns with --columns")


def _filled_rows(lines: Sequence[str], delimiter: str, quotes: str) -> Iterator[Header]:
    """Each line is read on its own, so that a quote in a title cannot swallow the header."""
    for number, line in enumerate(lines, start=1):
        cells = [cell.strip() for cell in next(cells_of([line], delimiter, quotes), [])]
        if any(cells):
            yield Header(number, delimiter, cells)


def _usual_width(rows: Sequence[Header]) -> int:
    """The commonest number of cells, up to a row's last that is not empty."""
    widths = Counter(max(n for n, cell in enumerate(row.names, start=1) if cell) for row in rows)
    return max(widths, key=lambda width: (widths[width], width), default=0)


def _columns_named(field: Field, names: Sequence[str]) -> list[int]:
    """By its exact name, or else whatever the letter case, spaces and punctuation."""
    wanted = str(field.path[0]) if len(field.path) == 1 else field.text
    for simplified in (str, _caseless, _letters_only):
        if found := [n for n, name in enumerate(names) if simplified(name) == simplified(wanted) != ""]:
            return found
    return []


def _caseless(name: str) -> str:
    return unicodedata.normalize("NFKC", name).casefold()


def _letters_only(name: str) -> str:
    return re.sub(r"[\W_]", "", _caseless(name))
