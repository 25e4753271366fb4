"""What the selection methods need to know about their candidates."""

from typing import NamedTuple, Protocol

import numpy as np


class Masses(NamedTuple):
    """For pairs of distributions (a, b): the three numbers from which both tests follow."""

    first: np.ndarray  # a's mass where a > b
    second: np.ndarray  # b's mass where b > a
    distance: np.ndarray  # total variation


class Hypotheses(Protocol):
    def probabilities(self, rows: np.ndarray, points: np.ndarray) -> np.ndarray:
        """A matrix of each of the given hypotheses at each of the points."""
        ...

    def masses(self, first: np.ndarray, second: np.ndarray, samples: int | None = None) -> Masses:
        """For a test on so many `samples`, an estimate may be rough, if its error stays below theirs."""
        ...
