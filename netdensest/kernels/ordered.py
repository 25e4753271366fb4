"""These kernels search and merge ascending arrays of keys, and find the median and the largest values."""

import numpy as np

from netdensest.kernels.jit import inline, kernel

MIN_KEYS_PER_SEARCH = 16  # with more keys than this for each wanted one, binary search beats merging


def indices_in(keys: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Return the index in `keys` of each of `wanted`, or -1. Both arrays ascend and have no repeats."""
    indices = np.empty(len(wanted), np.int32)
    _find_all(keys, wanted, indices)
    return indices


@kernel
def _find_all(keys: np.ndarray, wanted: np.ndarray, indices: np.ndarray) -> None:
    if len(wanted) * MIN_KEYS_PER_SEARCH < len(keys):
        bisect_all(keys, wanted, indices)
    else:
        _merge(keys, wanted, indices)


@inline
def _merge(keys: np.ndarray, wanted: np.ndarray, indices: np.ndarray) -> None:
    """Do the work of `indices_in` by merging.

    The merge has no branches, and runs from both ends at once: each step waits for a load, and two can wait
    together. `x | -(a != b)` is x if a equals b, and -1 otherwise.
    """
    for each in range(len(indices)):
        indices[each] = -1
    i = j = np.uint64(0)
    i_end, j_end, one = np.uint64(len(keys)), np.uint64(len(wanted)), np.uint64(1)
    while i + one < i_end and j + one < j_end:
        key, want, last_key, last_want = keys[i], wanted[j], keys[i_end - one], wanted[j_end - one]
        indices[j] = np.int64(i) | -np.int64(key != want)
        indices[j_end - one] = np.int64(i_end - one) | -np.int64(last_key != last_want)
        i, j = i + np.uint64(key <= want), j + np.uint64(want <= key)
        i_end, j_end = i_end - np.uint64(last_key >= last_want), j_end - np.uint64(last_want >= last_key)
    while i < i_end and j < j_end:
        key, want = keys[i], wanted[j]
        indices[j] = np.int64(i) | -np.int64(key != want)
        i, j = i + np.uint64(key <= want), j + np.uint64(want <= key)


@kernel
def merge_counts(
    a: np.ndarray,
    a_counts: np.ndarray,
    b: np.ndarray,
    b_counts: np.ndarray,
    keys: np.ndarray,
    counts: np.ndarray,
) -> int:
    """Write the union of `a` and `b` to `keys` and the summed counts to `counts`, and return the union's size."""
    i = j = size = np.uint64(0)
    one = np.uint64(1)
    while i < np.uint64(len(a)) and j < np.uint64(len(b)):
        from_a, from_b = a[i] <= b[j], b[j] <= a[i]
        keys[size], counts[size] = min(a[i], b[j]), a_counts[i] * from_a + b_counts[j] * from_b
        i, j, size = i + np.uint64(from_a), j + np.uint64(from_b), size + one
    rest, rest_counts = (a[i:], a_counts[i:]) if i < np.uint64(len(a)) else (b[j:], b_counts[j:])
    for k in range(len(rest)):
        keys[size], counts[size] = rest[k], rest_counts[k]
        size += one
    return np.int64(size)  # type: ignore[return-value]


@inline
def insertion_index(keys: np.ndarray, key: np.uint64 | int) -> int:
    """Return how many of the keys are less than or equal to `key`."""
    begin, size = 0, len(keys)
    while size > 1:
        half = size // 2
        begin += half * (keys[np.uint64(begin + half)] <= key)
        size -= half
    return begin + (size > 0 and keys[begin] <= key)


@inline
def bisect(keys: np.ndarray, key: np.uint64) -> int:
    """Return the index of the key, or -1. Of equal keys, the last is found."""
    index = insertion_index(keys, key) - 1
    return index if index >= 0 and keys[index] == key else -1


@inline
def bisect_all(keys: np.ndarray, wanted: np.ndarray, indices: np.ndarray) -> None:
    """Write `bisect` of each wanted key to `indices`. The searches run in step, so their cache misses overlap."""
    size = len(keys)
    for j in range(len(wanted)):
        indices[j] = 0
    while size > 1:
        half = size // 2
        for j in range(len(wanted)):
            indices[j] += half * (keys[np.uint64(indices[j] + half)] <= wanted[j])
        size -= half
    for j in range(len(wanted)):
        if size == 0 or keys[indices[j]] != wanted[j]:
            indices[j] = -1


@inline
def lower_median(values: np.ndarray) -> float:
    """Return the lower median by Hoare's selection, which reorders the values."""
    low, high, middle = 0, len(values) - 1, (len(values) - 1) // 2
    while low < high:
        pivot, i, j = values[middle], low, high
        while i <= j:
            while values[i] < pivot:
                i += 1
            while values[j] > pivot:
                j -= 1
            if i <= j:
                values[i], values[j] = values[j], values[i]
                i, j = i + 1, j - 1
        low, high = (i if j < middle else low), (j if middle < i else high)
    return values[middle]


@kernel
def find_largest(values: np.ndarray, heap: np.ndarray, indices: np.ndarray) -> None:
    """Fill `indices` with those of the largest of some positive values, ascending. Of equal values the first win.

    `heap` is scratch space of the same length, and must hold zeros.
    """
    for value in values:
        if value > heap[0]:  # it replaces the least of the largest so far
            at = 0
            while 2 * at + 1 < len(heap):
                child = 2 * at + 1
                child += child + 1 < len(heap) and heap[child + 1] < heap[child]
                if value <= heap[child]:
                    break
                heap[at], at = heap[child], child
            heap[at] = value
    least, ties, found = heap[0], 0, 0
    for value in heap:
        ties += value == least
    for i in range(len(values)):
        if values[i] > least or (ties > 0 and values[i] == least):
            ties -= values[i] == least
            indices[found] = i
            found += 1
