"""A scan finds the moments in one chunk that are nearest to a query. A moment is a run of similar windows.

A tournament picks finalists. The nearest of them is extended in time to both ends of its moment, whose
windows then stop being candidates. One long event can supply all the finalists, so once half of them are
gone, another tournament is run among the remaining candidates.
"""

from dataclasses import replace
from operator import attrgetter

import numpy as np

from netdensest.history.query import Query
from netdensest.history.tournament import Tournament
from netdensest.search.chunks import Chunk
from netdensest.search.moments import MAX_EXTRA_DISTANCE, Moment, WindowPart
from netdensest.settings import Settings

# A tournament's finalists may have so many sources in all, so that small windows get more finalists.
MAX_FINALIST_SOURCES = 500_000


class ChunkScan:
    """The search of one chunk for one query. The moments that it finds are at least `apart` nanoseconds apart."""

    def __init__(self, chunk: Chunk, path: str, query: Query, settings: Settings, apart: int) -> None:
        self._chunk = chunk
        self._path = path
        self._query = query
        self._settings = settings
        self._apart = apart
        self._starts, self._ends = chunk.heads["start"], chunk.heads["end"]
        self._tournament = Tournament(chunk, query, settings, int(chunk.heads["tick"][0]))
        self._measured: dict[int, Moment] = {}
        self._is_candidate = np.ones(len(chunk.heads), bool)
        self._is_candidate[[0, -1]] = False

    @property
    def operations(self) -> int:
        return self._tournament.operations

    def edges(self) -> list[WindowPart]:
        """Return the first and last window. They are in no moment here, as each may be only part of a window."""
        return [self._part(row) for row in sorted({0, len(self._starts) - 1})]

    def moments(self, max_count: int) -> list[Moment]:
        """Return up to `max_count` moments, in the order in which they are found."""
        found: list[Moment] = []
        finalists = np.empty(0, int)
        while len(found) < max_count and self._is_candidate.any():
            if 2 * self._is_candidate[finalists].sum() <= len(finalists):
                finalists = self._finalists(np.flatnonzero(self._is_candidate))
                for row in finalists.tolist():
                    self._measure(row)
            best = self._best()
            moment = self._extended(best)
            if self._best() == best:  # otherwise extending it found a nearer window, which goes first
                found.append(moment)
                self._is_candidate &= (self._ends <= moment.since - self._apart) | (
                    self._starts >= moment.until + self._apart
                )
        return found

    def _finalists(self, rows: np.ndarray) -> np.ndarray:
        count = max(
            self._settings.finalists, MAX_FINALIST_SOURCES * len(self._starts) // len(self._chunk.keys)
        )
        self._tournament.resample()
        return self._tournament.finalists(rows, count)

    def _best(self) -> Moment:
        """Return the nearest of the measured windows that are still candidates; of equals, the earliest."""
        return min(
            (m for row, m in self._measured.items() if self._is_candidate[row]),
            key=attrgetter("distance", "start"),
        )

    def _extended(self, best: Moment) -> Moment:
        """Return the window's moment, extended both ways over the windows that are almost as near to the query.

        Each step goes to the farthest such window within `apart`, so most windows on the way are never read.
        """
        since, until, max_distance = best.since, best.until, best.distance + MAX_EXTRA_DISTANCE
        while later := self._first_alike(
            (self._ends > until) & (self._starts < until + self._apart), max_distance, -1
        ):
            until = later.until
        while earlier := self._first_alike(
            (self._starts < since) & (self._ends > since - self._apart), max_distance, 1
        ):
            since = earlier.since
        return replace(best, since=since, until=until)

    def _first_alike(self, in_reach: np.ndarray, max_distance: float, direction: int) -> Moment | None:
        """Return the first candidate in reach that is within `max_distance`. With `direction` -1, the latest."""
        rows = np.flatnonzero(in_reach & self._is_candidate)[::direction].tolist()
        return next((moment for moment in map(self._measure, rows) if moment.distance <= max_distance), None)

    def _measure(self, row: int) -> Moment:
        """Return a window as a moment of its own, with its exact distance, which is computed only once."""
        if row not in self._measured:
            self._measured[row] = self._part(row).moment(self._query.sources)
        return self._measured[row]

    def _part(self, row: int) -> WindowPart:
        tick, start, end, packets, _, _ = self._chunk.heads[row].item()
        return WindowPart(
            self._path, tick, start, end, packets, *self._chunk.shared_with(row, self._query.sources)
        )
