"""Consecutive windows are alike, so the last final tells who is likely to win the next."""

from dataclasses import dataclass, field

import numpy as np

KEPT = 8


@dataclass
class Winners:
    clocks: list[int] = field(default_factory=list)  # of the nearest windows, the nearest first
    distance: float = -1.0  # of the first

    def favourites(self, clocks: np.ndarray, most: int) -> np.ndarray:
        """A mask of the candidates, whose `clocks` descend: the newest, the winners, and the window after each."""
        is_favourite, winners = np.zeros(len(clocks), bool), self.clocks[: (most + 3) // 6]
        places = len(clocks) - 1 - clocks[::-1].searchsorted(winners)
        is_favourite[places.clip(0)] = is_favourite[(places - 1).clip(0)] = True
        is_favourite[: max(most - 2 * len(winners), 1)] = True
        return is_favourite

    def renew(self, clocks: np.ndarray, distances: np.ndarray) -> None:
        """A candidate that was not measured is infinitely far."""
        measured = (distances < np.inf).nonzero()[0]
        nearest = measured[distances[measured].round(5).argsort(kind="stable")[:KEPT]]
        self.clocks, self.distance = clocks[nearest].tolist(), distances.item(nearest[0])
