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


def evident_encoding(start: bytes) -> str | None:
    """The encoding that a byte-order mark names, or that the zero bytes of mostly Latin text betray.

    The mark is not consumed by these codecs: it is the first character of the text.
    """
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return encoding
    sample = start[:256]
    zeros = tuple(2 * sample[place::4].count(0) > len(sample[place::4]) for place in range(4))
    return {
        (False, True, True, True): "utf-32-le",
        (True, True, True, False): "utf-32-be",
        (False, True, False, True): "utf-16-le",
        (True, False, True, False): "utf-16-be",
    }.get(zeros)
