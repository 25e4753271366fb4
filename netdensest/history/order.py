"""Keeps the history's windows in the order of time, so that any range of time is a slice."""

from bisect import bisect_left, bisect_right

import numpy as np


class WindowOrder:
    """Window numbers with the clock of each.

    Kernels need the numbers as an array, newest first, so that is kept too. It lies in a buffer that fills from
    its end: a new window goes before the others, and the windows that leave are old ones, so neither moves many.
    """

    def __init__(self, capacity: int) -> None:
        self._numbers: list[int] = []  # oldest first, as are the clocks
        self._clocks: list[int] = []
        self._buffer, self._end = np.zeros(2 * capacity, np.int64), 2 * capacity

    def __len__(self) -> int:
        return len(self._numbers)

    def add(self, number: int, clock: int) -> None:
        """Add a window that is newer than all the others."""
        count = len(self._numbers)
        if count == self._end:
            self._end = len(self._buffer)
            self._buffer[self._end - count :] = self._buffer[:count]
        self._buffer[self._end - count - 1] = number
        self._numbers.append(number)
        self._clocks.append(clock)

    def remove(self, number: int) -> None:
        older = self._numbers.index(number)
        del self._numbers[older], self._clocks[older]
        self._end = end = self._end - 1
        if older:
            self._buffer[end - older : end] = self._buffer[end - older + 1 : end + 1]

    def until(self, clock: int) -> np.ndarray:
        """Return the windows up to this time, newest first. The result is valid until the next change."""
        return self._buffer[self._end - bisect_right(self._clocks, clock) : self._end]

    def between(self, since: int, until: int) -> list[int]:
        """Return the windows in this inclusive range of time, oldest first."""
        return self._numbers[bisect_left(self._clocks, since) : bisect_right(self._clocks, until)]
