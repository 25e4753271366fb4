"""Windows near each other in time, and about equally near the query, are one moment."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from netdensest.history.matcher import DECIMALS
from netdensest.windows.counts import SourceCounts

ALIKE = 0.1  # a neighbour within this of a moment's best distance lengthens it


@dataclass(frozen=True, order=True)
class Moment:
    """Named by its nearest window."""

    distance: float
    start: int
    tick: int
    file: str
    since: int
    until: int


@dataclass(frozen=True)
class Piece:
    """A window, or the part of it in one file, reduced to what its distance from the query needs."""

    file: str
    tick: int
    start: int
    end: int
    packets: int
    places: np.ndarray  # of its sources in the query
    counts: np.ndarray

    def __add__(self, later: "Piece") -> "Piece":
        places, inverse = np.unique(np.append(self.places, later.places), return_inverse=True)
        counts = np.bincount(inverse, np.append(self.counts, later.counts), len(places))
        return replace(
            self,
            end=max(self.end, later.end),
            packets=self.packets + later.packets,
            places=places,
            counts=counts,
        )

    def moment(self, query: SourceCounts) -> Moment:
        overlap = np.minimum(query.counts[self.places] / query.packets, self.counts / self.packets).sum()
        return Moment(
            round(max(0.0, 1 - float(overlap)), DECIMALS),
            self.start,
            self.tick,
            self.file,
            self.start,
            self.end,
        )


def distinct(moments: Iterable[Moment], apart: int, most: int) -> list[Moment]:
    """The nearest first. Each takes in the alike that chain on to it, and hides whatever else is beside it."""
    rest = sorted(moments)
    found: list[Moment] = []
    while rest and len(found) < most:
        best = rest[0]
        alike = [moment for moment in rest if moment.distance <= best.distance + ALIKE]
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
