"""The nearest stored window: a tournament on a subsample, then the finalists' exact distances."""

import logging
import math
from dataclasses import dataclass

import numpy as np

from netdensest.errors import UsageError
from netdensest.history.history import ROLLING, History
from netdensest.history.query import Query
from netdensest.selection.methods import Method
from netdensest.selection.referee import Referee
from netdensest.selection.tournaments import MOST_PAIRED
from netdensest.settings import Settings

log = logging.getLogger(__name__)

NANOSECONDS_A_PAIR = 700
LARGE_WINDOW = 65_536  # sources; larger candidates get fewer finalists, so that the final costs no more
LONG_MEMORY_ODDS = 16  # the long memory gets one finalist for so many of the rolling history
DECIMALS = 6  # of a distance; beyond them, the order of additions would decide between equals


@dataclass(frozen=True, slots=True)
class Match:
    number: int
    distance: float
    operations: int


def find_nearest(
    history: History, candidates: np.ndarray, query: Query, settings: Settings, tick: int
) -> Match | None:
    """Of equals, the earlier candidate. The randomness depends on the seed and the tick alone."""
    if not len(candidates):
        return None
    referee, finalists = Referee(history.store, settings.test), candidates
    places = math.ceil(
        settings.finalists * min(1, LARGE_WINDOW / history.entries["sources"][candidates].mean())
    )
    if settings.method != "exact" and len(candidates) > places:
        rng, is_finalist = np.random.default_rng([settings.seed, tick]), np.zeros(len(history.entries), bool)
        samples = query.draw(settings.samples, rng)
        is_rolling = history.entries["role"][candidates] == ROLLING
        # Each window of the long memory is the only one of its kind, and no neighbour can stand in if it
        # is knocked out by chance. So those play among themselves, with all the samples from the start.
        for rows, fast_const, survivors in (
            (candidates[is_rolling], settings.fast_const, places),
            (candidates[~is_rolling], settings.samples, math.ceil(places / LONG_MEMORY_ODDS)),
        ):
            method = Method(settings.method, fast_const, settings.n_all_pairs, survivors)
            is_finalist[method(referee, rows, samples, rng) if len(rows) > survivors else rows] = True
        finalists = candidates[is_finalist[candidates]]
    distances = history.store.distances(finalists, query).round(DECIMALS)
    return Match(int(finalists[distances.argmin()]), float(distances.min()), referee.operations)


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
