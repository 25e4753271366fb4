"""Windows held in slabs and addressed by number: the hypotheses that the selection methods see."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from netdensest.history.query import SMALL, Query
from netdensest.history.slab import Slab
from netdensest.history.small import SmallWindows
from netdensest.selection.hypotheses import Masses
from netdensest.selection.sketch import BUCKETS, estimate_masses, sketch

LONG_TERM_ROWS = 32
ROWS_AT_ONCE = 256
SKETCH_BYTES = 4 * BUCKETS


@dataclass
class _Tenancy:
    slab: Slab
    long_term: bool
    numbers: set[int] = field(default_factory=set)


@dataclass(slots=True)
class _Loose:
    keys: np.ndarray
    counts: np.ndarray
    long_term: bool = False

    @property
    def nbytes(self) -> int:
        return self.keys.nbytes + self.counts.nbytes


class Store:
    """A slab is freed when the last of its windows is. Windows that outstay their neighbours move to
    long-term slabs, which are repacked when half empty.

    Small windows stay loose, without a slab or a sketch, until a tournament or a snapshot needs those.
    """

    def __init__(self, capacity: int, rows_per_slab: int) -> None:
        self.sketches = np.zeros((capacity, BUCKETS), np.float32)
        self._small = SmallWindows(capacity)
        self.nbytes = self._large = 0
        self._loose: dict[int, _Loose] = {}
        self._rows_per_slab = rows_per_slab
        self._slabs: dict[int, _Tenancy] = {}
        self._open = {False: -1, True: -1}  # the slab being filled, for the short and the long term
        self._next_slab = 0
        self._slab_of = np.zeros(capacity, np.int64)
        self._row_of = np.zeros(capacity, np.int64)
        self._free = list(reversed(range(capacity)))

    def put(self, keys: np.ndarray, counts: np.ndarray, sketch: np.ndarray | None) -> int:
        """Hold a window; returns its number. A small one needs no sketch."""
        number = self._free.pop()
        self.nbytes += SKETCH_BYTES
        if len(keys) <= SMALL:
            self._small.put(number, keys, counts)
            self._loose[number] = loose = _Loose(keys, counts)
            self.nbytes += loose.nbytes
        else:
            self.sketches[number], self._large = sketch, self._large + 1
            self._house(number, keys, counts, long_term=False)
        return number

    def small(self, numbers: np.ndarray) -> np.ndarray:
        return numbers[self._small.sizes[numbers] > 0] if self._large else numbers

    def large(self, numbers: np.ndarray) -> np.ndarray:
        return numbers[self._small.sizes[numbers] == 0] if self._large else numbers[:0]

    def drop(self, number: int) -> None:
        self._free.append(number)
        self._large -= not self._small.sizes[number]
        self._small.drop(number)
        self.nbytes -= SKETCH_BYTES
        if loose := self._loose.pop(number, None):
            self.nbytes -= loose.nbytes
            return
        key, tenancy = self._slab_of[number], self._vacate(number)
        if tenancy.long_term and key != self._open[True] and 2 * len(tenancy.numbers) <= tenancy.slab.rows:
            for other in sorted(tenancy.numbers):
                self.move_to_long_term(other)

    def move_to_long_term(self, number: int) -> None:
        if loose := self._loose.get(number):
            loose.long_term = True
            return
        keys, counts = self.window(number)
        self._vacate(number)
        self._house(number, keys, counts, long_term=True)

    def window(self, number: int) -> tuple[np.ndarray, np.ndarray]:
        """Its keys, ascending, and counts in their true proportions."""
        self._settle()
        return self._slabs[self._slab_of[number]].slab.window(int(self._row_of[number]))

    def snapshot(self, numbers: np.ndarray) -> dict[str, Any]:
        self._settle()
        keys, places = np.unique(self._slab_of[numbers], return_inverse=True)
        return {
            "blocks": [self._slabs[key].slab.snapshot() for key in keys],
            "long_term": [self._slabs[key].long_term for key in keys],
            "block_of": places,
            "row_of": self._row_of[numbers],
            "sketches": self.sketches[numbers],
        }

    def restore(self, saved: dict[str, Any], which: np.ndarray, sizes: np.ndarray) -> None:
        """Fill an empty store with some of a snapshot's windows, numbered from 0, of so many sources each."""
        count, keys = len(which), saved["block_of"][which]
        self._slab_of[:count], self._row_of[:count] = keys, saved["row_of"][which]
        self.sketches[:count] = saved["sketches"][which]
        for key in np.unique(keys).tolist():
            numbers = set(np.flatnonzero(keys == key).tolist())
            self._slabs[key] = _Tenancy(Slab.restored(saved["blocks"][key]), saved["long_term"][key], numbers)
        self._free, self._next_slab = self._free[: len(self._free) - count], len(saved["blocks"])
        self.nbytes = self.sketches[:count].nbytes + sum(
            tenancy.slab.nbytes for tenancy in self._slabs.values()
        )
        self._large = int(np.count_nonzero(sizes > SMALL))
        for number in np.flatnonzero(sizes <= SMALL).tolist():
            self._small.put(number, *self.window(number))

    def probabilities(self, rows: np.ndarray, points: np.ndarray) -> np.ndarray:
        table = np.zeros((len(rows), len(points)), np.float32)
        for slab, slab_rows, places in self._by_slab(rows):
            slab.fill_shares(slab_rows, points, table, places)
        return table

    def absent(self, numbers: np.ndarray, keys: np.ndarray) -> np.ndarray:
        """Those of the keys that are in none of these windows."""
        keys, large = keys[~self._small.holds(numbers, keys)], self.large(numbers)
        for at in range(0, len(large), ROWS_AT_ONCE):
            keys = keys[~self.probabilities(large[at : at + ROWS_AT_ONCE], keys).any(axis=0)]
        return keys

    def masses(self, first: np.ndarray, second: np.ndarray, samples: int | None = None) -> Masses:
        self._settle()
        return estimate_masses(self.sketches, first, second, samples)

    def distances(self, numbers: np.ndarray, query: Query) -> np.ndarray:
        """Exact. Between small windows they cost less than a tournament does."""
        if len(query.sources) > SMALL:
            return self._distances_by_slab(numbers, query)
        distances = self._small.distances(numbers, query.sources)
        if len(large := self.large(numbers)):
            distances[self._small.sizes[numbers] == 0] = self._distances_by_slab(large, query)
        return distances

    def separations(self, number: int, others: np.ndarray) -> np.ndarray:
        """The distances from one stored window to others: exact among small ones, else from the sketches."""
        if self._small.sizes[number] and not len(self.large(others)):
            return self._small.distances_from(number, others)
        return self.masses(np.full_like(others, number), others).distance

    def _settle(self) -> None:
        while self._loose:
            number = next(iter(self._loose))
            loose = self._loose.pop(number)
            self.nbytes -= loose.nbytes
            self.sketches[number] = sketch(loose.keys, loose.counts / loose.counts.sum())
            self._house(number, loose.keys, loose.counts, long_term=loose.long_term)

    def _distances_by_slab(self, numbers: np.ndarray, query: Query) -> np.ndarray:
        distances = np.empty(len(numbers))
        for slab, rows, places in self._by_slab(numbers):
            distances[places] = slab.distances(rows, query.shares)
        return distances

    def _house(self, number: int, keys: np.ndarray, counts: np.ndarray, *, long_term: bool) -> None:
        if counts.min() > 1:
            counts = counts // np.gcd.reduce(counts)  # a sampling rate's multiples fit in bytes again
        tenancy = self._slabs.get(self._open[long_term])
        before = tenancy.slab.nbytes if tenancy else 0
        if not tenancy or not tenancy.slab.append(keys, counts):
            slab, before = Slab(LONG_TERM_ROWS if long_term else self._rows_per_slab, len(keys)), 0
            slab.append(keys, counts)
            tenancy = self._slabs[self._next_slab] = _Tenancy(slab, long_term)
            self._open[long_term], self._next_slab = self._next_slab, self._next_slab + 1
        tenancy.numbers.add(number)
        self._slab_of[number], self._row_of[number] = self._open[long_term], tenancy.slab.rows - 1
        self.nbytes += tenancy.slab.nbytes - before

    def _vacate(self, number: int) -> _Tenancy:
        key = int(self._slab_of[number])
        tenancy = self._slabs[key]
        tenancy.numbers.remove(number)
        if not tenancy.numbers:
            self.nbytes -= self._slabs.pop(key).slab.nbytes
        return tenancy

    def _by_slab(self, numbers: np.ndarray) -> Iterator[tuple[Slab, np.ndarray, np.ndarray]]:
        """Each slab, the rows in it, and their places in `numbers`."""
        self._settle()
        keys = self._slab_of[numbers]
        for key in set(keys.tolist()):
            places = (keys == key).nonzero()[0]
            yield self._slabs[key].slab, self._row_of[numbers[places]], places
