"""The long history keeps a varied few of the windows that leave the rolling history.

The *separation* of two windows is their distance less the larger of their noises, where a window's noise is
its distance to the next window in time. The windows of a spoofed flood are far from each other, but just
as far from the next, so they are not separated and cannot crowd out the rest.
"""

import numpy as np

from netdensest.history.store import WindowStore
from netdensest.kernels.jit import kernel
from netdensest.kernels.machine import shift_elements

MIN_SEPARATION = 0.15  # total variation distance; windows that are less separated count as the same traffic


class DistinctWindows:
    """The numbers of the windows in the long history, with the separation of every pair."""

    def __init__(self, store: WindowStore, entries: np.ndarray, size: int) -> None:
        """Make room for `size` windows and one more, since one is added before another is dropped."""
        self.numbers: list[int] = []  # oldest first
        self._store, self._noise = store, entries["noise"]
        self._separations = np.empty((size + 1, size + 1), np.float32)  # in the order of `numbers`
        self._last_measured: tuple[int, np.ndarray] | None = None  # a distinct window, with its separations
        # When a window is refused, this becomes the kept window that is most like it.
        self._last_similar: int | None = None

    def is_distinct(self, number: int, next_number: int) -> bool:
        """Return whether a window is separated from all that are kept. If so, it gets its noise.

        A window that does not even resemble the next is refused, because nothing would ever match it.
        """
        similar, distance = self._last_similar, 1.0
        if similar is not None:  # consecutive windows are alike, so this comparison is usually enough
            distance = self._store.distance_between(number, similar)
            if distance - self._noise.item(similar) < MIN_SEPARATION:
                return False
        noise = self._noise[number] = self._store.distance_between(number, next_number)
        if distance - noise < MIN_SEPARATION:
            return False
        separations = self._separations_of(number)
        if separations.min(initial=1) >= MIN_SEPARATION:
            self._last_measured = number, separations
            return True
        self._last_similar = self.numbers[separations.argmin()]
        return False

    def add(self, number: int) -> None:
        measured, self._last_measured, count = self._last_measured, None, len(self.numbers)
        row = measured[1] if measured and measured[0] == number else self._separations_of(number)
        self._separations[count, :count] = self._separations[:count, count] = row
        self.numbers.append(number)

    def pop_most_redundant(self) -> int:
        """Remove and return the window that is least separated from its two nearest; of equals, the oldest."""
        index = _remove_most_redundant(self._separations, len(self.numbers))
        self._last_similar = None
        return self.numbers.pop(index)

    def _separations_of(self, number: int) -> np.ndarray:
        kept, noise = np.array(self.numbers, np.int64), self._noise
        distances = self._store.distances_between(number, kept)
        return distances - np.maximum(noise[kept], noise.item(number))


@kernel
def _remove_most_redundant(separations: np.ndarray, count: int) -> int:
    """Remove the line and the column of the most redundant of the first `count` windows, and return its index."""
    index, lowest = 0, np.float32(np.inf)
    for i in range(count):
        least = second = np.float32(1)
        for j in range(count):
            if separations[i, j] < second and j != i:
                least, second = min(least, separations[i, j]), max(least, separations[i, j])
        if least + second < lowest:
            index, lowest = i, least + second
    for i in range(count):
        shift_elements(separations[i], index + 1, count, -1)
    width = separations.shape[1]
    shift_elements(separations, (index + 1) * width, count * width, -width)
    return index
