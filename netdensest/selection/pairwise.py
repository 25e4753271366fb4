"""A pairwise test decides which of two hypotheses, a and b, fits some samples better. There are two tests.

scheffe   S = {x : a(x) > b(x)}. a wins if the samples' share in S is nearer to a(S) than to b(S).
signed    T(x) = sign(a(x) − b(x)). a wins if the samples' mean of T is nearer to a·T than to b·T.
          Unlike `scheffe`, it does not take an element that both lack as a vote for b.

As a(S) − b(S) = TV, and likewise with a and b exchanged, both midpoints follow from `Masses`.
"""

from dataclasses import dataclass

import numpy as np

from netdensest.kernels.jit import kernel
from netdensest.selection.hypotheses import Hypotheses


class PairwiseTest:
    """Compares pairs of hypotheses for one query, and counts the operations. `test` is "scheffe" or "signed"."""

    def __init__(self, hypotheses: Hypotheses, test: str) -> None:
        self.hypotheses, self.test = hypotheses, test
        self.operations = 0  # comparisons of two hypotheses at one sample

    def look_up(self, rows: np.ndarray, samples: np.ndarray) -> "Candidates":
        """Return these rows with their probabilities at the samples, ready to be compared."""
        return Candidates(self, rows, self.hypotheses.probabilities(rows, samples))


@dataclass(frozen=True)
class Candidates:
    """Some hypotheses with their probabilities at some samples. They are addressed by their index in `rows`."""

    pairwise: PairwiseTest
    rows: np.ndarray
    table: np.ndarray  # the probability that each hypothesis (row) gives to each sample (column)

    def narrowed(self, indices: np.ndarray, samples: np.ndarray) -> "Candidates":
        """Return the candidates at `indices`, for samples that begin with the present ones.

        Only the added samples are looked up.
        """
        rows, table = self.rows[indices], self.table[indices]
        if len(samples) > table.shape[1]:
            table = np.hstack(
                [table, self.pairwise.hypotheses.probabilities(rows, samples[table.shape[1] :])]
            )
        return Candidates(self.pairwise, rows, table)

    def first_wins(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """Return, for each pair of indices `first[i]` and `second[i]`, whether the first wins the test."""
        samples = self.table.shape[1]
        self.pairwise.operations += len(first) * samples
        above, below = np.empty((2, len(first)), np.int64)
        _count_votes(self.table, first, second, above, below)
        masses = self.pairwise.hypotheses.masses(self.rows[first], self.rows[second], samples)
        if self.pairwise.test == "scheffe":
            return above / samples >= masses.first - masses.distance / 2
        return (above - below) / samples > masses.first - masses.second


@kernel
def _count_votes(
    table: np.ndarray, first: np.ndarray, second: np.ndarray, above: np.ndarray, below: np.ndarray
) -> None:
    """Count, for each pair, the samples at which the first's probability is above and below the second's."""
    for pair in range(len(first)):
        a, b = table[first[pair]], table[second[pair]]
        for_a = for_b = 0
        for j in range(len(a)):
            for_a += a[j] > b[j]
            for_b += a[j] < b[j]
        above[pair], below[pair] = for_a, for_b
