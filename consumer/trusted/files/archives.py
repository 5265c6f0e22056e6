"""The bytes of a file, unpacked if it is gzip, bz2 or xz."""

import bz2
import lzma
import re
import zlib
from collections.abc import Callable, Iterator
from itertools import chain

from consumer.errors import ServiceError

CHUNK = 1 << 20

_OTHER_KINDS = {
    b"PK\x03\x04": "a zip archive or a workbook; unpack it, or save it as CSV",
    b"\xd0\xcf\x11\xe0": "a workbook; save it as CSV",
    b"\x28\xb5\x2f\xfd": "compressed with zstd; pipe it through zstd -dc",
    b"PAR1\x15": "a Parquet file; export it as CSV or JSON Lines",
    b"Obj\x01": "an Avro container; export it as JSON Lines",
}


class FileError(ServiceError):
    """The file cannot be read as a whole. The message follows the file's name, and quotes no cell."""


class _Gunzip:
    """zlib, with the interface that bz2 and lzma share."""

    def __init__(self) -> None:
        self._zlib = zlib.decompressobj(16 + zlib.MAX_WBITS)
        self.eof, self.needs_input, self.unused_data = False, True, b""

    def decompress(self, data: bytes, max_length: int) -> bytes:
        unpacked = self._zlib.decompress(self._zlib.unconsumed_tail + data, max_length)
        self.eof, self.unused_data = self._zlib.eof, self._zlib.unused_data
        self.needs_input = len(unpacked) < max_length
        return unpacked


_Unpacker = _Gunzip | bz2.BZ2Decompressor | lzma.LZMADecompressor
_ARCHIVES: dict[str, tuple[bytes, Callable[[], _Unpacker]]] = {
    "gzip": (rb"\x1f\x8b", _Gunzip),
    "bz2": (rb"BZh[1-9](1AY&SY|\x17rE8P)", bz2.BZ2Decompressor),
    "xz": (rb"\xfd7zXZ\x00", lambda: lzma.LZMADecompressor(memlimit=1 << 30)),
}


def unpacked(chunks: Iterator[bytes]) -> Iterator[bytes]:
    """What is packed is told by its first bytes, so it needs no name and can come through a pipe."""
    start = next(chunks, b"")
    for kind, (magic, unpacker) in _ARCHIVES.items():
        if re.match(magic, start):
            chunks = _unpack(chain([start], chunks), kind, unpacker)
            start = next(chunks, b"")
            break
    for magic, description in _OTHER_KINDS.items():
        if start.startswith(magic):
            raise FileError(f"it is {description}")
    if start[257:263] in (b"ustar\0", b"ustar "):
        raise FileError("it is a tar archive; pipe it through tar -xO")
    yield start
    yield from chunks


def _unpack(chunks: Iterator[bytes], kind: str, new_unpacker: Callable[[], _Unpacker]) -> Iterator[bytes]:
    """Every stream of the archive. `bz2.open` would take a damaged second one for the end of the file."""
    unpacker = None
    for data in chunks:
        while data or (unpacker and not unpacker.needs_input):
            if not unpacker and not (data := data.lstrip(b"\0")):  # padding between streams
                break
            unpacker = unpacker or new_unpacker()
            try:
                piece, data = unpacker.decompress(data, CHUNK), b""
            except (OSError, zlib.error, lzma.LZMAError):
                raise FileError(f"the {kind} archive is corrupt") from None
            if piece:
                yield piece
            if unpacker.eof:
                data, unpacker = unpacker.unused_data, None
    if unpacker:
        raise FileError(f"the {kind} archive is cut off before its end")
