"""The nearest moments in one chunk.

A tournament picks finalists. The nearest of them is followed through time to both ends of its moment, whose
windows then leave the field. One long event can take all the finalists' places, so when most have left, the
rest of the field plays again.
"""

from dataclasses import replace
from operator import attrgetter

import numpy as np

from netdensest.history.query import Query
from netdensest.search.chunks import Chunk
from netdensest.search.moments import ALIKE, Moment, Piece
from netdensest.selection.methods import Method
from netdensest.selection.referee import Referee
from netdensest.settings import Settings

EXACT_BUDGET = (
    500_000  # sources a tournament; small windows are cheap to check, so more of them reach the final
)


class Scan:
    def __init__(self, chunk: Chunk, path: str, query: Query, settings: Settings, apart: int) -> None:
        self._chunk = chunk
        self._path = path
        self._query = query
        self._settings = settings
        self._apart = apart
        self._starts, self._ends = chunk.heads["start"], chunk.heads["end"]
        self._referee = Referee(chunk, settings.test)
        self._rng = np.random.default_rng([settings.seed, chunk.heads["tick"][0]])
        self._checked: dict[int, Moment] = {}
        self._in_field = np.ones(len(chunk.heads), bool)
        self._in_field[[0, -1]] = False

    @property
    def operations(self) -> int:
        return self._referee.operations

    def edges(self) -> list[Piece]:
        """The first and last window, which are in no moment here, as they may be only parts."""
        return [self._piece(row) for row in sorted({0, len(self._starts) - 1})]

    def moments(self, most: int) -> list[Moment]:
        found: list[Moment] = []
        finalists = np.empty(0, int)
        while len(found) < most and self._in_field.any():
            if 2 * self._in_field[finalists].sum() <= len(finalists):
                finalists = self._finalists(np.flatnonzero(self._in_field))
                for row in finalists.tolist():
                    self._check(row)
            best = self._best()
            moment = self._followed(best)
            if self._best() == best:  # or else a still nearer window turned up on the way
                found.append(moment)
                self._in_field &= (self._ends <= moment.since - self._apart) | (
                    self._starts >= moment.until + self._apart
                )
        return found

    def _finalists(self, rows: np.ndarray) -> np.ndarray:
        settings = self._settings
        places = max(settings.finalists, EXACT_BUDGET * len(self._starts) // len(self._chunk.keys))
        if settings.method == "exact" or len(rows) <= places:
            return rows
        method = Method(settings.method, settings.fast_const, settings.n_all_pairs, places)
        return method(self._referee, rows, self._query.draw(settings.samples, self._rng), self._rng)

    def _best(self) -> Moment:
        return min(
            (m for row, m in self._checked.items() if self._in_field[row]),
            key=attrgetter("distance", "start"),
        )

    def _followed(self, best: Moment) -> Moment:
        """Each step goes to the farthest alike window within reach, so most windows on the way stay unread."""
        since, until, bar = best.since, best.until, best.distance + ALIKE
        while later := self._first_alike(
            (self._ends > until) & (self._starts < until + self._apart), bar, -1
        ):
            until = later.until
        while earlier := self._first_alike(
            (self._starts < since) & (self._ends > since - self._apart), bar, 1
        ):
            since = earlier.since
        return replace(best, since=since, until=until)

    def _first_alike(self, in_reach: np.ndarray, bar: float, direction: int) -> Moment | None:
        rows = np.flatnonzero(in_reach & self._in_field)[::direction].tolist()
        return next((moment for moment in map(self._check, rows) if moment.distance <= bar), None)

    def _check(self, row: int) -> Moment:
        if row not in self._checked:
            self._checked[row] = self._piece(row).moment(self._query.sources)
        return self._checked[row]

    def _piece(self, row: int) -> Piece:
        tick, start, end, packets, _, _ = self._chunk.heads[row].item()
        return Piece(
            self._path, tick, start, end, packets, *self._chunk.shared_with(row, self._query.sources)
        )
