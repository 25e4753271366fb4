"""Groups matches into moments: runs of windows that are close in time and about equally near the query."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from netdensest.history.index import DISTANCE_DECIMALS
from netdensest.windows.counts import SourceCounts

# A window is about as near as the best one if its distance is higher by at most this.
MAX_EXTRA_DISTANCE = 0.1


@dataclass(frozen=True, order=True)
class Moment:
    """One match of a search, from `since` to `until`. Moments sort by distance.

    `distance`, `start`, `tick` and `file` are those of its nearest window. Times are nanoseconds since the epoch.
    """

    distance: float
    start: int
    tick: int
    file: str
    since: int
    until: int


@dataclass(frozen=True)
class WindowPart:
    """A window, or the part of it in one file, reduced to what its distance from the query needs."""

    file: str
    tick: int
    start: int
    end: int
    packets: int
    query_indices: np.ndarray  # in the query, of the sources that it shares with the query
    counts: np.ndarray  # its packets from those sources

    def __add__(self, later: "WindowPart") -> "WindowPart":
        query_indices, inverse = np.unique(
            np.append(self.query_indices, later.query_indices), return_inverse=True
        )
        counts = np.bincount(inverse, np.append(self.counts, later.counts), len(query_indices))
        return replace(
            self,
            end=max(self.end, later.end),
            packets=self.packets + later.packets,
            query_indices=query_indices,
            counts=counts,
        )

    def moment(self, query: SourceCounts) -> Moment:
        """Returns this window as a moment of its own, with its exact total variation distance from the query."""
        overlap = np.minimum(
            query.counts[self.query_indices] / query.packets, self.counts / self.packets
        ).sum()
        distance = round(max(0.0, 1 - float(overlap)), DISTANCE_DECIMALS)
        return Moment(distance, self.start, self.tick, self.file, self.start, self.end)


def distinct(moments: Iterable[Moment], apart: int, max_moments: int) -> list[Moment]:
    """Returns at most `max_moments` moments, the nearest first, with at least `apart` nanoseconds between them.

    Each absorbs the chain of neighbours that are about as near, and suppresses its other neighbours.
    """
    rest = sorted(moments)
    found: list[Moment] = []
    while rest and len(found) < max_moments:
        best = rest[0]
        alike = [moment for moment in rest if moment.distance <= best.distance + MAX_EXTRA_DISTANCE]
        since, until = best.since, best.until
        for moment in sorted(alike, key=lambda moment: moment.since):
            until = max(until, moment.until) if moment.since < until + apart else until
        for moment in sorted(alike, key=lambda moment: -moment.until):
            since = min(since, moment.since) if moment.until > since - apart else since
        found.append(replace(best, since=since, until=until))
        rest = [
            moment for moment in rest[1:] if moment.until <= since - apart or moment.since >= until + apart
        ]
    return found
