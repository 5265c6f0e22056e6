"""A text's pieces as lines, and as blocks of whole lines."""

import io
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from consumer.spans import Buffer, LineSpans
from consumer.trusted.decoding.formats.base import LARGEST_PAYLOAD
from consumer.trusted.files.spaces import may_be_padded
from symnorm.arrays import Integers

LineNumbers = Sequence[int] | Integers

# A block is large enough to spread the cost of each call to numpy, and small enough to stay in the
# processor's cache. For that it must be smaller where each line becomes an object.
_LARGE_BLOCK, _SMALL_BLOCK = 2 << 20, 512 << 10


def blocks_of(pieces: Iterable[bytes], usual_size: int, longest: int = LARGEST_PAYLOAD) -> Iterator[bytes]:
    """Each line ends with a line feed. One far above `longest` characters is cut, and stays above it."""
    held: list[bytes | memoryview] = []
    size = unfinished = 0  # the bytes that are held, and the characters of their last line
    for piece in pieces:
        if unfinished > longest:
            piece = piece[piece.find(b"\n") :] if b"\n" in piece else b""
        size += len(piece)
        if not (end := piece.rfind(b"\n") + 1):
            held.append(piece)
            unfinished += len(piece.decode())
            continue
        held.append(memoryview(piece)[:end])
        if size >= usual_size:
            yield b"".join(held)
            held, size = [], len(piece) - end
        held.append(piece[end:])
        unfinished = len(piece[end:].decode())
    if block := b"".join(held) + b"\n" * bool(unfinished):
        yield block


class Block(NamedTuple):
    """Whole lines, and the span of each without its line feed."""

    data: bytes
    first: int  # the number of the first
    starts: Integers
    ends: Integers

    def in_parts_of(self, lines: int) -> Iterator["Block"]:
        for row in range(0, len(self.ends), lines):
            starts, ends = self.starts[row : row + lines], self.ends[row : row + lines]
            data = self.data[starts[0] : ends[-1] + 1]
            yield Block(data, self.first + row, starts - starts[0], ends - starts[0])

    def has_padded_lines(self) -> bool:
        return bool(may_be_padded(np.frombuffer(self.data, np.uint8), self.starts, self.ends).any())

    def filled_spans(self) -> tuple[LineNumbers, LineSpans]:
        """With any spaces around them."""
        rows = np.flatnonzero(self.ends > self.starts)
        return self.first + rows, LineSpans(Buffer.of(self.data), self.starts[rows], self.ends[rows])

    def filled_lines(self) -> tuple[LineNumbers, list[bytes]]:
        """Without the spaces around them. A Python frame for each would cost as much as parsing it."""
        lines, filled = self.data.split(b"\n")[:-1], self.ends > self.starts
        padded = may_be_padded(np.frombuffer(self.data, np.uint8), self.starts, self.ends)
        for row in np.flatnonzero(padded).tolist():
            lines[row] = lines[row].decode().strip().encode()
            filled[row] = bool(lines[row])
        return self.first + np.flatnonzero(filled), lines if filled.all() else list(filter(None, lines))


def numbered_blocks(
    pieces: Iterable[bytes], longest: int = LARGEST_PAYLOAD, usual_size: int = _SMALL_BLOCK
) -> Iterator[Block]:
    first = 1
    for data in blocks_of(pieces, usual_size, longest):
        ends = np.flatnonzero(np.frombuffer(data, np.uint8) == ord("\n"))
        yield Block(data, first, np.append(0, ends[:-1] + 1), ends)
        first += len(ends)


def lines_of(pieces: Iterable[bytes]) -> Iterator[str]:
    """Without their ends."""
    for block in blocks_of(pieces, _SMALL_BLOCK):
        yield from block[:-1].decode().split("\n")


class Lines:
    """Lines with their ends, to be taken one by one or a block at a time."""

    def __init__(self, pieces: Iterable[bytes]) -> None:
        self._blocks = blocks_of(pieces, _LARGE_BLOCK)
        self._block = io.BytesIO()

    def __iter__(self) -> Iterator[bytes]:
        while True:
            yield from iter(self._block.readline, b"")
            if not (block := next(self._blocks, b"")):
                return
            self._block = io.BytesIO(block)

    def rest_of_block(self) -> bytes:
        """Empty at the end of the text."""
        return self._block.read() or next(self._blocks, b"")

    def put_back(self, lines: bytes) -> None:
        self._block = io.BytesIO(lines + self._block.read())
