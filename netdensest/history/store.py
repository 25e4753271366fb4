"""The store holds the history's windows, and offers them to the tournament and the other selection methods."""

from dataclasses import dataclass, field

import numpy as np

from netdensest.history.index import ENTRY_BYTES, IndexState, WindowIndex
from netdensest.history.knockout import Midpoints, StoredCandidates, shares_at
from netdensest.history.query import MAX_INDEXED_SOURCES, MAX_SMALL_SOURCES, Query
from netdensest.history.slab import Slab, SlabState
from netdensest.history.slab_set import NO_SLAB, SlabSet
from netdensest.kernels.pages import reserve
from netdensest.selection.hypotheses import Masses
from netdensest.selection.sketch import BUCKETS, estimate_masses, sketch
from netdensest.windows.counts import NO_SOURCES, SourceCounts

MAX_LOOKUP_ROWS = 512  # windows looked up at once, which bounds the table of shares
MAX_INDEX_SHARE = 0.5  # of the memory limit, that a whole history of a window's size may take in the index
REMEMBERED_OPPONENTS = 32  # of each window; by default, about so many can meet it in fixed places
WINDOW_BYTES = 4 * BUCKETS + REMEMBERED_OPPONENTS * Midpoints.itemsize  # for its sketch and its midpoints


@dataclass
class StoreState:
    """Some of a store's windows, as a checkpoint holds them. Before format 4, all were in slabs."""

    slabs: list[SlabState]
    long_term: list[bool]  # for each slab
    slab_of: np.ndarray  # for each window, as is the next; `NO_SLAB` for one of the index
    row_of: np.ndarray
    sketches: np.ndarray  # of the windows in slabs
    index: IndexState = field(default_factory=IndexState)
    serials: np.ndarray = field(default_factory=lambda: np.zeros(0, np.int64))  # from format 4 on


class WindowStore:
    """The sources of windows, by window number. It implements `Hypotheses`.

    A window is held in the index, which is quick, or in a slab, which is small. One of the index gets its sketch only
    when a tournament needs it. `serials` counts the windows as they were put, from 1.
    """

    def __init__(self, capacity: int, rows_per_slab: int) -> None:
        self.serials = np.zeros(capacity, np.int64)
        self._sketches = reserve(capacity * BUCKETS, np.float32).reshape(capacity, BUCKETS)
        self._midpoints = reserve(capacity * REMEMBERED_OPPONENTS, Midpoints).reshape(capacity, -1)
        self._index, self._slabs = WindowIndex(capacity), SlabSet(capacity, rows_per_slab)
        self._max_indexed_sources = MAX_INDEXED_SOURCES
        self._unsketched: set[int] = set()
        self._last_serial = 0
        self._free = list(reversed(range(capacity)))
        # The last query that was measured, with its entries in the index as that stands.
        self._last_entries: tuple[Query, np.ndarray] | None = None

    @property
    def nbytes(self) -> int:
        return (len(self.serials) - len(self._free)) * WINDOW_BYTES + self._index.nbytes + self._slabs.nbytes

    @property
    def has_slabs(self) -> bool:
        return self._slabs.nbytes > 0

    def fit(self, memory_limit: int) -> None:
        """From now on, index only windows of a size of which a whole history fits well within this many bytes."""
        affordable = int(MAX_INDEX_SHARE * memory_limit / len(self.serials) / ENTRY_BYTES)
        self._max_indexed_sources = min(max(affordable, MAX_SMALL_SOURCES), MAX_INDEXED_SOURCES)

    def put(self, query: Query) -> int:
        """Store a window and return its number."""
        number, sources = self._free.pop(), query.sources
        self.serials[number] = self._last_serial = self._last_serial + 1
        self._last_entries = None
        if len(sources.keys) <= self._max_indexed_sources:
            self._index.put(number, sources)
            self._unsketched.add(number)
        else:
            self._slabs.put(number, sources.keys, sources.counts)
            self._set_sketch(
                number, sketch(sources.keys, sources.shares) if query.sketch is None else query.sketch
            )
        return number

    def drop(self, number: int) -> None:
        self._free.append(number)
        self._unsketched.discard(number)
        (self._index if self._index.row_of.item(number) else self._slabs).drop(number)

    def move_to_long_term(self, number: int) -> None:
        """Note that a window will be kept longer than its neighbours."""
        if not self._index.row_of.item(number):
            self._slabs.move_to_long_term(number)

    def is_indexed(self, numbers: np.ndarray) -> np.ndarray:
        return self._index.row_of[numbers] > 0

    def snapshot(self, numbers: np.ndarray) -> StoreState:
        in_slabs = ~self.is_indexed(numbers)
        slabs, long_term, indices = self._slabs.snapshot(numbers[in_slabs])
        slab_of, row_of = np.full(len(numbers), NO_SLAB), self._index.row_of[numbers]
        slab_of[in_slabs], row_of[in_slabs] = indices, self._slabs.row_of[numbers[in_slabs]]
        sketches = self._sketches[numbers[in_slabs]]
        return StoreState(
            slabs, long_term, slab_of, row_of, sketches, self._index.snapshot(), self.serials[numbers]
        )

    def restore(self, saved: StoreState, which: np.ndarray, sizes: np.ndarray) -> None:
        """Fill an empty store with the saved windows `which`, numbered from 0. `sizes` are their numbers of sources.

        Those that an earlier release held in slabs, and that are small enough, move to the index.
        """
        count, slab_ids, rows = len(which), saved.slab_of[which], saved.row_of[which]
        self.serials[:count] = saved.serials[which] if len(saved.serials) else which + 1
        self._free, self._last_serial = self._free[: len(self._free) - count], int(self.serials.max())
        indexed = np.flatnonzero(slab_ids == NO_SLAB)
        self._index.restore(saved.index, indexed, rows[indexed])
        moves = (slab_ids != NO_SLAB) & (sizes <= self._max_indexed_sources) & (not len(saved.serials))
        for slab_id in np.unique(slab_ids[moves]).tolist():
            slab = Slab.restored(saved.slabs[slab_id])
            for number in np.flatnonzero(moves & (slab_ids == slab_id)).tolist():
                self._index.put(number, SourceCounts(*slab.window(rows[number]), NO_SOURCES.ipv6))
        stays = (slab_ids != NO_SLAB) & ~moves
        for slab_id in np.unique(slab_ids[stays]).tolist():
            numbers = np.flatnonzero(stays & (slab_ids == slab_id))
            self._slabs.restore(
                saved.slabs[slab_id], numbers.tolist(), rows[numbers], long_term=saved.long_term[slab_id]
            )
        sketch_rows = np.cumsum(saved.slab_of != NO_SLAB) - 1  # only the windows in slabs have a saved sketch
        self._sketches[:count][stays] = saved.sketches[sketch_rows[which[stays]]]
        self._unsketched = set(np.flatnonzero(~stays).tolist())

    def candidates(self) -> StoredCandidates:
        """Return all windows in the form that the compiled tournament takes."""
        self._make_sketches()
        return self._as_candidates()

    def probabilities(self, rows: np.ndarray, points: np.ndarray) -> np.ndarray:
        return shares_at(self._as_candidates(), np.ascontiguousarray(rows), points)

    def masses(self, first: np.ndarray, second: np.ndarray, samples: int | None = None) -> Masses:
        self._make_sketches()
        return estimate_masses(self._sketches, first, second, samples)

    def absent(self, numbers: np.ndarray, keys: np.ndarray) -> np.ndarray:
        """Return those of the keys that are in none of these windows."""
        for start in range(0, len(numbers), MAX_LOOKUP_ROWS):
            keys = keys[~self.probabilities(numbers[start : start + MAX_LOOKUP_ROWS], keys).any(axis=0)]
        return keys

    def distances(self, numbers: np.ndarray, query: Query) -> np.ndarray:
        """Return the exact distance from the query to each of these windows."""
        if not self.has_slabs:
            return self._index.distances(self._entries_of(query), numbers)
        in_slabs = ~self.is_indexed(numbers)
        if in_slabs.all():
            return self._slabs.distances(numbers, query.shares)
        distances = self._index.distances(self._entries_of(query), numbers)
        distances[in_slabs] = self._slabs.distances(numbers[in_slabs], query.shares)
        return distances

    def nearest_indexed(self, numbers: np.ndarray, query: Query) -> tuple[int, float]:
        """Return the first of the nearest of these windows of the index, and its exact distance."""
        return self._index.nearest(query.sources, numbers)

    def distances_between(self, number: int, others: np.ndarray) -> np.ndarray:
        """Return the distances from one stored window to some others: exact within the index, and else estimated."""
        if not self._index.row_of.item(number):
            return self.masses(np.full_like(others, number), others).distance
        distances = self._index.distances_from(number, others)
        if self.has_slabs and len(in_slabs := np.flatnonzero(~self.is_indexed(others))):
            distances[in_slabs] = self.masses(np.full_like(in_slabs, number), others[in_slabs]).distance
        return distances

    def distance_between(self, number: int, other: int) -> float:
        return self.distances_between(number, np.array([other])).item()

    def _as_candidates(self) -> StoredCandidates:
        slabs = self._slabs.directory if self.has_slabs else None
        rows = max(self._index.rows, len(self.serials))
        return StoredCandidates(
            self._sketches, self.serials, self._midpoints, self._index.arrays, slabs, None, rows
        )

    def _entries_of(self, query: Query) -> np.ndarray:
        if not self._last_entries or self._last_entries[0] is not query:
            self._last_entries = query, self._index.known_entries(query.sources)
        return self._last_entries[1]

    def _make_sketches(self) -> None:
        while self._unsketched:
            number = self._unsketched.pop()
            self._set_sketch(number, sketch(*self._index.window(number)))

    def _set_sketch(self, number: int, made: np.ndarray) -> None:
        """Give a window its sketch, and forget the midpoints of the window that had its number before."""
        self._sketches[number], self._midpoints[number] = made, 0
