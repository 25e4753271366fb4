"""A selection method is looked up by its name here, for both the library and the daemon."""

from dataclasses import dataclass

import numpy as np

from netdensest.selection import tournaments
from netdensest.selection.pairwise import PairwiseTest


@dataclass(frozen=True)
class Method:
    """A selection method with its parameters. Calling it returns the rows that remain, about `finalists`."""

    name: str
    fast_const: int  # the samples that each round of the fast tournament adds
    n_all_pairs: int  # the survivors of each knockout round that also enter a final of all pairs
    finalists: int = 1
    pairs: np.ndarray | None = None  # for min-loss-weight on fixed rows: `pairs_by_distance`, computed ahead

    def __call__(
        self, pairwise: PairwiseTest, rows: np.ndarray, samples: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        match self.name:
            case "all-pairs":
                return tournaments.all_pairs(pairwise, rows, samples, self.finalists)
            case "quick-select":
                return tournaments.quick_select(pairwise, rows, samples, rng, self.finalists)
            case "min-loss-weight":
                pairs = (
                    tournaments.pairs_by_distance(pairwise.hypotheses, rows)
                    if self.pairs is None
                    else self.pairs
                )
                return tournaments.min_loss_weight(pairwise, rows, samples, pairs, self.finalists)
            case "likelihood":
                return tournaments.likelihood(pairwise, rows, samples, self.finalists)
        step = self.fast_const if self.name == "fast" else len(samples)
        return tournaments.knockout(
            pairwise, rows, samples, rng, step=step, n_all_pairs=self.n_all_pairs, finalists=self.finalists
        )
