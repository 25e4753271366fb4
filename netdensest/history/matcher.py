"""The nearest stored window: a tournament on a subsample, then the finalists' exact distances."""

from dataclasses import dataclass

import numpy as np

from netdensest.history.query import Query
from netdensest.history.store import Store
from netdensest.selection.referee import Referee
from netdensest.selection.tournaments import knockout
from netdensest.settings import Settings

DECIMALS = 6  # of a distance; beyond them, the order of additions would decide between equals


@dataclass(frozen=True, slots=True)
class Ranking:
    numbers: np.ndarray  # the finalists, nearest first; of equals, the earlier candidate
    distances: np.ndarray
    operations: int


def rank(store: Store, candidates: np.ndarray, query: Query, settings: Settings, tick: int) -> Ranking:
    """The randomness depends on the seed and the tick alone."""
    referee = Referee(store, settings.test)
    finalists = candidates
    if settings.method != "exact" and len(candidates) > settings.finalists:
        rng = np.random.default_rng([settings.seed, tick])
        chosen = knockout(
            referee,
            candidates,
            query.draw(settings.samples, rng),
            rng,
            fast_const=settings.fast_const if settings.method == "fast" else None,
            n_all_pairs=settings.n_all_pairs,
            finalists=settings.finalists,
        )
        finalists = candidates[np.isin(candidates, chosen, kind="table")]
    distances = store.distances(finalists, query).round(DECIMALS)
    order = np.argsort(distances, kind="stable")
    return Ranking(finalists[order], distances[order], referee.operations)
