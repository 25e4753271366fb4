"""Gives distinct keys consecutive numbers, so that plain arrays can hold what is known about them."""

import numpy as np

from netdensest.kernels.hashing import mix64, slot_of
from netdensest.kernels.jit import as_int64, kernel


class KeyNumbers:
    """A hash table that numbers up to `capacity` 64-bit keys from 0, in the order in which they first come."""

    def __init__(self, capacity: int) -> None:
        self.keys = np.empty(capacity, np.uint64)  # by number
        self.count = 0
        self._slots = np.zeros(2 * capacity, np.uint32)  # each holds 1 + a key's number, or 0 if it is free

    def assign(self, keys: np.ndarray, numbers: np.ndarray) -> None:
        """Write each key's number to `numbers`, an array of uint32. The table must have room for the new keys."""
        self.count = _assign(keys, self._slots, self.keys, self.count, numbers)


@kernel
def _assign(keys: np.ndarray, slots: np.ndarray, known: np.ndarray, count: int, numbers: np.ndarray) -> int:
    for i in range(len(keys)):
        slot = as_int64(slot_of(mix64(keys[i]), len(slots)))
        while slots[slot] and known[slots[slot] - 1] != keys[i]:
            slot = slot + 1 if slot + 1 < len(slots) else 0
        if not slots[slot]:
            known[count], slots[slot] = keys[i], count + 1
            count += 1
        numbers[i] = slots[slot] - 1
    return count
