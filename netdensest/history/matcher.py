"""The nearest stored window: a tournament on a subsample, then the finalists' exact distances."""

import logging
import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from netdensest.errors import UsageError
from netdensest.history.history import ROLLING, History
from netdensest.history.query import SMALL, Query
from netdensest.history.winners import Winners
from netdensest.selection.methods import Method
from netdensest.selection.referee import Referee
from netdensest.selection.tournaments import MOST_PAIRED
from netdensest.settings import Settings
from netdensest.windows.windower import Window

log = logging.getLogger(__name__)

NANOSECONDS_A_PAIR = 700
LARGE_WINDOW = 65_536  # sources; larger candidates get fewer finalists, so that the final costs no more
BUSY_WINDOW = 12_288  # the same where there are favourites, which need fewer
LONG_MEMORY_ODDS = 16  # the long memory gets one finalist for so many of the rolling history
UNCHANGED, TURNS = 0.02, 16  # a distance; the parts of the history
DECIMALS = 6  # of a distance; beyond them, the order of additions would decide between equals


class Match(NamedTuple):
    number: int
    distance: float
    operations: int
    method: str  # "exact" if every candidate was measured


def find_nearest(
    history: History,
    candidates: np.ndarray,
    window: Window,
    query: Query,
    settings: Settings,
    winners: Winners | None = None,
) -> Match | None:
    """`candidates` are newest first; of equals, the earlier in that order wins. `winners` are those of the last
    search of the same kind, and become this one's. The randomness depends on the seed and the tick alone."""
    if not len(candidates):
        return None
    contest = _Contest(history, candidates, window, query, settings)
    is_thin = window.samples < settings.samples and len(window.sources) <= SMALL
    is_ours = settings.method == "fast" and settings.finalists > 1  # the others run as they were published
    if settings.method == "exact":
        contest.measure(candidates)
    elif is_thin and is_ours:  # small windows are cheap to measure
        contest.measure(history.store.small(candidates))
        contest.measure(contest.survivors(history.store.large(candidates)))
    elif is_ours and winners:
        contest.play_after(winners)
    else:
        contest.measure(contest.survivors(candidates))
    return contest.match()


class _Contest:
    def __init__(
        self, history: History, candidates: np.ndarray, window: Window, query: Query, settings: Settings
    ) -> None:
        self._history, self._candidates, self._tick, self._query = history, candidates, window.tick, query
        self._settings, self._referee = settings, Referee(history.store, settings.test)
        self._distances = np.full(len(history.entries), np.inf)  # by number
        self._measured = 0

    def measure(self, rows: np.ndarray) -> None:
        if len(rows):
            self._distances[rows] = self._history.store.distances(rows, self._query)
            self._measured += len(rows)

    def match(self) -> Match:
        distances = self._distances[self._candidates]
        best = (distances <= distances[distances.argmin()] + 10**-DECIMALS / 2).argmax()
        method = self._settings.method if self._measured < len(distances) else "exact"
        distance = round(distances.item(best), DECIMALS)
        return Match(self._candidates.item(best), distance, self._referee.operations, method)

    def play_after(self, winners: Winners) -> None:
        """The favourites go straight to the final, and the tournament finds their challengers.

        On a busy link a final is dear, so a challenger must first beat the best favourite on the subsample. And while
        that favourite is as near as the last winner was, nothing has changed, and the history plays in turns.
        """
        candidates, clocks = self._candidates, self._history.entries["clock"][self._candidates]
        is_busy = (places := self._places(BUSY_WINDOW * self._history.room)) < self._settings.finalists
        invited = math.ceil(places * (3 / 4 if is_busy else 1 / 4))
        is_favourite = winners.favourites(clocks, invited)
        self.measure(candidates[is_favourite])
        others, best = candidates[~is_favourite], self._distances.argmin()
        if is_busy and self._distances[best] <= winners.distance + UNCHANGED:
            others = self._turn(others)
        challengers = self.survivors(others, max(places - self._measured, 1))
        self.measure(self._beating(best, challengers) if is_busy else challengers)
        winners.renew(clocks, self._distances[candidates])

    def survivors(self, rows: np.ndarray, places: int = 0) -> np.ndarray:
        if not len(rows) or len(rows) <= (places := places or self._places(LARGE_WINDOW)):
            return rows
        settings, found, is_rolling = self._settings, [], self._history.entries["role"][rows] == ROLLING
        # Each window of the long memory is the only one of its kind, and no neighbour can stand in if it
        # is knocked out by chance. So those play among themselves, with all the samples from the start.
        for field, fast_const, survivors in (
            (rows[is_rolling], settings.fast_const, places),
            (rows[~is_rolling], settings.samples, math.ceil(places / LONG_MEMORY_ODDS)),
        ):
            method = Method(settings.method, fast_const, settings.n_all_pairs, survivors)
            found.append(
                method(self._referee, field, self._samples, self._rng) if len(field) > survivors else field
            )
        return np.concatenate(found)

    def _turn(self, rows: np.ndarray) -> np.ndarray:
        """Neighbours play together, as they share a slab. Windows may be several ticks wide, so no rota would do."""
        turn = self._rng.integers(TURNS)
        return rows[turn * len(rows) // TURNS : (turn + 1) * len(rows) // TURNS]

    def _beating(self, champion: np.intp, rows: np.ndarray) -> np.ndarray:
        field = self._referee.field(np.append(rows, champion), self._samples)
        return rows[field.first_wins(np.arange(len(rows)), np.full(len(rows), len(rows)))]

    def _places(self, large: float) -> int:
        sources = self._history.entries["sources"][self._candidates].sum() / len(self._candidates)
        return math.ceil(self._settings.finalists * min(1, large / sources))

    @cached_property
    def _rng(self) -> np.random.Generator:
        return np.random.default_rng([self._settings.seed, self._tick])

    @cached_property
    def _samples(self) -> np.ndarray:
        return self._query.draw(self._settings.samples, self._rng)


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
