"""How a file of events is read."""

import codecs
from dataclasses import dataclass

from consumer.settings import values
from consumer.settings.declare import setting

_DELIMITERS = {"tab": "\t", "\\t": "\t", "comma": ",", "semicolon": ";", "pipe": "|", "space": " "}


def _encoding(text: str) -> str:
    try:
        b"\0\0\0\0".decode(text.strip())
    except (LookupError, ValueError):
        raise ValueError(f"{text!r} is not an encoding, such as utf-8, cp1252 or shift_jis") from None
    return codecs.lookup(text.strip()).name


def _delimiter(text: str) -> str:
    character = _DELIMITERS.get(text.lower(), text)
    if len(character) != 1 or character in "\r\n\"'":
        raise ValueError(f"{text!r} is not one character that can part cells, or 'tab'")
    return character


@dataclass(frozen=True)
class FileSettings:
    """File."""

    file_format: str = setting(
        "FORMAT",
        "csv, tsv, jsonl, json (an array) or lines.",
        parse=values.one_of("auto", "csv", "tsv", "jsonl", "json", "lines"),
        default="auto",
    )
    encoding: str | None = setting("NAME", "A legacy code page, such as cp1252.", parse=_encoding)
    delimiter: str | None = setting(
        "CHARACTER", "What parts the cells, if not a comma, semicolon, tab or |.", parse=_delimiter
    )
    quotes: str = setting(
        "KIND",
        "What encloses cells: double, single or none.",
        parse=values.one_of("double", "single", "none"),
        default="double",
    )
    columns: tuple[str, ...] = setting("A,B,C", "The columns of a table that has no header.", commas=True)
    decimal_mark: str | None = setting(
        "MARK", "point or comma: how to read a cell like 1,234.", parse=values.one_of("point", "comma")
    )
