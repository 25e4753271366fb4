"""Narrows stored windows down to a few finalists for a query, by the configured method.

The history (`matcher.py`) and the search of captures (`search/scan.py`) come through here. Each decides which rows
take part and how many finalists it can afford to measure exactly.
"""

from functools import cached_property

import numpy as np

from netdensest.history.knockout import EMPTY, Subsample, knock_out
from netdensest.history.query import Query, random_fraction
from netdensest.history.store import WindowStore
from netdensest.selection.hypotheses import Hypotheses
from netdensest.selection.methods import Method
from netdensest.selection.pairwise import PairwiseTest
from netdensest.settings import Settings

MIN_FILLED_SHARE = 1 / 4  # of the fixed places, for them to be used


class Tournament:
    """Compares the rows of one store on a subsample of one query's packets.

    Its randomness depends only on the setting `seed` and on `query_time`, a tick or a timestamp, so a replay
    repeats it. The generator and the subsample are made on first use, because many queries need neither.
    """

    def __init__(self, store: Hypotheses, query: Query, settings: Settings, query_time: int) -> None:
        self._test = PairwiseTest(store, settings.test)
        self._query, self._settings, self._query_time = query, settings, query_time
        self._samples: np.ndarray | None = None

    @property
    def operations(self) -> int:
        """The number of comparisons of two rows at one sample so far."""
        return self._test.operations

    @cached_property
    def rng(self) -> np.random.Generator:
        return np.random.default_rng([self._settings.seed, self._query_time])

    def finalists(self, rows: np.ndarray, count: int, *, all_samples: bool = False) -> np.ndarray:
        """Return about `count` of the rows. The method `exact` keeps them all.

        The fast method begins with few samples and may drop the nearest row by chance. That is harmless when a
        similar row can take its place. For rows that are each unique, `all_samples` uses all in every round.
        """
        settings = self._settings
        if settings.method == "exact" or len(rows) <= count:
            return rows
        uses_all = all_samples or settings.method == "knockout"
        return self._play(rows, count, settings.samples if uses_all else settings.fast_const)

    def winners_against(self, opponent: int, rows: np.ndarray) -> np.ndarray:
        """Return the rows that beat the row `opponent` on the whole subsample."""
        candidates = self._test.look_up(np.append(rows, opponent), self._drawn())
        return rows[candidates.first_wins(np.arange(len(rows)), np.full(len(rows), len(rows)))]

    def resample(self) -> None:
        """Make the next comparison draw a new subsample."""
        self._samples = self._query.draw(self._settings.samples, self.rng.random())

    def _play(self, rows: np.ndarray, count: int, step: int) -> np.ndarray:
        method = Method(self._settings.method, step, self._settings.n_all_pairs, count)
        return method(self._test, rows, self._drawn(), self.rng)

    def _drawn(self) -> np.ndarray:
        if self._samples is None:
            start = random_fraction(self._settings.seed, self._query_time)
            self._samples = self._query.draw(self._settings.samples, start)
        return self._samples


class HistoryTournament(Tournament):
    """A tournament among the windows of a history, in which a knockout without a pool is one compiled call."""

    def __init__(self, store: WindowStore, query: Query, settings: Settings, tick: int) -> None:
        super().__init__(store, query, settings, tick)
        self._store = store
        self._subsample: Subsample | None = None

    def finalists_in_fixed_places(self, rows: np.ndarray, count: int, size: int) -> np.ndarray:
        """Return `finalists` of some of the last `size` windows, each of which has the same place in every tournament.

        A window then meets the same few others each time, so the masses of their pairs are worked out only once.
        Windows that are close in time lie side by side, and so meet last.
        """
        settings = self._settings
        if settings.n_all_pairs or len(rows) <= max(count, MIN_FILLED_SHARE * size):
            return self.finalists(rows, count)
        places = np.full(size, EMPTY)
        places[self._store.serials[rows] % size] = rows
        return self._knock_out(places, count, settings.fast_const)

    def _play(self, rows: np.ndarray, count: int, step: int) -> np.ndarray:
        settings = self._settings
        if settings.method not in ("fast", "knockout") or settings.n_all_pairs:
            return super()._play(rows, count, step)
        is_as_published = settings.method == "knockout" or settings.finalists == 1
        return self._knock_out(self.rng.permutation(rows) if is_as_published else rows.copy(), count, step)

    def _knock_out(self, places: np.ndarray, count: int, step: int) -> np.ndarray:
        self._subsample = self._subsample or Subsample(self._drawn())
        candidates = self._store.candidates()
        finalists, operations = knock_out(
            candidates, places, self._subsample, step, count, self._settings.test
        )
        self._test.operations += operations
        return finalists
