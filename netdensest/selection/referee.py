"""The test between two hypotheses a and b, and the count of its operations.

scheffe   S = {x : a(x) > b(x)}. a wins if the samples' share in S is nearer to a(S) than to b(S).
signed    T(x) = sign(a(x) − b(x)). a wins if the samples' mean of T is nearer to a·T than to b·T.
          Unlike `scheffe`, it does not take an element that both lack as a vote for b.

As a(S) − b(S) = TV, and likewise with a and b exchanged, both midpoints follow from `Masses`.
"""

from dataclasses import dataclass

import numpy as np

from netdensest.kernels.jit import kernel
from netdensest.selection.hypotheses import Hypotheses


class Referee:
    """Serves one query."""

    def __init__(self, hypotheses: Hypotheses, test: str) -> None:
        self.hypotheses, self.test = hypotheses, test
        self.operations = 0  # comparisons of two hypotheses at one sample

    def field(self, rows: np.ndarray, samples: np.ndarray) -> "Field":
        return Field(self, rows, self.hypotheses.probabilities(rows, samples))


@dataclass(frozen=True)
class Field:
    """Some hypotheses, looked up at some samples. They are addressed by their place in `rows`."""

    referee: Referee
    rows: np.ndarray
    table: np.ndarray

    def narrowed(self, places: np.ndarray, samples: np.ndarray) -> "Field":
        """Some of the field, at samples that begin with the present ones; only the rest is looked up."""
        rows, table = self.rows[places], self.table[places]
        if len(samples) > table.shape[1]:
            table = np.hstack([table, self.referee.hypotheses.probabilities(rows, samples[table.shape[1] :])])
        return Field(self.referee, rows, table)

    def first_wins(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        samples = self.table.shape[1]
        self.referee.operations += len(first) * samples
        above, below = np.empty((2, len(first)), np.int64)
        _count_votes(self.table, first, second, above, below)
        masses = self.referee.hypotheses.masses(self.rows[first], self.rows[second], samples)
        if self.referee.test == "scheffe":
            return above / samples >= masses.first - masses.distance / 2
        return (above - below) / samples > masses.first - masses.second


@kernel
def _count_votes(
    table: np.ndarray, first: np.ndarray, second: np.ndarray, above: np.ndarray, below: np.ndarray
) -> None:
    for pair in range(len(first)):
        a, b = table[first[pair]], table[second[pair]]
        for_a = for_b = 0
        for j in range(len(a)):
            for_a += a[j] > b[j]
            for_b += a[j] < b[j]
        above[pair], below[pair] = for_a, for_b
