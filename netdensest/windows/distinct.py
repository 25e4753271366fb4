"""Counting 32-bit values by sorting them, which numpy does with vector instructions. There is no hash to collide."""

import numpy as np

from netdensest.kernels.jit import kernel


def count_distinct(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct values, ascending as uint64, and how often each occurs. `values` is sorted in place."""
    values.sort()
    distinct = np.count_nonzero(values[1:] != values[:-1]) + (len(values) > 0)
    keys, bounds = np.empty(distinct, np.uint64), np.zeros(distinct + 1, np.int64)
    _find_runs(values, keys, bounds[1:])
    return keys, bounds[1:] - bounds[:-1]


@kernel
def _find_runs(ascending: np.ndarray, keys: np.ndarray, ends: np.ndarray) -> None:
    run, last = np.uint64(0), ascending[0] if len(ascending) else np.uint32(0)
    for i in range(len(ascending)):
        run, last = run + np.uint64(ascending[i] != last), ascending[i]
        keys[run], ends[run] = last, i + 1
