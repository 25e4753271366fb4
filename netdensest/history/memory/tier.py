"""The summaries of one scale, end to end in five bytes a source: the hypotheses that a tournament sees.

A count that a byte cannot hold is spread over several entries with the same key.
"""

from dataclasses import dataclass

import numpy as np

from netdensest.history.memory.summary import NO_NAMES, RESOLUTION, Summary
from netdensest.kernels.jit import kernel
from netdensest.kernels.ordered import bisect
from netdensest.kernels.pages import reserve
from netdensest.selection.hypotheses import Masses
from netdensest.selection.sketch import estimate_masses, sketch

BYTE = 255
BUCKETS = 512
FIRST_ROWS, FEW_ROWS = 8192, 256  # that are reserved; they cost nothing until they are used
WASTE = 32  # rows are repacked when one in so many is dead

Head = np.dtype(
    [
        ("tier", "u1"),
        ("prefix_v4", "u1"),
        ("prefix_v6", "u1"),
        ("tick", "<i8"),  # the setting `window`
        ("serial", "<i8"),  # counts the blocks as they were made
        ("start", "<i8"),
        ("end", "<i8"),
        ("packets", "<i8"),
        ("trusted", "<i8"),  # the calendar then
        ("held", "<i8"),
        ("peak_rate", "<f4"),  # of its windows
        ("least_rate", "<f4"),
        ("novelty", "<f4"),
        ("distance", "<f4"),  # the largest to a nearest window; -1 if there was none
        ("match_time", "<i8"),
    ]
)


@dataclass(slots=True)
class Entry:
    """A block as it is kept."""

    head: np.ndarray  # of no dimensions
    keys: np.ndarray
    counts: np.ndarray  # uint8
    names: np.ndarray

    @classmethod
    def of(cls, head: np.ndarray, summary: Summary) -> "Entry":
        keys, counts = summary.keys, summary.counts.astype(np.int64)
        if counts.max() > BYTE:
            pieces = (counts + BYTE - 1) // BYTE
            keys, rests, counts = keys.repeat(pieces), (counts - 1) % BYTE + 1, np.full(pieces.sum(), BYTE)
            counts[np.cumsum(pieces) - 1] = rests
        return cls(head, keys, counts.astype(np.uint8), summary.names)


class Tier:
    def __init__(self, width: int, rows: int = FIRST_ROWS) -> None:
        self.width, self.rows = width, 0
        self._names: dict[int, np.ndarray] = {}  # by serial
        self._latest_slot = self._dead = 0
        self._allocate(rows)

    @property
    def heads(self) -> np.ndarray:
        return self._heads[: self.rows]

    @property
    def nbytes(self) -> int:
        return 5 * self._bounds.item(self.rows) + np.count_nonzero(self._is_sketched) * 4 * BUCKETS

    def live(self) -> np.ndarray:
        return self._is_live[: self.rows].nonzero()[0]

    def add(self, entry: Entry) -> bool:
        """Of two blocks for the same time, as when traffic is read again, the fuller stays."""
        slot = (int(entry.head["end"]) - 1) // self.width
        if slot <= self._latest_slot:
            twins = self.live()[(self.heads["end"][self.live()] - 1) // self.width == slot]
            if (self.heads["packets"][twins] >= entry.head["packets"]).any():
                return False
            self.drop(twins)
        self._latest_slot = max(self._latest_slot, slot)
        row, start = self.rows, self._bounds.item(self.rows)
        if row == len(self._heads) or start + len(entry.keys) > len(self._keys):
            self._allocate(2 * len(self._heads))
        end = start + len(entry.keys)
        self._keys[start:end], self._counts[start:end], self._bounds[row + 1] = entry.keys, entry.counts, end
        self._heads[row], self._totals[row] = entry.head, entry.counts.sum()
        self._is_live[row], self._is_sketched[row], self.rows = True, False, row + 1
        if len(entry.names):
            self._names[int(entry.head["serial"])] = entry.names
        return True

    def drop(self, rows: np.ndarray) -> None:
        """The other rows may get new numbers."""
        self._is_live[rows], self._dead = False, self._dead + len(rows)
        for serial in self.heads["serial"][rows].tolist():
            self._names.pop(serial, None)
        if self._dead * WASTE > self.rows:
            self._repack()

    def entries(self, rows: np.ndarray) -> int:
        return int((self._bounds[rows + 1] - self._bounds[rows]).sum())

    def summary(self, row: int) -> Summary:
        span = slice(*self._bounds[row : row + 2])
        names = self._names.get(int(self._heads[row]["serial"]), NO_NAMES)
        keys = self._keys[span]
        firsts = np.flatnonzero(np.append(True, keys[1:] != keys[:-1]))
        return Summary(keys[firsts], np.add.reduceat(self._counts[span], firsts, dtype=np.int64), names)

    def distances(self, rows: np.ndarray, query: Summary) -> np.ndarray:
        distances = np.empty(len(rows))
        _measure(
            self._keys, self._counts, self._bounds, self._totals, rows, query.keys, query.shares, distances
        )
        return distances

    def probabilities(self, rows: np.ndarray, points: np.ndarray) -> np.ndarray:
        table = np.zeros((len(rows), len(points)), np.float32)
        _look_up(self._keys, self._counts, self._bounds, self._totals, rows, points, table)
        return table

    def masses(self, first: np.ndarray, second: np.ndarray, samples: int | None = None) -> Masses:
        rows = np.append(first, second)
        for row in np.unique(rows[~self._is_sketched[rows]]).tolist():
            summary = self.summary(row)
            self._sketches[row] = sketch(summary.keys.astype(np.uint64), summary.shares, BUCKETS)
            self._is_sketched[row] = True
        return estimate_masses(self._sketches, first, second, samples)

    def _allocate(self, rows: int) -> None:
        used = self._bounds.item(self.rows) if self.rows else 0

        def moved(name: str, size: int, dtype: np.dtype | type, kept: int = self.rows) -> np.ndarray:
            array = reserve(size, dtype)
            if self.rows:
                array[:kept] = getattr(self, name)[:kept]
            return array

        self._keys = moved("_keys", rows * RESOLUTION, np.uint32, used)
        self._counts = moved("_counts", rows * RESOLUTION, np.uint8, used)
        self._bounds: np.ndarray = moved("_bounds", rows + 1, np.int64, self.rows + 1)
        self._heads, self._totals = moved("_heads", rows, Head), moved("_totals", rows, np.float64)
        self._is_live = moved("_is_live", rows, np.bool_)
        self._is_sketched = reserve(rows, np.bool_)
        self._sketches = reserve(rows * BUCKETS, np.float32).reshape(rows, BUCKETS)

    def _repack(self) -> None:
        """In place, so that it takes no more memory."""
        live = self.live()
        _close_up(self._keys, self._counts, self._bounds, live)
        for new in np.flatnonzero(self._is_sketched[live]).tolist():
            self._sketches[new] = self._sketches[live[new]]
        for array in self._heads, self._totals, self._is_live, self._is_sketched:
            array[: len(live)] = array[live]
        self._is_sketched[len(live) : self.rows] = False
        self.rows, self._dead = len(live), 0


@kernel
def _close_up(keys: np.ndarray, counts: np.ndarray, bounds: np.ndarray, live: np.ndarray) -> None:
    used = 0
    for new, old in enumerate(live):
        start, end, bounds[new] = bounds[old], bounds[old + 1], used
        for at in range(start, end):
            keys[used], counts[used] = keys[at], counts[at]
            used += 1
    bounds[len(live)] = used


@kernel
def _measure(
    keys: np.ndarray,
    counts: np.ndarray,
    bounds: np.ndarray,
    totals: np.ndarray,
    rows: np.ndarray,
    query_keys: np.ndarray,
    query_shares: np.ndarray,
    out: np.ndarray,
) -> None:
    """1 − Σ min(query, row), by merging. `used` is what a key's earlier entries took of the query's share."""
    for i, row in enumerate(rows):
        at, end, j = np.uint64(bounds[row]), np.uint64(bounds[row + 1]), np.uint64(0)
        overlap, used, unit = 0.0, 0.0, 1 / totals[row]
        while at < end and j < np.uint64(len(query_keys)):
            key, wanted = keys[at], query_keys[j]
            common = min(counts[at] * unit, query_shares[j] - used) * (key == wanted)
            overlap, used = overlap + common, (used + common) * (key <= wanted)
            at, j = at + np.uint64(key <= wanted), j + np.uint64(key > wanted)
        out[i] = max(1 - overlap, 0.0)


@kernel
def _look_up(
    keys: np.ndarray,
    counts: np.ndarray,
    bounds: np.ndarray,
    totals: np.ndarray,
    rows: np.ndarray,
    points: np.ndarray,
    table: np.ndarray,
) -> None:
    for i, row in enumerate(rows):
        start = bounds[row]
        for j, point in enumerate(points):
            at, count = bisect(keys[start : bounds[row + 1]], point), 0
            while at >= 0 and keys[start + at] == point:
                at, count = at - 1, count + counts[start + at]
            table[i, j] = count / totals[row]
