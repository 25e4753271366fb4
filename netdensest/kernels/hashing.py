"""Kernels share these integer hashes. Stored state depends on their exact values."""

import numpy as np

from netdensest.kernels.jit import inline, kernel

GOLDEN = np.uint64(0x9E3779B97F4A7C15)  # 2⁶⁴ divided by the golden ratio


@inline
def mix64(x: np.uint64) -> np.uint64:
    """Hash 64 bits so that every bit affects every other, as SplitMix64 does (Steele, Lea and Flood, 2014)."""
    x = (x ^ (x >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    x = (x ^ (x >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return x ^ (x >> np.uint64(31))


@inline
def slot_of(key: np.uint64, slots: int) -> np.uint64:
    """Map a key to an index below `slots`, which must be less than 2³², by Fibonacci hashing."""
    return (((key * GOLDEN) >> np.uint64(32)) * np.uint64(slots)) >> np.uint64(32)


def combined(*columns: np.ndarray) -> np.ndarray:
    """Hash several columns of integers into one key for each row."""
    keys = np.zeros(len(columns[0]), np.uint64)
    for column in columns:
        _mix_in(np.ascontiguousarray(column, np.uint64), keys)
    return keys


def random_share(seed: int) -> float:
    """Return a number in [0, 1) that is a hash of the seed."""
    return (combined(np.array([seed % 2**64], np.uint64)).item() >> 11) * 2.0**-53


@kernel
def _mix_in(column: np.ndarray, keys: np.ndarray) -> None:
    for i in range(len(keys)):
        keys[i] = mix64(keys[i] + column[i] + GOLDEN)
