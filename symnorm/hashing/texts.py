"""The hash of text keys.

A call to XXH3 from Python costs more than all the rest of an event, so short keys are laid end to end
and hashed by numpy, eight bytes at a time. Long keys go to XXH3.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from xxhash import xxh3_64_intdigest

from symnorm.arrays import Hashes, Integers, Mask
from symnorm.hashing.numbers import MAX_UINT64, hash_magnitudes, mix, round_keys

_MOST_WORDS = 8
_LONGEST_SHORT = 8 * _MOST_WORDS
_PADDING = bytes(_LONGEST_SHORT)
_MOST_DIGITS = len(str(MAX_UINT64))
_ZERO, _MINUS = b"0-"
_EACH_BYTE = 0x0101010101010101
_LAST_BYTES = np.array([MAX_UINT64 << 8 * (8 - count) & MAX_UINT64 for count in range(9)], np.uint64)


class Texts(NamedTuple):
    """Key i is `data[ends[i] - lengths[i] : ends[i]]`. Padding lets a read start before the first key."""

    data: bytes
    ends: Integers
    lengths: Integers

    @classmethod
    def of_strings(cls, keys: list[str]) -> "Texts":
        texts = cls._split("\0".join(keys).encode("utf-8", "surrogatepass"))
        if len(texts.ends) == len(keys):
            return texts
        return cls.of_bytes([key.encode("utf-8", "surrogatepass") for key in keys])

    @classmethod
    def of_bytes(cls, keys: list[bytes]) -> "Texts":
        texts = cls._split(b"\0".join(keys))
        if len(texts.ends) == len(keys):
            return texts
        lengths = np.fromiter(map(len, keys), np.int64, len(keys))  # Some key holds the separator.
        return cls(texts.data, (lengths + 1).cumsum() + len(_PADDING) - 1, lengths)

    @classmethod
    def within(cls, data: bytes, ends: Integers, lengths: Integers) -> "Texts":
        """Spans of any buffer, in any order."""
        return cls(b"".join((_PADDING, data, b"\0")), ends + len(_PADDING), lengths)

    @classmethod
    def _split(cls, joined: bytes) -> "Texts":
        data = b"".join((_PADDING, joined, b"\0"))
        separators = (np.frombuffer(data, np.uint8) == 0).nonzero()[0][len(_PADDING) - 1 :]
        return cls(data, separators[1:], separators[1:] - separators[:-1] - 1)

    def select(self, rows: Integers) -> "Texts":
        return self if len(rows) == len(self.ends) else Texts(self.data, self.ends[rows], self.lengths[rows])

    def word(self, index: int, flip: int = 0) -> Hashes:
        """Each key's `index`th eight bytes from its end, each XOR `flip`; zero where the key has no byte."""
        at_every_offset = np.ndarray(len(self.data) - 7, "<u8", self.data, strides=(1,))
        words: Hashes = at_every_offset[self.ends - 8 * (index + 1)]
        if flip:
            words ^= flip * _EACH_BYTE
        words &= _LAST_BYTES.take(self.lengths - 8 * index, mode="clip")
        return words

    def letters(self) -> NDArray[np.uint8] | None:
        """The keys' bytes end to end, if all keys are short."""
        if (width := int(self.lengths.max(initial=1))) > _LONGEST_SHORT:
            return None
        at_every_offset = np.ndarray(len(self.data) - width + 1, f"V{width}", self.data, strides=(1,))
        matrix = at_every_offset[self.ends - width].view(np.uint8).reshape(-1, width)
        letters: NDArray[np.uint8] = matrix[np.arange(width, 0, -1) <= self.lengths[:, None]]
        return letters


def hash_texts(texts: Texts, seed: int) -> Hashes:
    hashes = np.empty(len(texts.ends), np.uint64)
    is_short = texts.lengths <= _LONGEST_SHORT
    if not is_short.all():
        hashes[~is_short] = _hash_long(texts.select((~is_short).nonzero()[0]), seed)
    rows, magnitudes, negative = _find_integers(texts)
    if len(rows):
        hashes[rows] = hash_magnitudes(magnitudes, negative, seed)
        is_short[rows] = False
    if len(rows := is_short.nonzero()[0]):
        hashes[rows] = _hash_short(texts.select(rows), seed)
    return hashes


def _hash_short(texts: Texts, seed: int) -> Hashes:
    """Add up a keyed mix of each word, then mix again with the length."""
    length_key, *word_keys = round_keys(seed, b"text", 1 + _MOST_WORDS)
    used = (int(texts.lengths.max()) + 7) // 8
    hashes = texts.lengths.astype(np.uint64) * (length_key | 1)
    # The words that no key has are zero in all of them, and are mixed once for all.
    hashes += mix(np.array(word_keys[used:], np.uint64)).sum()
    for index in range(used):
        words = texts.word(index)
        words ^= word_keys[index]
        hashes += mix(words)
    return mix(hashes)


def _hash_long(texts: Texts, seed: int) -> list[int]:
    data, starts = texts.data, texts.ends - texts.lengths
    spans = zip(starts.tolist(), texts.ends.tolist(), strict=True)
    return [xxh3_64_intdigest(data[start:end], seed) for start, end in spans]


def _find_integers(texts: Texts) -> tuple[Integers, Hashes, Mask]:
    """The rows that are an integer as Python prints it, within 64 bits; their magnitudes and signs."""
    letters = np.frombuffer(texts.data, np.uint8)
    leading = letters.take(texts.ends - texts.lengths)
    negative = leading == _MINUS
    if negative.any():
        texts = texts._replace(lengths=texts.lengths - negative)
        leading = letters.take(texts.ends - texts.lengths)
    is_zero = (leading == _ZERO) & (texts.lengths == 1) & ~negative
    could_be = (leading - (_ZERO + 1) < 9) & (texts.lengths > 0) & (texts.lengths <= _MOST_DIGITS)
    rows = (could_be | is_zero).nonzero()[0]

    magnitudes, index = np.zeros(len(rows), np.uint64), 0
    while len(rows) and (candidates := texts.select(rows)).lengths.max() > 8 * index:
        digits = candidates.word(index, flip=_ZERO)
        # Adding 118 sets the top bit of each byte that is above 9.
        valid = ((digits + 118 * _EACH_BYTE) | digits) & (128 * _EACH_BYTE) == 0
        if not valid.all():
            rows, magnitudes, digits = rows[valid], magnitudes[valid], digits[valid]
        value, place = _decimal_value(digits), 10 ** (8 * index)
        if index == 2:
            fits = value <= (MAX_UINT64 - magnitudes) // place
            rows, magnitudes, value = rows[fits], magnitudes[fits], value[fits]
        magnitudes += value * place
        index += 1
    return rows, magnitudes, negative[rows]


def _decimal_value(digits: Hashes) -> Hashes:
    """Of eight digits, one a byte, in place: join them into pairs, then fours, then one number."""
    for width, kept in ((1, 0x00FF00FF00FF00FF), (2, 0x0000FFFF0000FFFF), (4, 0xFFFFFFFF)):
        later = digits >> 8 * width
        digits *= 10**width
        digits += later
        digits &= kept
    return digits
