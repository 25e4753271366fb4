"""The most that each busy source has lately sent in a normal block."""

from dataclasses import dataclass, field

import numpy as np

from netdensest.kernels.jit import kernel
from netdensest.kernels.machine import move
from netdensest.kernels.ordered import bisect, place_for
from netdensest.windows.counts import SourceCounts, largest

BUSY, MOST = 128, 2048  # sources: in a block, and after a fading
NOWHERE = np.empty(0)


@dataclass
class Ceilings:
    keys: np.ndarray = field(default_factory=lambda: np.zeros(BUSY, np.uint64))  # the first `size` ascend
    heights: np.ndarray = field(default_factory=lambda: np.zeros(BUSY))
    size: int = 0
    small: float = 0.0  # that of all the sources that are not busy

    def learn(self, sources: SourceCounts) -> int:
        """Returns the largest count."""
        keys, counts, self.small, guess = sources.keys, sources.counts, 0.0, int(self.small / 2)
        if len(keys) > BUSY:
            busy = (counts > max(guess, 1)).nonzero()[0]  # as a rule, few more than are wanted
            if len(busy) >= BUSY:
                busy = busy[counts[busy].argpartition(len(busy) - BUSY)[: -BUSY - 1 : -1]]
            else:
                busy = largest(counts, BUSY)
            keys, counts, self.small = keys[busy], counts[busy], float(counts[busy[-1]])
        if self.size + len(keys) > len(self.keys):
            room = self.size * 3 // 2 + BUSY
            self.keys, self.heights = np.resize(self.keys, room), np.resize(self.heights, room)
        self.size, most = _raise(self.keys, self.heights, self.size, keys, counts)
        return most

    def fade(self, factor: float) -> None:
        if self.size > MOST:
            kept = np.sort(self.heights[: self.size].argsort(kind="stable")[-MOST:])
            self.keys[:MOST], self.heights[:MOST], self.size = self.keys[kept], self.heights[kept], MOST
        self.heights *= factor

    def beyond(
        self, sources: SourceCounts, level: float, least: float, allowed: np.ndarray = NOWHERE
    ) -> tuple[float, float]:
        """The packets beyond twice the ceilings: of all the sources, and of the worst.

        The ceilings are taken times `level`, and as no less than `least`. `allowed` gets the limit of each offender.
        """
        return _beyond(
            self.keys, self.heights, self.size, sources.keys, sources.counts, level, least, allowed
        )


@kernel
def _raise(
    known: np.ndarray, heights: np.ndarray, size: int, keys: np.ndarray, counts: np.ndarray
) -> tuple[int, int]:
    largest = 0
    for i in range(len(keys)):
        place, largest = place_for(known[:size], keys[i]) - 1, max(largest, counts[i])
        if place < 0 or known[place] != keys[i]:
            place += 1
            move(known, place, size, 1)
            move(heights, place, size, 1)
            known[place], heights[place], size = keys[i], 0, size + 1
        heights[place] = max(heights[place], counts[i])
    return size, largest


@kernel
def _beyond(
    known: np.ndarray,
    heights: np.ndarray,
    size: int,
    keys: np.ndarray,
    counts: np.ndarray,
    level: float,
    least: float,
    allowed: np.ndarray,
) -> tuple[float, float]:
    total, largest, notable = 0.0, 0.0, int(2 * least)
    for i in range(len(keys)):
        if counts[i] > notable:
            place = bisect(known[:size], keys[i])
            most = 2 * max(heights[place] * level if place >= 0 else 0, least)
            if counts[i] > most:
                total, largest = total + counts[i] - most, max(largest, counts[i] - most)
                if len(allowed):
                    allowed[i] = most
    return total, largest
