"""Counts 32-bit values by sorting them. numpy sorts with vector instructions, and there is no hash whose collisions
could slow it down.
"""

import numpy as np

from netdensest.kernels.jit import kernel


def count_distinct(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the distinct values, ascending as uint64, and how often each occurs. `values` is sorted in place."""
    values.sort()
    distinct = np.count_nonzero(values[1:] != values[:-1]) + (len(values) > 0)
    keys, counts = np.empty(distinct, np.uint64), np.empty(distinct, np.int64)
    _find_runs(values, keys, counts)
    return keys, counts


@kernel
def _find_runs(ascending: np.ndarray, keys: np.ndarray, counts: np.ndarray) -> None:
    """Write the value and the length of each run of equal values.

    To avoid a branch, the first loop writes where each run ends, and the second takes the differences.
    """
    run, last = np.uint64(0), ascending[0] if len(ascending) else np.uint32(0)
    for i in range(len(ascending)):
        run, last = run + np.uint64(ascending[i] != last), ascending[i]
        keys[run], counts[run] = last, i + 1
    before = 0
    for i in range(len(counts)):
        counts[i], before = counts[i] - before, counts[i]
