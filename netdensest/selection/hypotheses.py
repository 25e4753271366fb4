"""This is the interface between the selection methods and whatever stores their hypotheses."""

from typing import NamedTuple, Protocol

import numpy as np


class Masses(NamedTuple):
    """The three numbers that the pairwise tests need about distributions a and b, as arrays over many pairs."""

    first: np.ndarray  # a's mass where a > b
    second: np.ndarray  # b's mass where b > a
    distance: np.ndarray  # total variation


class Hypotheses(Protocol):
    """A collection of distributions, each addressed by its row."""

    def probabilities(self, rows: np.ndarray, points: np.ndarray) -> np.ndarray:
        """Return a matrix whose element (i, j) is the probability that `rows[i]` gives to `points[j]`."""
        ...

    def masses(self, first: np.ndarray, second: np.ndarray, samples: int | None = None) -> Masses:
        """Return the masses of each pair `first[i]`, `second[i]`.

        If they are for a test on a given number of `samples`, they may be estimates with less error than that
        test has.
        """
        ...
