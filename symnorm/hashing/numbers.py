"""The hash of 64-bit integers: two keyed rounds of the SplitMix64 finaliser."""

from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray
from xxhash import xxh3_64_intdigest

from symnorm.arrays import Hashes, Mask

MAX_UINT64 = 2**64 - 1
_CACHE_SIZED = 1 << 15


def mix(words: Hashes) -> Hashes:
    """Scramble 64-bit words in place, one to one."""
    words ^= words >> 30
    words *= 0xBF58476D1CE4E5B9
    words ^= words >> 27
    words *= 0x94D049BB133111EB
    words ^= words >> 31
    return words


@lru_cache(maxsize=64)
def round_keys(seed: int, purpose: bytes, count: int) -> tuple[int, ...]:
    return tuple(xxh3_64_intdigest(purpose + bytes([index]), seed) for index in range(count))


def hash_integers(keys: NDArray[Any], seed: int) -> Hashes:
    words = keys.astype(np.uint64)
    if not keys.size or keys.min() >= 0:
        return hash_magnitudes(words, None, seed)
    negative = keys < 0
    return hash_magnitudes(np.where(negative, -words, words), negative, seed)


def hash_magnitudes(words: Hashes, negative: Mask | None, seed: int) -> Hashes:
    """Hash, in place, the integers with these magnitudes and signs."""
    first, second, sign = round_keys(seed, b"number", 3)
    for start in range(0, len(words), _CACHE_SIZED):
        piece = words[start : start + _CACHE_SIZED]
        piece ^= first
        mix(piece)
        piece += second
        if negative is not None:
            piece[negative[start : start + _CACHE_SIZED]] ^= sign
        mix(piece)
    return words
