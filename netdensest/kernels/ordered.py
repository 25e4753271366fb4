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
def _search(keys: np.ndarray, wanted: np.ndarray, places: np.ndarray) -> None:
    bisect_all(keys, wanted, places)


@inline
def bisect(keys: np.ndarray, key: np.uint64) -> int:
    """Where the key stands, or -1."""
    begin, size = 0, len(keys)
    while size > 1:
        half = size // 2
        begin += half * (keys[np.uint64(begin + half)] <= key)
        size -= half
    return begin if size and keys[begin] == key else -1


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
