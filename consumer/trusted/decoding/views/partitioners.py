"""The hashes by which Kafka's producers choose a key's partition."""

import zlib
from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import NDArray

from consumer.spans import Spans

# The hashes take one step of numpy for each byte of the longest unit.
LONGEST_PLACED_UNIT = 1024

_MURMUR_SEED = 0x9747B28C
_MURMUR_FACTOR = np.uint32(0x5BD1E995)


def place(keys: Sequence[bytes], partitioner: str) -> NDArray[np.int64]:
    """Each key's non-negative hash, as a producer computes it."""
    if partitioner == "crc32":
        return np.fromiter(map(zlib.crc32, keys), np.int64, len(keys))
    return _by_length(Spans.of(keys), _murmur2 if partitioner == "murmur2" else _fnv1a)


def _by_length(keys: Spans, hash_rows: Callable[[NDArray[np.uint8]], NDArray[np.int64]]) -> NDArray[np.int64]:
    """Hash the keys of each length together, as the rows of one matrix."""
    starts, lengths, joined = keys.starts, keys.lengths, np.frombuffer(keys.buffer.data, np.uint8)
    hashes = np.empty(len(keys), np.int64)
    for length in np.flatnonzero(np.bincount(lengths)):
        rows = np.flatnonzero(lengths == length)
        hashes[rows] = hash_rows(np.lib.stride_tricks.sliding_window_view(joined, int(length))[starts[rows]])
    return hashes


def _murmur2(keys: NDArray[np.uint8]) -> NDArray[np.int64]:
    count, length = keys.shape
    padded = np.zeros((count, length // 4 * 4 + 4), np.uint8)
    padded[:, :length] = keys
    *words, tail = padded.view("<u4").T
    state = np.full(count, _MURMUR_SEED ^ length, np.uint32)
    for word in words:
        mixed = word * _MURMUR_FACTOR
        state = (state * _MURMUR_FACTOR) ^ ((mixed ^ (mixed >> 24)) * _MURMUR_FACTOR)
    if length % 4:
        state = (state ^ tail) * _MURMUR_FACTOR
    state = (state ^ (state >> 13)) * _MURMUR_FACTOR
    return (state ^ (state >> 15)).astype(np.int64) & 0x7FFFFFFF


def _fnv1a(keys: NDArray[np.uint8]) -> NDArray[np.int64]:
    state = np.full(len(keys), 0x811C9DC5, np.uint32)
    for byte in keys.T:
        state = (state ^ byte) * np.uint32(0x01000193)
    return np.abs(state.view(np.int32).astype(np.int64))
