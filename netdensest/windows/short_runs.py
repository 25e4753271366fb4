"""Counts the sources of many short runs at once. A run is a batch's consecutive entries in one tick.

A thin link has hundreds of runs in each batch.
"""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from netdensest.capture.batch import Batch
from netdensest.windows.counts import FIRST_IPV6_KEY, NO_SOURCES, SourceCounts, keys_of
from netdensest.windows.tally import Tally

MIN_RUNS = 8  # fewer are quicker to count one by one
MAX_MEAN_RUN_ENTRIES = 256  # and so are longer ones


def has_short_runs(batch: Batch, ends: np.ndarray) -> bool:
    """Whether `tally_runs` suits the runs that end at these indices. It does not take flow records."""
    are_short = len(ends) >= MIN_RUNS and ends[-1] <= MAX_MEAN_RUN_ENTRIES * len(ends)
    return are_short and "rate" not in batch.columns


def tally_runs(batch: Batch, ends: np.ndarray) -> Iterator[Tally]:
    """Yield a tally of each run of entries. The runs are consecutive, and end at the indices `ends`."""
    batch, edges = batch[: ends[-1]], np.append(0, ends)
    sizes, rows = np.diff(edges), batch.picked.searchsorted(edges).tolist()
    octets = (
        np.zeros_like(sizes)
        if batch.octets is None
        else np.add.reduceat(batch.octets, edges[:-1], dtype=np.int64)
    )
    parts = zip(_count_runs(batch, edges), sizes.tolist(), octets.tolist(), rows, rows[1:], strict=False)
    for sources, size, run_bytes, first_row, end_row in parts:
        yield Tally.of(sources, size, run_bytes, batch.headers[first_row:end_row])


def _count_runs(batch: Batch, edges: np.ndarray) -> Iterator[SourceCounts]:
    """Sort the entries by run and key, and yield each run's counts in arrays of their own."""
    keys = keys_of(batch)
    runs = np.arange(len(edges) - 1, dtype=np.min_scalar_type(len(edges))).repeat(np.diff(edges))
    order = keys.argsort()
    order = order[runs[order].argsort(kind="stable")]
    keys = keys[order]
    is_start = np.append(True, keys[1:] != keys[:-1])
    is_start[edges[:-1]] = True
    starts = is_start.nonzero()[0]
    keys, counts = keys[starts], np.add.reduceat(batch.weights()[order], starts)
    ipv6_starts = starts[keys >= FIRST_IPV6_KEY]
    ipv6 = np.column_stack([batch.high[order[ipv6_starts]], batch.low[order[ipv6_starts]]])
    bounds, ipv6_bounds = starts.searchsorted(edges).tolist(), ipv6_starts.searchsorted(edges).tolist()
    totals = np.add.reduceat(counts, bounds[:-1]).tolist()
    for (begin, end), (ipv6_begin, ipv6_end), packets in zip(
        pairwise(bounds), pairwise(ipv6_bounds), totals, strict=True
    ):
        addresses = ipv6[ipv6_begin:ipv6_end].copy() if ipv6_end > ipv6_begin else NO_SOURCES.ipv6
        sources = SourceCounts(keys[begin:end].copy(), counts[begin:end].copy(), addresses)
        sources.packets = packets
        yield sources
