"""The records of the state topic: partials and seals, cut into chunks.

A record is MAGIC, a version byte, the XXH3-64 of the rest, and a `Chunk` in MessagePack.
"""

import secrets
from collections.abc import Iterator

import msgspec
import xxhash
from msgspec import Struct

from consumer.errors import ServiceError

MAGIC = b"SNST"
VERSION = 1
CHUNK_BYTES = 512 << 10  # half of a broker's default limit
_HEADER_BYTES = len(MAGIC) + 1 + 8

# The first and last of a stretch of windows.
Span = tuple[int, int]


class Coverage(Struct, frozen=True, tag="partial"):
    """A source partition is through the windows `first` to `last`. Only `last` may hold records.

    Without records there is no data, and this is a mark.
    """

    topic: str
    partition: int
    first: int
    last: int
    # The writer knew that the topic had everything up to this window. If it does not, that was deleted.
    delivered_through: int
    incomplete: Span | None


class SealOf(Struct, frozen=True, tag="seal"):
    window: int


class Chunk(Struct, frozen=True):
    job_id: str
    attempt: int  # two attempts at one partial can differ, and their chunks can interleave
    index: int
    count: int
    subject: Coverage | SealOf
    data: bytes


class Partial(Struct, frozen=True):
    """The data of a `Coverage`."""

    sketches: dict[int, bytes]  # by the index of the group; empty groups are left out
    partition_count: int  # of the topic, as used to place units


_decode = msgspec.msgpack.Decoder(Chunk).decode


def to_records(job_id: str, subject: Coverage | SealOf, data: bytes) -> Iterator[tuple[None, bytes]]:
    attempt, starts = secrets.randbits(63), range(0, len(data) or 1, CHUNK_BYTES)
    for index, start in enumerate(starts):
        chunk = Chunk(job_id, attempt, index, len(starts), subject, data[start : start + CHUNK_BYTES])
        body = msgspec.msgpack.encode(chunk)
        yield None, MAGIC + bytes([VERSION]) + xxhash.xxh3_64_digest(body) + body


def from_record(value: bytes) -> Chunk | None:
    """None if the record is damaged, or not symnorm's."""
    if not value.startswith(MAGIC) or len(value) < _HEADER_BYTES:
        return None
    if (version := value[len(MAGIC)]) > VERSION:
        raise ServiceError(f"the state topic has a record of the format version {version}; upgrade symnorm")
    body = memoryview(value)[_HEADER_BYTES:]
    if xxhash.xxh3_64_digest(body) != value[len(MAGIC) + 1 : _HEADER_BYTES]:
        return None
    try:
        return _decode(body)
    except msgspec.DecodeError:
        return None
