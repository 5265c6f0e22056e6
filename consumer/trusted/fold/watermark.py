"""How far a partition has come in event time, judged by timestamps alone."""

import numpy as np
from numpy.typing import NDArray

from consumer.trusted.job import Windows

BLOCK = 512


class Watermark:
    """The highest median of a block of 512 timely records, and never later than the wall clock.

    Up to half of a block may be stamped wrongly without moving it, and it does not depend on how
    the records were batched.
    """

    def __init__(self, windows: Windows, time: int) -> None:
        self._windows = windows
        self.time = time
        self._block = np.empty(BLOCK, np.int64)
        self._filled = 0

    def advance(self, times: NDArray[np.int64], timely: NDArray[np.bool_], now: int) -> None:
        """Move over the `timely` rows in order. Clear `timely` for those that it overtakes on the way."""
        rows = timely.nonzero()[0]
        while len(rows):
            taken, rows = rows[: BLOCK - self._filled], rows[BLOCK - self._filled :]
            self._block[self._filled : self._filled + len(taken)] = times[taken]
            self._filled += len(taken)
            if self._filled == BLOCK and self._finish_block(now):
                late = times[rows] < self._windows.end(self._windows.last_due(self.time))
                timely[rows[late]] = False
                rows = rows[~late]

    def _finish_block(self, now: int) -> bool:
        """Whether a window came due."""
        middle, before = BLOCK // 2 - 1, self.time
        self._block.partition(middle)
        self._filled = 0
        self.time = max(before, min(int(self._block[middle]), now))
        return self._windows.last_due(self.time) > self._windows.last_due(before)
