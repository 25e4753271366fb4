"""The slabs of one store, and which row of which slab each of its large windows is."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import count, filterfalse
from typing import NamedTuple

import numpy as np

from netdensest.history.query import QueryShares
from netdensest.history.slab import Slab, SlabArrays, SlabState, fill_from_slab
from netdensest.kernels.jit import inline
from netdensest.kernels.machine import arrays_at, places_of
from netdensest.kernels.ordered import indices_in
from netdensest.kernels.pages import reserve
from netdensest.windows.counts import NO_SOURCES

LONG_TERM_ROWS = 32  # windows in a long-term slab; few, so that repacking one is cheap
MIN_UNSHARED_SOURCES = 50_000  # in a window with a slab of its own; smaller ones would make too many slabs
MIN_RETURNING_SHARE = 0.25  # of a window's sources; with fewer, a shared dictionary costs more than it saves
RETURN_SAMPLE_SOURCES = 64  # the size of the sample from which that share is estimated
FIRST_CHECKED_COUNTS = 64  # a count of 1 among a window's first so many saves reading the rest
NO_SLAB = -1
PLACES_PER_SLAB = 2 * len(SlabArrays._fields)

_TEMPLATE = Slab(1, 0).arrays


class SlabDirectory(NamedTuple):
    """The arrays by which a tournament reads all slabs."""

    template: SlabArrays  # gives the types of a slab's arrays
    places: np.ndarray  # by a slab's id, as is the next: where its arrays are, for `arrays_at`
    filled: np.ndarray  # its rows
    slab_of: np.ndarray  # by a window's number, as is the next
    row_of: np.ndarray


@dataclass
class _SlabUsage:
    """A slab, and the numbers of the windows in it that have not been dropped or moved."""

    slab: Slab
    long_term: bool
    numbers: set[int] = field(default_factory=set)


class SlabSet:
    """Windows in slabs, by their numbers, which are below `capacity`.

    A slab is freed when the last of its windows is. Windows that are kept longer than their neighbours
    therefore move to long-term slabs, which are repacked when half empty.
    """

    def __init__(self, capacity: int, rows_per_slab: int) -> None:
        self.nbytes = 0
        self.slab_of, self.row_of = np.full(capacity, NO_SLAB), np.zeros(capacity, np.int64)
        places = reserve(capacity * PLACES_PER_SLAB, np.int64).reshape(capacity, PLACES_PER_SLAB)
        self.directory = SlabDirectory(
            _TEMPLATE, places, np.zeros(capacity, np.int64), self.slab_of, self.row_of
        )
        self._rows_per_slab = rows_per_slab
        self._slabs: dict[int, _SlabUsage] = {}  # by id; ids are reused, and each slab holds a window
        # The id of the slab being filled, by whether it is long-term.
        self._open = {False: NO_SLAB, True: NO_SLAB}
        self._latest_keys = NO_SOURCES.keys  # of the last window that went into a short-term slab

    def put(self, number: int, keys: np.ndarray, counts: np.ndarray, *, long_term: bool = False) -> None:
        if counts[:FIRST_CHECKED_COUNTS].min() > 1 and counts.min() > 1:
            counts = counts // np.gcd.reduce(counts)  # sampled counts are multiples of the rate
        slab_id = self._open[long_term]
        before = self._slabs[slab_id].slab.nbytes if slab_id != NO_SLAB else 0
        if not long_term and self._is_mostly_new(keys):
            slab_id = self._open[False] = self._add(Slab.of_one(keys, counts), long_term=False)
        elif slab_id != NO_SLAB and self._slabs[slab_id].slab.append(keys, counts):
            self.nbytes += self._slabs[slab_id].slab.nbytes - before
        else:
            slab = Slab(LONG_TERM_ROWS if long_term else self._rows_per_slab, len(keys))
            slab.append(keys, counts)
            slab_id = self._open[long_term] = self._add(slab, long_term=long_term)
        usage = self._slabs[slab_id]
        usage.numbers.add(number)
        self.slab_of[number], self.row_of[number] = slab_id, usage.slab.rows - 1
        self.directory.filled[slab_id] = usage.slab.rows

    def drop(self, number: int) -> None:
        is_open, usage = self.slab_of[number] == self._open[True], self._remove(number)
        if usage.long_term and not is_open and 2 * len(usage.numbers) <= usage.slab.rows:
            for other in sorted(usage.numbers):
                self.move_to_long_term(other)

    def move_to_long_term(self, number: int) -> None:
        """Copy a window to a long-term slab, so that it does not keep its present slab from being freed."""
        keys, counts = self.window(number)
        self._remove(number)
        self.put(number, keys, counts, long_term=True)

    def window(self, number: int) -> tuple[np.ndarray, np.ndarray]:
        """Return a window's keys, ascending, and its counts, which may have been divided by a common factor."""
        return self._slabs[self.slab_of.item(number)].slab.window(self.row_of.item(number))

    def distances(self, numbers: np.ndarray, query: QueryShares) -> np.ndarray:
        """Return the exact distance from the query to each of these windows."""
        distances = np.empty(len(numbers))
        for slab, indices in self._by_slab(numbers):
            distances[indices] = slab.distances(self.row_of[numbers[indices]], query)
        return distances

    def snapshot(self, numbers: np.ndarray) -> tuple[list[SlabState], list[bool], np.ndarray]:
        """Return the slabs of these windows, whether each is long-term, and the index of each window's slab."""
        slab_ids, indices = np.unique(self.slab_of[numbers], return_inverse=True)
        usages = [self._slabs[slab_id] for slab_id in slab_ids]
        return [usage.slab.snapshot() for usage in usages], [usage.long_term for usage in usages], indices

    def restore(self, saved: SlabState, numbers: Sequence[int], rows: np.ndarray, *, long_term: bool) -> None:
        """Add a saved slab, of which these rows are the windows with these numbers."""
        slab_id = self._add(Slab.restored(saved), long_term=long_term)
        self._slabs[slab_id].numbers.update(numbers)
        self.slab_of[numbers], self.row_of[numbers] = slab_id, rows

    def _add(self, slab: Slab, *, long_term: bool) -> int:
        """Enter a slab under the lowest free id, and return that."""
        slab_id = next(filterfalse(self._slabs.__contains__, count()))
        self._slabs[slab_id] = _SlabUsage(slab, long_term)
        self.directory.places[slab_id], self.directory.filled[slab_id] = places_of(slab.arrays), slab.rows
        self.nbytes += slab.nbytes
        return slab_id

    def _remove(self, number: int) -> _SlabUsage:
        slab_id, self.slab_of[number] = self.slab_of.item(number), NO_SLAB
        usage = self._slabs[slab_id]
        usage.numbers.remove(number)
        if not usage.numbers:
            self.nbytes -= self._slabs.pop(slab_id).slab.nbytes
            if self._open[usage.long_term] == slab_id:
                self._open[usage.long_term] = NO_SLAB
        return usage

    def _is_mostly_new(self, keys: np.ndarray) -> bool:
        """Whether this window and the one stored before it are large and share few sources, as in a spoofed flood."""
        earlier, self._latest_keys = self._latest_keys, keys
        if min(len(keys), len(earlier)) < MIN_UNSHARED_SOURCES:
            return False
        some = keys[:: len(keys) // RETURN_SAMPLE_SOURCES].copy()
        return bool(np.mean(indices_in(earlier, some) >= 0) < MIN_RETURNING_SHARE)

    def _by_slab(self, numbers: np.ndarray) -> Iterator[tuple[Slab, np.ndarray]]:
        """Yield each slab that holds some of these windows, and their indices in `numbers`."""
        slab_ids = self.slab_of[numbers]
        for slab_id in set(slab_ids.tolist()):
            yield self._slabs[slab_id].slab, (slab_ids == slab_id).nonzero()[0]


@inline
def fill_from_slabs(
    slabs: SlabDirectory, numbers: np.ndarray, keys: np.ndarray, table: np.ndarray, work: np.ndarray
) -> None:
    """Write the share of `keys[j]` in the window `numbers[i]` to `table[j, i]`, which must be 0. A number may be -1.

    `work` is scratch space of seven lines, with an element for each key and for each window that the set can hold.
    """
    last_of_slab, earlier, rows, columns = work[3], work[4], work[5], work[6]
    for slab_id in range(len(slabs.filled)):
        last_of_slab[slab_id] = -1
    for i in range(len(numbers)):  # links the windows of each slab
        if numbers[i] >= 0 and slabs.slab_of[numbers[i]] != NO_SLAB:
            earlier[i] = last_of_slab[slabs.slab_of[numbers[i]]]
            last_of_slab[slabs.slab_of[numbers[i]]] = i
    for slab_id in range(len(slabs.filled)):
        size, i = 0, last_of_slab[slab_id]
        while i >= 0:
            rows[size], columns[size] = slabs.row_of[numbers[i]], i
            size, i = size + 1, earlier[i]
        if size:
            arrays = arrays_at(slabs.template, slabs.places[slab_id])
            fill_from_slab(arrays, slabs.filled[slab_id], rows[:size], keys, work, table, columns)
