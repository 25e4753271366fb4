"""The long history keeps a varied few of the windows that leave the rolling history.

The *separation* of two windows is their distance less the larger of their noises, where a window's noise is
its distance to its closer neighbour in time. The windows of a spoofed flood are far from each other, but just
as far from their neighbours, so they are not separated and cannot crowd out the rest.
"""

import numpy as np

from netdensest.history.store import WindowStore

MIN_SEPARATION = 0.15  # total variation distance; windows that are less separated count as the same traffic


class DistinctWindows:
    """The numbers of the windows in the long history, with the separation of every pair."""

    def __init__(self, store: WindowStore, entries: np.ndarray) -> None:
        self.numbers: list[int] = []
        self._store, self._noise = store, entries["noise"]
        self._separations = np.empty((0, 0))
        # When a window is refused, this becomes the kept window that is most like it.
        self._last_similar: int | None = None

    def is_distinct(self, number: int) -> bool:
        """Return whether a window is separated from all that are kept.

        A window that does not even resemble its neighbours is refused, because nothing would ever match it.
        """
        noise, similar = self._noise.item(number), self._last_similar
        if 1 - noise < MIN_SEPARATION:
            return False
        if similar is not None:  # consecutive windows are alike, so this comparison is usually enough
            distance = self._store.distance_between(number, similar)
            if distance - max(noise, self._noise.item(similar)) < MIN_SEPARATION:
                return False
        separations = self._separations_of(number)
        if separations.min(initial=1) >= MIN_SEPARATION:
            return True
        self._last_similar = self.numbers[separations.argmin()]
        return False

    def add(self, number: int) -> None:
        row = self._separations_of(number)
        self._separations = np.pad(self._separations, (0, 1), constant_values=np.inf)
        self._separations[-1, :-1] = self._separations[:-1, -1] = row
        self.numbers.append(number)

    def pop_most_redundant(self) -> int:
        """Remove and return the window that is least separated from its two nearest; of equals, the oldest."""
        index = int(np.sort(self._separations.clip(max=1), axis=1)[:, :2].sum(axis=1).argmin())
        self._separations = np.delete(np.delete(self._separations, index, 0), index, 1)
        self._last_similar = None
        return self.numbers.pop(index)

    def _separations_of(self, number: int) -> np.ndarray:
        kept, noise = np.array(self.numbers, np.int64), self._noise
        distances = self._store.distances_between(number, kept)
        return distances - np.maximum(noise[kept], noise.item(number))
