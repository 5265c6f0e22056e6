"""Keys to seeded 64-bit hashes.

`42`, `"42"` and `b"42"` are one key. An integer whose magnitude fits 64 bits is mixed as a number,
whichever way it was written, so that integer arrays never become text. All else goes through XXH3.
"""

from collections.abc import Iterable, Sequence
from decimal import Decimal
from functools import lru_cache
from itertools import compress, repeat
from typing import Any

import numpy as np
from numpy.typing import NDArray
from xxhash import xxh3_64_intdigest

from symnorm.arrays import Hashes, Integers, Mask
from symnorm.errors import SymnormError

Key = str | bytes | int
Keys = Iterable[Key] | NDArray[Any]

MAX_UINT64 = 2**64 - 1
_MAX_DIGITS = len(str(MAX_UINT64))
_CACHE_SIZED = 1 << 15
_ZERO, _MINUS = b"0-"


def hash_keys(keys: Keys, seed: int) -> Hashes:
    """One hash for each key, in order. Refuses anything but str, bytes and int."""
    if isinstance(keys, str | bytes | bytearray):
        raise SymnormError("keys must be a collection of keys: put a single key in a list")
    if isinstance(keys, np.ndarray):
        if keys.ndim != 1:
            raise SymnormError(f"an array of keys must have one dimension, not {keys.ndim}")
        if keys.dtype.kind in "iu":
            return _hash_integer_array(keys, seed)
        if keys.dtype.kind not in "OSUT" and keys.size:
            raise SymnormError(f"a key must be a str, bytes or an int, not {keys.dtype}")
    listed: list[Any] = keys if isinstance(keys, list) else _listed(keys)
    if not listed:
        return np.empty(0, np.uint64)
    try:
        if type(listed[0]) is str:
            return _hash_texts(list(map(str.encode, listed)), seed)
        kinds = set(map(type, listed))
        if kinds == {bytes}:
            return _hash_texts(listed, seed)
        if kinds == {int}:
            return _hash_integer_array(np.fromiter(listed, np.int64, len(listed)), seed)
    except (TypeError, UnicodeEncodeError, OverflowError):
        pass  # Mixed types, a lone surrogate or a huge integer: spell each key out.
    return _hash_texts(list(map(_spelling, listed)), seed)


def mix(words: Hashes) -> Hashes:
    """Scramble 64-bit words in place, one to one, with the SplitMix64 finaliser."""
    words ^= words >> 30
    words *= 0xBF58476D1CE4E5B9
    words ^= words >> 27
    words *= 0x94D049BB133111EB
    words ^= words >> 31
    return words


def _listed(keys: Keys) -> list[Any]:
    if not isinstance(keys, Iterable):
        raise SymnormError("keys must be a collection of keys: put a single key in a list")
    return list(keys.tolist() if isinstance(keys, np.ndarray) else keys)


def _spelling(key: object) -> bytes:
    if isinstance(key, str):
        return key.encode("utf-8", "surrogatepass")
    if isinstance(key, bytes | bytearray):
        return bytes(key)
    if isinstance(key, int | np.integer) and not isinstance(key, bool):
        number = int(key)
        # Python refuses to print an int of thousands of digits; Decimal does not.
        return b"%d" % number if number.bit_length() < 2000 else str(Decimal(number)).encode()
    raise SymnormError(f"a key must be a str, bytes or an int, not {type(key).__name__}")


@lru_cache(maxsize=16)
def _round_keys(seed: int) -> tuple[int, ...]:
    return tuple(xxh3_64_intdigest(purpose, seed) for purpose in (b"first", b"second", b"negative"))


def _hash_integer_array(keys: NDArray[Any], seed: int) -> Hashes:
    words = keys.astype(np.uint64)
    if not keys.size or keys.min() >= 0:
        return _hash_magnitudes(words, None, seed)
    negative = keys < 0
    return _hash_magnitudes(np.where(negative, -words, words), negative, seed)


def _hash_magnitudes(words: Hashes, negative: Mask | None, seed: int) -> Hashes:
    first, second, sign = _round_keys(seed)
    for start in range(0, len(words), _CACHE_SIZED):
        piece = words[start : start + _CACHE_SIZED]
        piece ^= first
        mix(piece)
        piece += second
        if negative is not None:
            piece[negative[start : start + _CACHE_SIZED]] ^= sign
        mix(piece)
    return words


def _hash_texts(texts: Sequence[bytes], seed: int) -> Hashes:
    rows, magnitudes, negative = _find_integers(texts)
    if not len(rows):
        return np.fromiter(map(xxh3_64_intdigest, texts, repeat(seed)), np.uint64, len(texts))
    hashes = np.empty(len(texts), np.uint64)
    hashes[rows] = _hash_magnitudes(magnitudes, negative, seed)
    if len(rows) < len(texts):
        is_text = np.ones(len(texts), np.bool_)
        is_text[rows] = False
        others = compress(texts, is_text.tolist())
        hashes[is_text] = np.fromiter(map(xxh3_64_intdigest, others, repeat(seed)), np.uint64)
    return hashes


def _find_integers(texts: Sequence[bytes]) -> tuple[Integers, Hashes, Mask]:
    """The rows that are an integer as Python prints it, within 64 bits; their magnitudes and signs."""
    letters = np.frombuffer(b"\0".join(texts) + b"\0", np.uint8)
    ends = np.flatnonzero(letters == 0)
    if len(ends) != len(texts):  # Some key holds the separator.
        ends = np.cumsum(np.fromiter(map(len, texts), np.int64, len(texts)) + 1) - 1
    starts = np.concatenate(([0], ends[:-1] + 1))
    negative = letters[starts] == _MINUS
    starts += negative
    lengths = ends - starts
    leading = letters[starts] - _ZERO
    is_zero = (leading == 0) & (lengths == 1) & ~negative
    rows = np.flatnonzero(((leading >= 1) & (leading <= 9) & (lengths <= _MAX_DIGITS)) | is_zero)

    starts, ends = starts[rows], ends[rows]
    magnitudes, valid = np.zeros(len(rows), np.uint64), np.ones(len(rows), np.bool_)
    for place in range(int(lengths[rows].max(initial=0)), 0, -1):
        positions = ends - place
        digits = (letters.take(positions, mode="clip") - _ZERO) * (positions >= starts)
        valid &= digits <= 9
        if place == 1:
            valid &= magnitudes <= (MAX_UINT64 - digits.astype(np.uint64)) // 10
        magnitudes *= 10
        magnitudes += digits
    rows = rows[valid]
    return rows, magnitudes[valid], negative[rows]
