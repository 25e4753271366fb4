"""The store holds the history's windows in slabs, and offers them to the selection methods as hypotheses."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from netdensest.history.query import MAX_SMALL_SOURCES, Query
from netdensest.history.slab import Slab, SlabState
from netdensest.history.small import SmallWindows
from netdensest.kernels.ordered import indices_in
from netdensest.kernels.pages import reserve
from netdensest.selection.hypotheses import Masses
from netdensest.selection.sketch import BUCKETS, estimate_masses, sketch
from netdensest.windows.counts import NO_SOURCES, SourceCounts

LONG_TERM_ROWS = 32  # windows in a long-term slab; few, so that repacking one is cheap
MAX_LOOKUP_ROWS = 256  # windows looked up at once, which bounds the table of probabilities
MIN_UNSHARED_SOURCES = 50_000  # in a window with a slab of its own; smaller ones would make too many slabs
MIN_RETURNING_SHARE = 0.25  # of a window's sources; with fewer, a shared dictionary costs more than it saves
RETURN_SAMPLE_SOURCES = 64  # the size of the sample from which that share is estimated
FIRST_CHECKED_COUNTS = 64  # a count of 1 among a window's first so many saves reading the rest
SKETCH_BYTES = 4 * BUCKETS  # a float32 for each bucket


@dataclass
class _SlabUsage:
    """A slab, and the numbers of the windows in it that have not been dropped or moved."""

    slab: Slab
    long_term: bool
    numbers: set[int] = field(default_factory=set)


@dataclass
class StoreState:
    """Some of a store's windows, as a checkpoint holds them."""

    slabs: list[SlabState]
    long_term: list[bool]  # for each slab
    slab_of: np.ndarray  # for each window, as are the next two
    row_of: np.ndarray
    sketches: np.ndarray


class WindowStore:
    """The sources and counts of windows, by window number. It implements `Hypotheses`.

    A slab is freed when the last of its windows is. Windows that are kept longer than their neighbours
    therefore move to long-term slabs, which are repacked when half empty.

    Small windows stay pending, without a slab or a sketch, until a tournament or a snapshot needs those.
    """

    def __init__(self, capacity: int, rows_per_slab: int) -> None:
        self.sketches = reserve(capacity * BUCKETS, np.float32).reshape(capacity, BUCKETS)
        self._small = SmallWindows(capacity)
        self._bytes = 0  # of the sketches, the slabs and the pending windows
        self._large_count = 0
        self._pending: dict[int, SourceCounts] = {}
        self._pending_long_term: set[int] = set()  # those of them that are to go to a long-term slab
        self._rows_per_slab = rows_per_slab
        self._slabs: dict[int, _SlabUsage] = {}
        self._open = {False: -1, True: -1}  # the id of the slab being filled, by whether it is long-term
        self._next_slab = 0
        self._latest_keys = NO_SOURCES.keys  # of the last window that went into a short-term slab
        self._slab_of = np.zeros(capacity, np.int64)
        self._row_of = np.zeros(capacity, np.int64)
        self._free = list(reversed(range(capacity)))

    @property
    def nbytes(self) -> int:
        return self._bytes + self._small.nbytes

    @property
    def has_large(self) -> bool:
        """Whether any window has more than `MAX_SMALL_SOURCES` sources."""
        return self._large_count > 0

    def put(self, sources: SourceCounts, sketch: np.ndarray | None) -> int:
        """Store a window and return its number. A small window needs no sketch."""
        number = self._free.pop()
        self._bytes += SKETCH_BYTES
        if len(sources.keys) <= MAX_SMALL_SOURCES:
            self._small.put(number, sources)
            self._pending[number] = sources
            self._bytes += sources.nbytes
        else:
            self.sketches[number] = sketch
            self._large_count += 1
            self._append_to_slab(number, sources.keys, sources.counts, long_term=False)
        return number

    def small(self, numbers: np.ndarray) -> np.ndarray:
        """Return those of the windows that have at most `MAX_SMALL_SOURCES` sources."""
        return numbers[self._small.sizes[numbers] > 0] if self._large_count else numbers

    def large(self, numbers: np.ndarray) -> np.ndarray:
        """Return those of the windows that are not small."""
        return numbers[self._small.sizes[numbers] == 0] if self._large_count else numbers[:0]

    def drop(self, number: int) -> None:
        self._free.append(number)
        if not self._small.sizes[number]:
            self._large_count -= 1
        self._small.drop(number)
        self._bytes -= SKETCH_BYTES
        if number in self._pending:
            self._bytes -= self._pending.pop(number).nbytes
            self._pending_long_term.discard(number)
            return
        slab_id, usage = self._slab_of[number], self._remove_from_slab(number)
        if usage.long_term and slab_id != self._open[True] and 2 * len(usage.numbers) <= usage.slab.rows:
            for other in sorted(usage.numbers):
                self.move_to_long_term(other)

    def move_to_long_term(self, number: int) -> None:
        """Copy a window to a long-term slab, so that it does not keep its present slab from being freed."""
        if number in self._pending:
            self._pending_long_term.add(number)
            return
        keys, counts = self.window(number)
        self._remove_from_slab(number)
        self._append_to_slab(number, keys, counts, long_term=True)

    def window(self, number: int) -> tuple[np.ndarray, np.ndarray]:
        """Return a window's keys, ascending, and its counts, which may have been divided by a common factor."""
        self._flush_pending()
        return self._slabs[self._slab_of[number]].slab.window(int(self._row_of[number]))

    def snapshot(self, numbers: np.ndarray) -> StoreState:
        self._flush_pending()
        slab_ids, indices = np.unique(self._slab_of[numbers], return_inverse=True)
        return StoreState(
            slabs=[self._slabs[slab_id].slab.snapshot() for slab_id in slab_ids],
            long_term=[self._slabs[slab_id].long_term for slab_id in slab_ids],
            slab_of=indices,
            row_of=self._row_of[numbers],
            sketches=self.sketches[numbers],
        )

    def restore(self, saved: StoreState, which: np.ndarray, sizes: np.ndarray) -> None:
        """Fill an empty store with the saved windows `which`, numbered from 0. `sizes` are their numbers of
        sources.
        """
        count, slab_ids = len(which), saved.slab_of[which]
        self._slab_of[:count], self._row_of[:count] = slab_ids, saved.row_of[which]
        self.sketches[:count] = saved.sketches[which]
        for slab_id in np.unique(slab_ids).tolist():
            numbers = set(np.flatnonzero(slab_ids == slab_id).tolist())
            self._slabs[slab_id] = _SlabUsage(
                Slab.restored(saved.slabs[slab_id]), saved.long_term[slab_id], numbers
            )
        self._free, self._next_slab = self._free[: len(self._free) - count], len(saved.slabs)
        self._bytes = self.sketches[:count].nbytes + sum(usage.slab.nbytes for usage in self._slabs.values())
        self._large_count = int(np.count_nonzero(sizes > MAX_SMALL_SOURCES))
        for number in np.flatnonzero(sizes <= MAX_SMALL_SOURCES).tolist():
            self._small.put(number, SourceCounts(*self.window(number), NO_SOURCES.ipv6))

    def probabilities(self, rows: np.ndarray, points: np.ndarray) -> np.ndarray:
        table = np.zeros((len(rows), len(points)), np.float32)
        for slab, slab_rows, indices in self._by_slab(rows):
            slab.fill_shares(slab_rows, points, table, indices)
        return table

    def absent(self, numbers: np.ndarray, keys: np.ndarray) -> np.ndarray:
        """Return those of the keys that are in none of these windows."""
        keys, large = keys[~self._small.holds(numbers, keys)], self.large(numbers)
        for start in range(0, len(large), MAX_LOOKUP_ROWS):
            keys = keys[~self.probabilities(large[start : start + MAX_LOOKUP_ROWS], keys).any(axis=0)]
        return keys

    def masses(self, first: np.ndarray, second: np.ndarray, samples: int | None = None) -> Masses:
        self._flush_pending()
        return estimate_masses(self.sketches, first, second, samples)

    def distances(self, numbers: np.ndarray, query: Query) -> np.ndarray:
        """Return the exact distance from the query to each of these windows."""
        if len(query.sources) > MAX_SMALL_SOURCES:
            return self._distances_by_slab(numbers, query)
        distances = self._small.distances(numbers, query.sources)
        if self._large_count and len(large := self.large(numbers)):
            distances[self._small.sizes[numbers] == 0] = self._distances_by_slab(large, query)
        return distances

    def nearest_small(self, numbers: np.ndarray, query: Query) -> tuple[int, float]:
        """Return the first of the nearest of these windows, and its distance. They and the query must be small."""
        return self._small.nearest(numbers, query.sources)

    def distance_between(self, number: int, other: int) -> float:
        """Return the distance between two stored windows: exact if both are small, and else estimated."""
        if not self._large_count or (self._small.sizes[number] and self._small.sizes[other]):
            return self._small.distance_between(number, other)
        return self.masses(np.array([number]), np.array([other])).distance.item()

    def distances_between(self, number: int, others: np.ndarray) -> np.ndarray:
        """Return `distance_between` for one stored window and each of some others."""
        if not self._small.sizes[number]:
            return self.masses(np.full_like(others, number), others).distance
        distances = self._small.distances_from(number, others)
        if len(large := self.large(others)):
            distances[self._small.sizes[others] == 0] = self.masses(
                np.full_like(large, number), large
            ).distance
        return distances

    def _flush_pending(self) -> None:
        """Give every pending window its sketch and its row in a slab."""
        for number, sources in self._pending.items():
            self._bytes -= sources.nbytes
            self.sketches[number] = sketch(sources.keys, sources.shares)
            self._append_to_slab(
                number, sources.keys, sources.counts, long_term=number in self._pending_long_term
            )
        self._pending.clear()
        self._pending_long_term.clear()

    def _distances_by_slab(self, numbers: np.ndarray, query: Query) -> np.ndarray:
        distances = np.empty(len(numbers))
        for slab, rows, indices in self._by_slab(numbers):
            distances[indices] = slab.distances(rows, query.shares)
        return distances

    def _append_to_slab(self, number: int, keys: np.ndarray, counts: np.ndarray, *, long_term: bool) -> None:
        if counts[:FIRST_CHECKED_COUNTS].min() > 1 and counts.min() > 1:
            counts = counts // np.gcd.reduce(counts)  # sampled counts are multiples of the rate
        slab_id = self._open[long_term]
        before = self._slabs[slab_id].slab.nbytes if slab_id in self._slabs else 0
        if not long_term and self._is_mostly_new(keys):
            slab_id, before = self._add_slab(Slab.of_one(keys, counts), long_term=False), 0
        elif slab_id not in self._slabs or not self._slabs[slab_id].slab.append(keys, counts):
            slab, before = Slab(LONG_TERM_ROWS if long_term else self._rows_per_slab, len(keys)), 0
            slab.append(keys, counts)
            slab_id = self._add_slab(slab, long_term=long_term)
        usage = self._slabs[slab_id]
        usage.numbers.add(number)
        self._slab_of[number], self._row_of[number] = slab_id, usage.slab.rows - 1
        self._bytes += usage.slab.nbytes - before

    def _add_slab(self, slab: Slab, *, long_term: bool) -> int:
        """Make this the slab that is being filled, and return its id."""
        slab_id = self._open[long_term] = self._next_slab
        self._slabs[slab_id], self._next_slab = _SlabUsage(slab, long_term), slab_id + 1
        return slab_id

    def _is_mostly_new(self, keys: np.ndarray) -> bool:
        """Whether this window and the one stored before it are large and share few sources, as in a spoofed flood."""
        earlier, self._latest_keys = self._latest_keys, keys
        if min(len(keys), len(earlier)) < MIN_UNSHARED_SOURCES:
            return False
        some = keys[:: len(keys) // RETURN_SAMPLE_SOURCES].copy()
        return bool(np.mean(indices_in(earlier, some) >= 0) < MIN_RETURNING_SHARE)

    def _remove_from_slab(self, number: int) -> _SlabUsage:
        slab_id = int(self._slab_of[number])
        usage = self._slabs[slab_id]
        usage.numbers.remove(number)
        if not usage.numbers:
            self._bytes -= self._slabs.pop(slab_id).slab.nbytes
        return usage

    def _by_slab(self, numbers: np.ndarray) -> Iterator[tuple[Slab, np.ndarray, np.ndarray]]:
        """Yield each slab that holds some of these windows, their rows in it, and their indices in `numbers`."""
        self._flush_pending()
        slab_ids = self._slab_of[numbers]
        for slab_id in set(slab_ids.tolist()):
            indices = (slab_ids == slab_id).nonzero()[0]
            yield self._slabs[slab_id].slab, self._row_of[numbers[indices]], indices
