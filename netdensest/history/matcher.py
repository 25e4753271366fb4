"""The nearest stored window: a tournament on a subsample, then the finalists' exact distances."""

import logging
import math
from dataclasses import dataclass

import numpy as np

from netdensest.errors import UsageError
from netdensest.history.query import Query
from netdensest.history.store import Store
from netdensest.selection.methods import Method
from netdensest.selection.referee import Referee
from netdensest.selection.tournaments import MOST_PAIRED
from netdensest.settings import Settings

log = logging.getLogger(__name__)

NANOSECONDS_A_PAIR = 700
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
        method = Method(settings.method, settings.fast_const, settings.n_all_pairs, settings.finalists)
        chosen = method(referee, candidates, query.draw(settings.samples, rng), rng)
        finalists = candidates[np.isin(candidates, chosen, kind="table")]
    distances = store.distances(finalists, query).round(DECIMALS)
    order = np.argsort(distances, kind="stable")
    return Ranking(finalists[order], distances[order], referee.operations)


def check_pace(settings: Settings) -> None:
    """Warn of a method that compares all pairs, if the history has too many of them."""
    if settings.method not in ("all-pairs", "min-loss-weight"):
        return
    if settings.method == "min-loss-weight" and settings.history > MOST_PAIRED:
        raise UsageError(f"min-loss-weight takes a history of at most {MOST_PAIRED}; lower it, or use fast")
    affordable = math.isqrt(2 * settings.window // NANOSECONDS_A_PAIR)
    if settings.history > affordable:
        log.warning(
            "%s compares all pairs of %d windows and cannot keep up with a window every %s; "
            "use a history of at most %d, or the method fast",
            *(settings.method, settings.history, settings.window, affordable),
        )
