"""The nearest stored window: a tournament on a subsample, then the finalists' exact distances."""

import logging
import math
from typing import NamedTuple

import numpy as np

from netdensest.errors import UsageError
from netdensest.history.history import ROLLING, History
from netdensest.history.query import SMALL, Query
from netdensest.selection.methods import Method
from netdensest.selection.referee import Referee
from netdensest.selection.tournaments import MOST_PAIRED
from netdensest.settings import Settings
from netdensest.windows.windower import Window

log = logging.getLogger(__name__)

NANOSECONDS_A_PAIR = 700
LARGE_WINDOW = 65_536  # sources; larger candidates get fewer finalists, so that the final costs no more
LONG_MEMORY_ODDS = 16  # the long memory gets one finalist for so many of the rolling history
DECIMALS = 6  # of a distance; beyond them, the order of additions would decide between equals


class Match(NamedTuple):
    number: int
    distance: float
    operations: int
    method: str  # "exact" if every candidate was measured


def find_nearest(
    history: History, candidates: np.ndarray, window: Window, query: Query, settings: Settings
) -> Match | None:
    """Of equals, the earlier candidate. The randomness depends on the seed and the tick alone."""
    if not len(candidates):
        return None
    referee, finalists = Referee(history.store, settings.test), candidates
    is_thin = window.samples < settings.samples and len(window.sources) <= SMALL
    if is_thin and settings.method == "fast" and settings.finalists > 1:
        contenders = history.store.large(candidates)  # the others are cheap to measure
    else:
        contenders = candidates[: 0 if settings.method == "exact" else None]
    if len(contenders):
        is_out = np.zeros(len(history.entries), bool)
        is_out[contenders] = True
        is_out[_survivors(history, referee, contenders, query, settings, window.tick)] = False
        finalists = candidates[~is_out[candidates]]
    distances = history.store.distances(finalists, query)
    best = (distances <= distances[distances.argmin()] + 10**-DECIMALS / 2).argmax()
    method = settings.method if len(finalists) < len(candidates) else "exact"
    return Match(finalists.item(best), round(distances.item(best), DECIMALS), referee.operations, method)


def _survivors(
    history: History, referee: Referee, rows: np.ndarray, query: Query, settings: Settings, tick: int
) -> np.ndarray:
    places = math.ceil(settings.finalists * min(1, LARGE_WINDOW / history.entries["sources"][rows].mean()))
    if len(rows) <= places:
        return rows
    rng, found = np.random.default_rng([settings.seed, tick]), []
    samples, is_rolling = query.draw(settings.samples, rng), history.entries["role"][rows] == ROLLING
    # Each window of the long memory is the only one of its kind, and no neighbour can stand in if it
    # is knocked out by chance. So those play among themselves, with all the samples from the start.
    for field, fast_const, survivors in (
        (rows[is_rolling], settings.fast_const, places),
        (rows[~is_rolling], settings.samples, math.ceil(places / LONG_MEMORY_ODDS)),
    ):
        method = Method(settings.method, fast_const, settings.n_all_pairs, survivors)
        found.append(method(referee, field, samples, rng) if len(field) > survivors else field)
    return np.concatenate(found)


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
