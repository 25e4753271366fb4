"""A sample's packets, sorted into services: a protocol, with those ports and flags that do not vary."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from netdensest.capture.headers import LATER_FRAGMENT, UNKNOWN

PORTS = "source_port", "destination_port"
MIN_CONSTANT_SHARE = 0.95  # of a vector's packets, that must have a port or flags for those not to vary
MIN_PORT_SAMPLES = 3  # that must share a port; fewer may do so by chance
MIN_PORT_SOURCES = 3  # sources that must share a second port; those of one source are merely its connections


@dataclass(frozen=True)
class Vector:
    """A kind of packet: a protocol, with those ports and TCP flags that do not vary."""

    protocol: int
    is_fragment: bool = False  # a later one, which has no ports
    source_port: int = UNKNOWN
    destination_port: int = UNKNOWN
    flags: int = UNKNOWN

    def with_port(self, column: str, port: int) -> "Vector":
        return replace(self, source_port=port) if column == PORTS[0] else replace(self, destination_port=port)


def vectors(
    sample: np.ndarray, min_share: float, classes: np.ndarray | int = 0
) -> list[tuple[Vector, np.ndarray]]:
    """Return the vectors with this share of the packets or bytes, largest first, each with the indices of its rows.

    Rows that differ in `classes` are never in one vector.
    """
    if not len(sample):
        return []
    grouper = _ServiceGrouper(sample, min_share)
    is_fragment = sample["fragment"] == LATER_FRAGMENT
    kinds = (np.int64(classes) * 512 + sample["protocol"]) * 2 + is_fragment
    groups = [np.flatnonzero(kinds == kind) for kind in np.unique(kinds)]
    found = [
        (replace(vector, flags=grouper.common("flags", indices)), indices)
        for rows in groups
        for vector, indices in grouper.by_port(
            Vector(int(sample["protocol"][rows[0]]), bool(is_fragment[rows[0]])), rows
        )
        if grouper.weigh(indices) >= min_share
    ]
    return sorted(found, key=lambda each: -grouper.packets[each[1]].sum())


class _ServiceGrouper:
    """Splits the rows of a sample by their ports. Rows are given by their indices."""

    def __init__(self, sample: np.ndarray, min_share: float) -> None:
        self.packets = sample["packets"] / sample["packets"].sum()
        self._bytes = self.packets * sample["size"] / max(self.packets @ sample["size"], 1)
        self._columns = {name: sample[name].copy() for name in (*PORTS, "flags")}
        self._samples = sample["samples"]
        self._sources, self._least = sample["high"] ^ sample["low"], min_share

    def weigh(self, indices: np.ndarray) -> float:
        """Return the greater of these rows' shares of the packets and of the bytes."""
        return max(self.packets[indices].sum(), self._bytes[indices].sum())

    def common(self, column: str, indices: np.ndarray) -> int:
        """Return the value that nearly all these rows have in the column, or UNKNOWN."""
        value, among = self._commonest(column, indices)
        return (
            value
            if self.packets[among].sum() >= MIN_CONSTANT_SHARE * self.packets[indices].sum()
            else UNKNOWN
        )

    def by_port(self, vector: Vector, indices: np.ndarray) -> Iterator[tuple[Vector, np.ndarray]]:
        """Split the rows by the commonest port of either side, then the rest by the next, and so on."""
        while len(indices):
            leaders = [(*self._commonest(column, indices), column) for column in PORTS]
            port, among, column = max(leaders, key=lambda leader: self.weigh(leader[1]))
            if self.weigh(among) < self._least or self._samples[among].sum() < min(
                MIN_PORT_SAMPLES, len(indices)
            ):
                break
            yield from self._by_other_port(vector.with_port(column, port), among)
            indices = np.setdiff1d(indices, among, assume_unique=True)
        yield vector, indices

    def _by_other_port(self, vector: Vector, indices: np.ndarray) -> Iterator[tuple[Vector, np.ndarray]]:
        column = PORTS[vector.destination_port == UNKNOWN]
        if (port := self.common(column, indices)) != UNKNOWN:
            yield vector.with_port(column, port), indices
            return
        while len(indices):
            port, among = self._commonest(column, indices)
            if self.weigh(among) < self._least or len(np.unique(self._sources[among])) < MIN_PORT_SOURCES:
                break
            yield vector.with_port(column, port), among
            indices = np.setdiff1d(indices, among, assume_unique=True)
        yield vector, indices

    def _commonest(self, column: str, indices: np.ndarray) -> tuple[int, np.ndarray]:
        """Return the commonest known value of these rows in the column, and the indices of those that have it."""
        indices = indices[self._columns[column][indices] != UNKNOWN]
        if not len(indices):
            return UNKNOWN, indices
        values, which = np.unique(self._columns[column][indices], return_inverse=True)
        best = np.maximum(
            np.bincount(which, self.packets[indices]), np.bincount(which, self._bytes[indices])
        ).argmax()
        return int(values[best]), indices[which == best]
