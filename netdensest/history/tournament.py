"""The one way in which stored traffic is narrowed down to a few finalists for a query.

The history (`matcher.py`), the archive (`archive/lookback.py`) and the search of captures (`search/scan.py`) all
come through here. Each decides which rows take part and how many finalists it can afford to measure exactly.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from netdensest.selection.hypotheses import Hypotheses
from netdensest.selection.methods import Method
from netdensest.selection.pairwise import PairwiseTest
from netdensest.settings import Settings

DrawSamples = Callable[[int, np.random.Generator], np.ndarray]
"""A function that returns the source keys of a given number of packets drawn from the query."""


class Tournament:
    """Compares the rows of one store on a subsample of one query's packets.

    Its randomness depends only on the setting `seed` and on `query_time`, a tick or a timestamp, so a replay
    repeats it. The generator and the subsample are made on first use, because many queries need neither.
    """

    def __init__(self, store: Hypotheses, draw: DrawSamples, settings: Settings, query_time: int) -> None:
        self._test = PairwiseTest(store, settings.test)
        self._draw = draw
        self._settings = settings
        self._query_time = query_time
        self._samples: np.ndarray | None = None

    @property
    def operations(self) -> int:
        """The number of comparisons of two rows at one sample so far."""
        return self._test.operations

    @cached_property
    def rng(self) -> np.random.Generator:
        return np.random.default_rng([self._settings.seed, self._query_time])

    def finalists(self, rows: np.ndarray, count: int, *, all_samples: bool = False) -> np.ndarray:
        """Return about `count` of the rows, chosen by the configured method. The method `exact` keeps them all.

        The fast method begins with few samples and may drop the nearest row by chance. That is harmless when a
        similar row can take its place. For rows that are each unique, `all_samples` uses all in every round.
        """
        settings = self._settings
        if settings.method == "exact" or len(rows) <= count:
            return rows
        samples_per_round = settings.samples if all_samples else settings.fast_const
        method = Method(settings.method, samples_per_round, settings.n_all_pairs, count)
        return method(self._test, rows, self._subsample(), self.rng)

    def winners_against(self, opponent: int, rows: np.ndarray) -> np.ndarray:
        """Return the rows that beat the row `opponent` on the whole subsample."""
        candidates = self._test.look_up(np.append(rows, opponent), self._subsample())
        return rows[candidates.first_wins(np.arange(len(rows)), np.full(len(rows), len(rows)))]

    def resample(self) -> None:
        """Make the next comparison draw a new subsample."""
        self._samples = None

    def _subsample(self) -> np.ndarray:
        if self._samples is None:
            self._samples = self._draw(self._settings.samples, self.rng)
        return self._samples
