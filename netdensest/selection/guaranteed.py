"""This is the fast tournament with the constants of the paper's theorem.

With probability 1 − O(δ), the winner is within 27·OPT + 13ε of the truth in ℓ₁.
"""

import math

import numpy as np

from netdensest.selection.pairwise import PairwiseTest
from netdensest.selection.tournaments import all_pairs, play_round

ROUNDING_SLACK = 1e-9  # keeps a whole number that floating point overshoots from being rounded up


class GuaranteedTournament:
    """A selection method for `k` hypotheses that is called like a `Method`, with `samples_needed` samples.

    Knockouts fill a pool of hypotheses, and all pairs of the pool are then compared on fresh samples.
    """

    def __init__(self, k: int, epsilon: float, delta: float) -> None:
        self._epsilon = epsilon
        self._pooled_per_round = math.ceil(k ** (1 / 3) - ROUNDING_SLACK)
        # One knockout cannot promise more than k^-¼, so a smaller δ takes several, on separate samples.
        knockout_delta = max(delta, k**-0.25) if k > 1 else delta
        self._repeats = math.ceil(math.log(delta) / math.log(knockout_delta) - ROUNDING_SLACK)
        self._round_sizes: list[int] = []
        alive, pooled = k, 0
        while alive > self._pooled_per_round:
            alive, pooled = (alive - self._pooled_per_round + 1) // 2, pooled + self._pooled_per_round
            self._round_sizes.append(self._samples_for(4 ** (len(self._round_sizes) + 1), knockout_delta))
        pool = min(k, self._repeats * (pooled + alive))
        self._knockout_size = max(self._round_sizes, default=0)
        self.samples_needed = self._repeats * self._knockout_size + self._samples_for(
            max(1, math.comb(pool, 2)), delta
        )

    def __call__(
        self, pairwise: PairwiseTest, rows: np.ndarray, samples: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        size = self._knockout_size
        pools = [
            self._pool(pairwise, rows, samples[i * size : (i + 1) * size], rng) for i in range(self._repeats)
        ]
        return all_pairs(
            pairwise, np.unique(np.concatenate(pools)), samples[self._repeats * size : self.samples_needed]
        )

    def _pool(
        self, pairwise: PairwiseTest, rows: np.ndarray, samples: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """Run one knockout and return its pool: k^⅓ random survivors before each round, and the last ones."""
        pool = []
        for size in self._round_sizes:
            moved, rows = np.split(rng.permutation(rows), [self._pooled_per_round])
            pool.append(moved)
            rows = rows[play_round(pairwise.look_up(rows, samples[:size]), rng)]
        return np.concatenate([*pool, rows])

    def _samples_for(self, tests: int, delta: float) -> int:
        """Return the number of samples with which all `tests` are right to within ε, except with probability δ."""
        return math.ceil(10 * (math.log(tests) - math.log(delta)) / self._epsilon**2)
