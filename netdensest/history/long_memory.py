"""Which of the windows that leave the rolling history are worth keeping.

The aim is variety. Two windows are *separated* by their distance less the noise of either, where a
window's noise is its distance to its closer neighbour in time. So the windows of a spoofed flood, far
from each other but just as far from their neighbours, count as one scene and cannot crowd out the rest.
"""

import numpy as np

from netdensest.history.store import Store

LEAST_SEPARATION = 0.15


class LongMemory:
    def __init__(self, store: Store, entries: np.ndarray) -> None:
        self.numbers: list[int] = []
        self._store, self._noise = store, entries["noise"]
        self._separations = np.empty((0, 0))

    def is_distinct(self, number: int) -> bool:
        """A window that resembles nothing, not even its neighbours, could never be found again."""
        if 1 - self._noise.item(number) < LEAST_SEPARATION:
            return False
        return min(self._separations_of(number).tolist(), default=1) >= LEAST_SEPARATION

    def add(self, number: int) -> None:
        row = self._separations_of(number)
        self._separations = np.pad(self._separations, (0, 1), constant_values=np.inf)
        self._separations[-1, :-1] = self._separations[:-1, -1] = row
        self.numbers.append(number)

    def pop_dullest(self) -> int:
        """Remove the window that is closest to its two nearest; of equals, the oldest."""
        place = int(np.sort(self._separations.clip(max=1), axis=1)[:, :2].sum(axis=1).argmin())
        self._separations = np.delete(np.delete(self._separations, place, 0), place, 1)
        return self.numbers.pop(place)

    def _separations_of(self, number: int) -> np.ndarray:
        kept, noise = np.array(self.numbers, np.int64), self._noise
        distances = self._store.separations(number, kept)
        return distances - np.maximum(noise[kept], noise.item(number))
