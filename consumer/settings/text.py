"""The encoding of a file that someone saved."""

import codecs

# UTF-32's little-endian mark starts with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
)
# Where each has zero bytes, in four bytes of Latin text.
_ZEROS = {".000": "utf-32-le", "000.": "utf-32-be", ".0.0": "utf-16-le", "0.0.": "utf-16-be"}


def evident_encoding(start: bytes) -> str | None:
    """The encoding that a byte-order mark names, or that the zero bytes of mostly Latin text betray.

    The mark is not consumed by these codecs: it is the first character of the text.
    """
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return encoding
    sample = start[:256]
    columns = (sample[place::4] for place in range(4))
    return _ZEROS.get("".join("0" if 2 * column.count(0) > len(column) else "." for column in columns))
