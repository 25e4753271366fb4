"""Windows with few sources are indexed here, so that thousands of exact distances take one short loop.

Each source gets a small integer id, which makes a query a plain vector. The windows lie end to end in a log
of ids and counts, which is repacked when it is full. A query is written after the last window, where it stays
if it is stored next.
"""

import numpy as np

from netdensest.history.query import MAX_SMALL_SOURCES
from netdensest.kernels.jit import summing_kernel
from netdensest.kernels.numbering import KeyNumbers
from netdensest.windows.counts import NO_SOURCES, SourceCounts

DISTANCE_DECIMALS = 6  # of a distance; beyond them, the order of additions would decide between equal windows
DISTANCE_TOLERANCE = 10**-DISTANCE_DECIMALS / 2
MIN_SPARE_ENTRIES = 4 * MAX_SMALL_SOURCES  # free entries after a repack; a few windows must fit
ENTRY_BYTES = 72  # in the log and the table of ids, which are twice as long as needed


class SmallWindows:
    """A second copy of a store's windows that have at most `MAX_SMALL_SOURCES` sources, by window number."""

    def __init__(self, capacity: int) -> None:
        self._query = capacity  # the number under which a query is measured
        self.sizes = np.zeros(capacity + 1, np.int32)  # by a window's number; 0 if it is not here
        self._starts, self._share_per_packet = np.zeros(capacity + 1, np.int32), np.zeros(capacity + 1)
        self._ids = KeyNumbers(0)
        self._log_ids, self._log_counts = np.zeros(0, np.uint32), np.zeros(0)
        self._by_id = np.zeros(0)  # holds a query's shares while it is measured, and else zeros
        self._one_number, self._distances = np.zeros(1, np.int64), np.zeros(capacity)  # scratch space
        self._used = self._live = 0  # entries of the log, with and without those of dropped windows
        self._written = NO_SOURCES  # what lies after the last window

    @property
    def nbytes(self) -> int:
        """The memory that its windows take at worst, when the log is full and every source is another."""
        return self._live * ENTRY_BYTES

    def put(self, number: int, sources: SourceCounts) -> None:
        self._write(number, sources)
        self._used += len(sources.keys)
        self._live += len(sources.keys)
        self._written = NO_SOURCES

    def drop(self, number: int) -> None:
        self._live -= self.sizes.item(number)
        self.sizes[number] = 0

    def nearest(self, numbers: np.ndarray, query: SourceCounts) -> tuple[int, float]:
        """Return the first of the windows that are nearest to the query, and its exact distance."""
        self._write(self._query, query)
        index = self._measure(self._query, numbers, self._distances)
        return numbers.item(index), self._distances.item(index)

    def distances(self, numbers: np.ndarray, query: SourceCounts) -> np.ndarray:
        """Return the query's exact distance to each window, or 1 for a window that is not held here."""
        self._write(self._query, query)
        return self.distances_from(self._query, numbers)

    def distances_from(self, number: int, numbers: np.ndarray) -> np.ndarray:
        """Return the exact distances from the window `number` to the windows `numbers`."""
        self._measure(number, numbers, distances := np.empty(len(numbers)))
        return distances

    def distance_between(self, number: int, other: int) -> float:
        self._one_number[0] = other
        self._measure(number, self._one_number, self._distances)
        return self._distances.item(0)

    def holds(self, numbers: np.ndarray, keys: np.ndarray) -> np.ndarray:
        """Return, for each key, whether any of these windows contains it."""
        return np.isin(keys, self._ids.keys[self._log_ids[self._log_indices(numbers)]])

    def _write(self, number: int, sources: SourceCounts) -> None:
        """Write sources after the last window, unless they are there already, and make `number` refer to them."""
        size = len(sources.keys)
        if sources is not self._written:
            if max(self._used, self._ids.count) + size > len(self._log_ids):
                self._repack()
            self._ids.assign(sources.keys, self._log_ids[self._used :])
            self._log_counts[self._used : self._used + size] = sources.counts
            self._written = sources
        self._starts[number], self.sizes[number] = self._used, size
        self._share_per_packet[number] = 1 / (sources.packets or 1)

    def _measure(self, query: int, numbers: np.ndarray, out: np.ndarray) -> int:
        ids, counts = self._log_ids, self._log_counts
        return _measure(
            query, numbers, self._starts, self.sizes, self._share_per_packet, ids, counts, self._by_id, out
        )

    def _log_indices(self, numbers: np.ndarray) -> np.ndarray:
        """Return the indices in the log of all the sources of these windows."""
        sizes = self.sizes[numbers]
        return np.arange(sizes.sum()) + np.repeat(self._starts[numbers] - (np.cumsum(sizes) - sizes), sizes)

    def _repack(self) -> None:
        """Rebuild the log without the dropped windows, and renumber the sources that remain."""
        self.sizes[self._query] = 0
        indices = self._log_indices(np.arange(len(self.sizes)))
        keys, counts = self._ids.keys[self._log_ids[indices]], self._log_counts[indices]
        self._used, self._starts = len(keys), np.cumsum(self.sizes, dtype=np.int32) - self.sizes
        capacity = self._used + max(self._used, MIN_SPARE_ENTRIES)
        self._ids, self._log_ids = KeyNumbers(capacity), np.empty(capacity, np.uint32)
        self._ids.assign(keys, self._log_ids)
        self._log_counts, self._by_id = np.zeros(capacity), np.zeros(capacity)
        self._log_counts[: self._used] = counts


@summing_kernel
def _measure(
    query: int,
    numbers: np.ndarray,
    starts: np.ndarray,
    sizes: np.ndarray,
    share_per_packet: np.ndarray,
    ids: np.ndarray,
    counts: np.ndarray,
    by_id: np.ndarray,
    out: np.ndarray,
) -> int:
    """Write 1 − Σ min(query, window) for each window to `out`, and return the index of the nearest.

    A later window is nearer than an earlier one only by more than `DISTANCE_TOLERANCE`.
    `by_id` is scratch space that is left all zero.
    """
    nearest, to_beat = 0, np.float64(2)
    for entry in range(starts[query], starts[query] + sizes[query]):
        by_id[ids[entry]] = counts[entry] * share_per_packet[query]
    for i in range(len(numbers)):
        number, overlap = np.uint64(numbers[i]), 0.0
        for entry in range(np.uint64(starts[number]), np.uint64(starts[number] + sizes[number])):
            overlap += min(by_id[ids[entry]], counts[entry] * share_per_packet[number])
        out[i] = distance = max(1 - overlap, 0.0)
        if distance < to_beat:
            nearest, to_beat = i, distance - DISTANCE_TOLERANCE
    for entry in range(starts[query], starts[query] + sizes[query]):
        by_id[ids[entry]] = 0
    return nearest
