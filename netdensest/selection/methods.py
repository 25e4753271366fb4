"""The methods by name. The library and the daemon both come through here."""

from dataclasses import dataclass

import numpy as np

from netdensest.selection import tournaments
from netdensest.selection.referee import Referee


@dataclass(frozen=True)
class Method:
    name: str
    fast_const: int
    n_all_pairs: int
    finalists: int = 1
    pairs: np.ndarray | None = None  # for min-loss-weight on fixed rows: `pairs_by_distance`, computed ahead

    def __call__(
        self, referee: Referee, rows: np.ndarray, samples: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        match self.name:
            case "all-pairs":
                return tournaments.all_pairs(referee, rows, samples, self.finalists)
            case "quick-select":
                return tournaments.quick_select(referee, rows, samples, rng, self.finalists)
            case "min-loss-weight":
                pairs = (
                    tournaments.pairs_by_distance(referee.hypotheses, rows)
                    if self.pairs is None
                    else self.pairs
                )
                return tournaments.min_loss_weight(referee, rows, samples, pairs, self.finalists)
            case "likelihood":
                return tournaments.likelihood(referee, rows, samples, self.finalists)
        step = self.fast_const if self.name == "fast" else len(samples)
        return tournaments.knockout(
            referee, rows, samples, rng, step=step, n_all_pairs=self.n_all_pairs, finalists=self.finalists
        )
