"""An index of the windows with few sources, through which thousands of exact distances take one short loop.

Each source gets a number, so that a query is a plain vector. The windows lie end to end in a log, which is
repacked when it is full.
"""

import numpy as np

from netdensest.history.query import SMALL
from netdensest.kernels.jit import summing_kernel
from netdensest.windows.counts import SourceCounts

SHORTEST_LOG = 4 * SMALL


class SmallWindows:
    def __init__(self, capacity: int) -> None:
        self.sizes = np.zeros(capacity, np.int64)  # by a window's number; 0 if it is not here
        self._starts = np.zeros(capacity, np.int64)
        self._ids: dict[int, int] = {}  # of sources, from 1
        self._log_ids, self._log_shares = np.zeros(0, np.uint32), np.zeros(0)
        self._by_id = np.zeros(1)  # holds a query's shares while it is measured, and else zeros
        self._used = 0

    def put(self, number: int, keys: np.ndarray, counts: np.ndarray) -> None:
        if self._used + len(keys) > len(self._log_ids):
            self._repack()
        ids, start, self._used = self._ids, self._used, self._used + len(keys)
        self._log_ids[start : self._used] = [ids.setdefault(key, len(ids) + 1) for key in keys.tolist()]
        np.divide(counts, float(sum(counts.tolist())), self._log_shares[start : self._used])
        self._starts[number], self.sizes[number] = start, len(keys)

    def drop(self, number: int) -> None:
        self.sizes[number] = 0

    def distances(self, numbers: np.ndarray, query: SourceCounts) -> np.ndarray:
        """Exact, for windows that are here; 1 for the others."""
        ids = np.array([self._ids.get(key, 0) for key in query.keys.tolist()], np.uint32)
        return self._distances(numbers, ids, query.shares)

    def distances_from(self, number: int, numbers: np.ndarray) -> np.ndarray:
        start = self._starts.item(number)
        entries = slice(start, start + self.sizes.item(number))
        return self._distances(numbers, self._log_ids[entries], self._log_shares[entries])

    def holds(self, numbers: np.ndarray, keys: np.ndarray) -> np.ndarray:
        """For each key, whether one of these windows has it."""
        held = self._log_ids[self._places(numbers)]
        return np.isin([self._ids.get(key, 0) for key in keys.tolist()], held)

    def _places(self, numbers: np.ndarray) -> np.ndarray:
        """In the log, of all their sources."""
        sizes = self.sizes[numbers]
        return np.arange(sizes.sum()) + np.repeat(self._starts[numbers] - (np.cumsum(sizes) - sizes), sizes)

    def _distances(self, numbers: np.ndarray, ids: np.ndarray, shares: np.ndarray) -> np.ndarray:
        distances = np.empty(len(numbers))
        _measure(
            numbers,
            self._starts,
            self.sizes,
            self._log_ids,
            self._log_shares,
            ids,
            shares,
            self._by_id,
            distances,
        )
        return distances

    def _repack(self) -> None:
        self._used, starts = int(self.sizes.sum()), np.cumsum(self.sizes) - self.sizes
        places = self._places(np.arange(len(self.sizes)))
        live, ids = np.unique(self._log_ids[places], return_inverse=True)
        keys, room = np.array(list(self._ids), np.uint64)[live - 1], max(self._used, SHORTEST_LOG)
        self._ids, self._starts = {key: i for i, key in enumerate(keys.tolist(), 1)}, starts
        self._log_ids = np.pad(ids.astype(np.uint32) + 1, (0, room))
        self._log_shares = np.pad(self._log_shares[places], (0, room))
        self._by_id = np.zeros(len(self._log_ids) + 1)


@summing_kernel
def _measure(
    numbers: np.ndarray,
    starts: np.ndarray,
    sizes: np.ndarray,
    ids: np.ndarray,
    shares: np.ndarray,
    query_ids: np.ndarray,
    query_shares: np.ndarray,
    query: np.ndarray,
    out: np.ndarray,
) -> None:
    for i in range(len(query_ids)):
        query[query_ids[i]] = query_shares[i]
    for i in range(len(numbers)):
        number, overlap = np.uint64(numbers[i]), 0.0
        for at in range(np.uint64(starts[number]), np.uint64(starts[number] + sizes[number])):
            overlap += min(query[ids[at]], shares[at])
        out[i] = max(1 - overlap, 0.0)
    for source in query_ids:
        query[source] = 0
