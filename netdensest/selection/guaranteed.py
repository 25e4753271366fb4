"""The fast tournament with the constants of the paper's theorem.

With probability 1 − O(δ), the winner is within 27·OPT + 13ε of the truth in ℓ₁.
"""

import math

import numpy as np

from netdensest.selection.referee import Referee
from netdensest.selection.tournaments import all_pairs, play_round


class GuaranteedTournament:
    def __init__(self, k: int, epsilon: float, delta: float) -> None:
        self._epsilon = epsilon
        self._moved = math.ceil(k ** (1 / 3) - 1e-9)
        # One knockout cannot promise more than k^-¼, so a smaller δ takes several, on separate samples.
        knockout_delta = max(delta, k**-0.25) if k > 1 else delta
        self._repeats = math.ceil(math.log(delta) / math.log(knockout_delta) - 1e-9)
        self._round_sizes: list[int] = []
        alive, pooled = k, 0
        while alive > self._moved:
            alive, pooled = (alive - self._moved + 1) // 2, pooled + self._moved
            self._round_sizes.append(self._size(4 ** (len(self._round_sizes) + 1), knockout_delta))
        pool = min(k, self._repeats * (pooled + alive))
        self._knockout_size = max(self._round_sizes, default=0)
        self.samples_needed = self._repeats * self._knockout_size + self._size(
            max(1, math.comb(pool, 2)), delta
        )

    def __call__(
        self, referee: Referee, rows: np.ndarray, samples: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        size = self._knockout_size
        pools = [
            self._pool(referee, rows, samples[i * size : (i + 1) * size], rng) for i in range(self._repeats)
        ]
        return all_pairs(
            referee, np.unique(np.concatenate(pools)), samples[self._repeats * size : self.samples_needed]
        )

    def _pool(
        self, referee: Referee, rows: np.ndarray, samples: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """Before each round, k^⅓ random survivors move to the pool; so do those left at the end."""
        pool = []
        for size in self._round_sizes:
            moved, rows = np.split(rng.permutation(rows), [self._moved])
            pool.append(moved)
            rows = rows[play_round(referee.field(rows, samples[:size]), rng)]
        return np.concatenate([*pool, rows])

    def _size(self, tests: int, delta: float) -> int:
        """The samples with which so many tests are all right to within ε, but for a chance of δ."""
        return math.ceil(10 * (math.log(tests) - math.log(delta)) / self._epsilon**2)
