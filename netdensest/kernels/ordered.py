"""Kernels on ascending arrays of distinct keys."""

import numpy as np

from netdensest.kernels.jit import inline, kernel

LOPSIDED = 16  # with this many keys for each wanted one, searching beats merging


def places_in(keys: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Where each of the ascending `wanted` stands in `keys`, or -1."""
    places = np.full(len(wanted), -1, np.int32)
    (_search if len(wanted) * LOPSIDED < len(keys) else _merge)(keys, wanted, places)
    return places


@kernel
def _merge(keys: np.ndarray, wanted: np.ndarray, places: np.ndarray) -> None:
    """No branches, and from both ends at once: each step waits on a load, and two can wait together."""
    i = j = np.uint64(0)
    i_end, j_end, one = np.uint64(len(keys)), np.uint64(len(wanted)), np.uint64(1)
    while i + one < i_end and j + one < j_end:
        key, want, last_key, last_want = keys[i], wanted[j], keys[i_end - one], wanted[j_end - one]
        places[j] = np.int64(i) | -np.int64(key != want)
        places[j_end - one] = np.int64(i_end - one) | -np.int64(last_key != last_want)
        i, j = i + np.uint64(key <= want), j + np.uint64(want <= key)
        i_end, j_end = i_end - np.uint64(last_key >= last_want), j_end - np.uint64(last_want >= last_key)
    while i < i_end and j < j_end:
        key, want = keys[i], wanted[j]
        places[j] = np.int64(i) | -np.int64(key != want)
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
    """The keys of both, with their counts added up. Returns how many they are."""
    i = j = size = np.uint64(0)
    one = np.uint64(1)
    while i < np.uint64(len(a)) and j < np.uint64(len(b)):
        from_a, from_b = a[i] <= b[j], b[j] <= a[i]
        keys[size], counts[size] = min(a[i], b[j]), a_counts[i] * from_a + b_counts[j] * from_b
        i, j, size = i + np.uint64(from_a), j + np.uint64(from_b), size + one
    rest, rest_counts = (a[i:], a_counts[i:]) if i < np.uint64(len(a)) else (b[j:], b_counts[j:])
    for at in range(len(rest)):
        keys[size], counts[size] = rest[at], rest_counts[at]
        size += one
    return np.int64(size)  # type: ignore[return-value]


@kernel
def _search(keys: np.ndarray, wanted: np.ndarray, places: np.ndarray) -> None:
    bisect_all(keys, wanted, places)


@inline
def place_for(keys: np.ndarray, key: np.uint64) -> int:
    """How many of the keys are no greater."""
    begin, size = 0, len(keys)
    while size > 1:
        half = size // 2
        begin += half * (keys[np.uint64(begin + half)] <= key)
        size -= half
    return begin + (size > 0 and keys[begin] <= key)


@inline
def bisect(keys: np.ndarray, key: np.uint64) -> int:
    """Where the key stands, or -1. Of equal keys, the last."""
    place = place_for(keys, key) - 1
    return place if place >= 0 and keys[place] == key else -1


@inline
def bisect_all(keys: np.ndarray, wanted: np.ndarray, places: np.ndarray) -> None:
    """`bisect` for many keys in step, so that their cache misses overlap."""
    size = len(keys)
    for j in range(len(wanted)):
        places[j] = 0
    while size > 1:
        half = size // 2
        for j in range(len(wanted)):
            places[j] += half * (keys[np.uint64(places[j] + half)] <= wanted[j])
        size -= half
    for j in range(len(wanted)):
        if size == 0 or keys[places[j]] != wanted[j]:
            places[j] = -1


@inline
def lower_median(values: np.ndarray) -> float:
    """By Hoare's selection, which reorders the values."""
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
