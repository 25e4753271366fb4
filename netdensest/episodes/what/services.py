"""A sample's packets, sorted into services: a protocol, with those ports and flags that do not vary."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from netdensest.capture.headers import LATER_FRAGMENT, UNKNOWN

PORTS = "source_port", "destination_port"
NEARLY_ALL = 0.95
LEAST_ROWS = 3  # that must share a port; fewer may do so by chance
SEVERAL = 3  # sources that must share a second port; those of one source are merely its connections


@dataclass(frozen=True)
class Vector:
    protocol: int
    is_fragment: bool = False  # a later one, which has no ports
    source_port: int = UNKNOWN
    destination_port: int = UNKNOWN
    flags: int = UNKNOWN

    def with_port(self, column: str, port: int) -> "Vector":
        return replace(self, source_port=port) if column == PORTS[0] else replace(self, destination_port=port)


def vectors(sample: np.ndarray, least: float) -> list[tuple[Vector, np.ndarray]]:
    """Those with at least this share of the packets or of the bytes, each with its rows' places; largest first."""
    if not len(sample):
        return []
    sorting = _Sorting(sample, least)
    kinds = 2 * sample["protocol"] + (sample["fragment"] == LATER_FRAGMENT)
    found = [
        (replace(vector, flags=sorting.common("flags", places)), places)
        for kind in np.unique(kinds).tolist()
        for vector, places in sorting.by_port(
            Vector(kind >> 1, bool(kind & 1)), np.flatnonzero(kinds == kind)
        )
        if sorting.weigh(places) >= least
    ]
    return sorted(found, key=lambda each: -sorting.packets[each[1]].sum())


class _Sorting:
    def __init__(self, sample: np.ndarray, least: float) -> None:
        self.packets = sample["packets"] / sample["packets"].sum()
        self._bytes = self.packets * sample["size"] / max(self.packets @ sample["size"], 1)
        self._columns = {name: sample[name].copy() for name in (*PORTS, "flags")}
        self._sources, self._least = sample["high"] ^ sample["low"], least

    def weigh(self, places: np.ndarray) -> float:
        return max(self.packets[places].sum(), self._bytes[places].sum())

    def common(self, column: str, places: np.ndarray) -> int:
        value, among = self._commonest(column, places)
        return value if self.packets[among].sum() >= NEARLY_ALL * self.packets[places].sum() else UNKNOWN

    def by_port(self, vector: Vector, places: np.ndarray) -> Iterator[tuple[Vector, np.ndarray]]:
        """The commonest port of either kind takes its packets, again and again."""
        while len(places):
            leaders = [(*self._commonest(column, places), column) for column in PORTS]
            port, among, column = max(leaders, key=lambda leader: self.weigh(leader[1]))
            if self.weigh(among) < self._least or len(among) < min(LEAST_ROWS, len(places)):
                break
            yield from self._by_other_port(vector.with_port(column, port), among)
            places = np.setdiff1d(places, among, assume_unique=True)
        yield vector, places

    def _by_other_port(self, vector: Vector, places: np.ndarray) -> Iterator[tuple[Vector, np.ndarray]]:
        column = PORTS[vector.destination_port == UNKNOWN]
        if (port := self.common(column, places)) != UNKNOWN:
            yield vector.with_port(column, port), places
            return
        while len(places):
            port, among = self._commonest(column, places)
            if self.weigh(among) < self._least or len(np.unique(self._sources[among])) < SEVERAL:
                break
            yield vector.with_port(column, port), among
            places = np.setdiff1d(places, among, assume_unique=True)
        yield vector, places

    def _commonest(self, column: str, places: np.ndarray) -> tuple[int, np.ndarray]:
        """The value, and the places that have it."""
        places = places[self._columns[column][places] != UNKNOWN]
        if not len(places):
            return UNKNOWN, places
        values, which = np.unique(self._columns[column][places], return_inverse=True)
        best = np.maximum(
            np.bincount(which, self.packets[places]), np.bincount(which, self._bytes[places])
        ).argmax()
        return int(values[best]), places[which == best]
