"""The nearest windows of one search seed the next search, because consecutive windows are alike."""

from dataclasses import dataclass, field

import numpy as np

from netdensest.history.index import DISTANCE_TOLERANCE
from netdensest.kernels.jit import kernel

REMEMBERED_FINALISTS = 8  # only the nearest few are likely to be near the next window too
SEEDS_PER_FINALIST = 6  # a finalist and its successor are two seeds, so about a third of the seeds are such


@dataclass
class PreviousFinalists:
    """The nearest windows of the previous search. They are known by their clock, as window numbers are reused."""

    clocks: list[int] = field(default_factory=list)  # the nearest first
    distance: float = -1.0  # of the nearest; -1 before the first search

    def split(self, candidates: np.ndarray, clocks: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Divide the candidates, newest first, into about `count` to measure without a tournament, and the others.

        The seeds are the best previous finalists, the window after each, and the newest candidates. `clocks` is by
        window number.
        """
        finalists = np.array(self.clocks[: (count + SEEDS_PER_FINALIST // 2) // SEEDS_PER_FINALIST], np.int64)
        is_seed, parts = np.zeros(len(candidates), bool), np.empty((2, len(candidates)), np.int64)
        seeds = _split(
            candidates, clocks, finalists, max(count - 2 * len(finalists), 1), is_seed, parts[0], parts[1]
        )
        return parts[0, :seeds], parts[1, : len(candidates) - seeds]


def rank(clocks: np.ndarray, numbers: np.ndarray, distances: np.ndarray) -> tuple[int, list[int]]:
    """Return the index of the nearest of some measured windows, and the clocks of the nearest few, in order.

    Of two windows at the same distance, the newer counts as nearer. `clocks` is by window number.
    """
    nearest = np.empty(min(REMEMBERED_FINALISTS, len(numbers)), np.int64)
    return _rank(clocks, numbers, distances.copy(), nearest), nearest.tolist()


@kernel
def _split(
    candidates: np.ndarray,
    clocks: np.ndarray,
    finalists: np.ndarray,
    newest: int,
    is_seed: np.ndarray,
    seeds: np.ndarray,
    others: np.ndarray,
) -> int:
    """Do the work of `PreviousFinalists.split`, and return the number of seeds."""
    for clock in finalists:
        low, high = 0, len(candidates)  # finds the oldest candidate that is not older than this finalist
        while high - low > 1:
            middle = (low + high) // 2
            low, high = (middle, high) if clocks[candidates[middle]] >= clock else (low, middle)
        is_seed[low] = is_seed[max(low - 1, 0)] = True
    count = 0
    for i in range(len(candidates)):
        seeds[count] = others[i - count] = candidates[i]
        count += is_seed[i] | (i < newest)
    return count


@kernel
def _rank(clocks: np.ndarray, numbers: np.ndarray, distances: np.ndarray, nearest: np.ndarray) -> int:
    """Do the work of `rank`, by selecting the nearest one at a time. This overwrites the distances."""
    first = 0
    for place in range(len(nearest)):
        best, least = -1, np.inf
        for distance in distances:
            least = min(least, distance)
        for i in range(len(numbers)):
            if distances[i] <= least + DISTANCE_TOLERANCE and (
                best < 0 or clocks[numbers[i]] > clocks[numbers[best]]
            ):
                best = i
        nearest[place], distances[best] = clocks[numbers[best]], np.inf
        first = first if place else best
    return first
