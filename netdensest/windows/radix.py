"""Counting 32-bit values by a radix sort: three passes whatever the values are, with no hash to collide."""

import numpy as np

from netdensest.kernels.jit import inline, kernel

DIGIT_BITS, DIGITS = 11, 3


def count_distinct(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct values, ascending as uint64, and how often each occurs. `values` is overwritten."""
    if len(values) < 1 << DIGIT_BITS:  # too few to pay for the tallies
        values.sort()
        ascending = values
    else:
        ascending = np.empty_like(values)
        _sort(values, ascending, np.zeros((DIGITS, 1 << DIGIT_BITS), np.uint32))
    distinct = np.count_nonzero(ascending[1:] != ascending[:-1]) + (len(values) > 0)
    keys, bounds = np.empty(distinct, np.uint64), np.zeros(distinct + 1, np.int64)
    _find_runs(ascending, keys, bounds[1:])
    return keys, bounds[1:] - bounds[:-1]


@inline
def _digit(value: np.uint32, position: int) -> np.uint64:
    return np.uint64(value >> DIGIT_BITS * position & (1 << DIGIT_BITS) - 1)


@kernel
def _sort(values: np.ndarray, out: np.ndarray, tallies: np.ndarray) -> None:
    """The two arrays take turns, and an odd number of passes ends in `out`."""
    for value in values:
        for position in range(DIGITS):
            tallies[position, _digit(value, position)] += 1
    for position in range(DIGITS):
        places, before = tallies[position], 0
        for digit in range(len(places)):
            places[digit], before = before, before + places[digit]
        for value in values:
            out[places[_digit(value, position)]] = value
            places[_digit(value, position)] += 1
        values, out = out, values


@kernel
def _find_runs(ascending: np.ndarray, keys: np.ndarray, ends: np.ndarray) -> None:
    run = np.uint64(0)
    for i in range(len(ascending)):
        run += np.uint64(ascending[i] != ascending[max(i - 1, 0)])
        keys[run], ends[run] = ascending[i], i + 1
