"""The integer hashes that kernels share. Stored state depends on their exact values."""

import numpy as np

from netdensest.kernels.jit import inline

GOLDEN = np.uint64(0x9E3779B97F4A7C15)


@inline
def scramble(x: np.uint64) -> np.uint64:
    """The finaliser of SplitMix64 (Steele, Lea and Flood, 2014): every bit affects every bit."""
    x = (x ^ (x >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    x = (x ^ (x >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return x ^ (x >> np.uint64(31))


@inline
def slot_of(key: np.uint64, slots: int) -> np.uint64:
    """A place among fewer than 2³² slots, by Fibonacci hashing."""
    return (((key * GOLDEN) >> np.uint64(32)) * np.uint64(slots)) >> np.uint64(32)
