"""The nearest windows of one search seed the next search, because consecutive windows are alike."""

from dataclasses import dataclass, field

import numpy as np

REMEMBERED_FINALISTS = 8  # only the nearest few are likely to be near the next window too
SEEDS_PER_FINALIST = 6  # a finalist and its successor are two seeds, so about a third of the seeds are such
RANKING_DECIMALS = 5  # distances that agree to this many decimals rank as equal, the newer window first


@dataclass
class PreviousFinalists:
    """The nearest windows of the previous search. They are known by their clock, as window numbers are reused."""

    clocks: list[int] = field(default_factory=list)  # the nearest first
    distance: float = -1.0  # of the nearest; -1 before the first search

    def seeds(self, clocks: np.ndarray, count: int) -> np.ndarray:
        """Return a mask of about `count` candidates to measure without a tournament. Their `clocks` descend.

        The seeds are the best previous finalists, the window after each, and the newest candidates.
        """
        finalists = self.clocks[: (count + SEEDS_PER_FINALIST // 2) // SEEDS_PER_FINALIST]
        is_seed = np.zeros(len(clocks), bool)
        for older in clocks[::-1].searchsorted(finalists).tolist():
            index = max(len(clocks) - 1 - older, 0)
            is_seed[max(index - 1, 0) : index + 1] = True
        is_seed[: max(count - 2 * len(finalists), 1)] = True
        return is_seed

    def update(self, clocks: np.ndarray, distances: np.ndarray) -> None:
        """Remember the nearest candidates of a search. One that was not measured has an infinite distance."""
        measured = (distances < np.inf).nonzero()[0]
        order = distances[measured].round(RANKING_DECIMALS).argsort(kind="stable")
        nearest = measured[order[:REMEMBERED_FINALISTS]]
        self.clocks = clocks[nearest].tolist()
        self.distance = distances.item(nearest[0])
