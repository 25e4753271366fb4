"""Samples the small sources of a window or a block without bias, so that it fits a limit on memory."""

import numpy as np

from netdensest.kernels.hashing import GOLDEN, mix64
from netdensest.kernels.jit import as_int64, kernel
from netdensest.windows.counts import SourceCounts


def thinned(sources: SourceCounts, min_exact_count: int, salt: int) -> SourceCounts:
    """Sample the small sources without bias: a count below `min_exact_count` becomes `min_exact_count` or is dropped.

    The random draw is a hash of the source, so a source is treated alike in every block and the errors of two
    blocks mostly cancel. Thinning twice with the same salt would favour the sources that were kept the first time.
    """
    keys, counts = np.empty_like(sources.keys), np.empty_like(sources.counts)
    size = _sample_sources(sources.keys, sources.counts, min_exact_count, np.uint64(salt + 1), keys, counts)
    keys, counts = keys[:size].copy(), counts[:size].copy()
    return SourceCounts(keys, counts, sources.ipv6_of(keys))


@kernel
def _sample_sources(
    keys: np.ndarray,
    counts: np.ndarray,
    min_exact_count: int,
    salt: np.uint64,
    kept: np.ndarray,
    kept_counts: np.ndarray,
) -> int:
    """Write the sources that are kept, each with probability count / `min_exact_count`, and return their number."""
    size = np.uint64(0)
    for i in range(len(keys)):
        uniform = as_int64(mix64(keys[i] - salt * GOLDEN) >> np.uint64(32)) * 2.0**-32
        kept[size], kept_counts[size] = keys[i], max(counts[i], min_exact_count)
        size += np.uint64(counts[i] > uniform * min_exact_count)
    return as_int64(size)
