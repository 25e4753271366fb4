"""Gives distinct keys consecutive numbers, so that plain arrays can hold what is known about them."""

import numpy as np

from netdensest.kernels.hashing import mix64, slot_of
from netdensest.kernels.jit import as_int64, inline, kernel

SLOTS_PER_SOUGHT_KEY = 8  # in the table of `fast_isin`


class KeyNumbers:
    """A hash table that numbers up to `capacity` 64-bit keys from 0, in the order in which they first come.

    With more `slots_per_key` it takes more memory, and a search seldom needs a second probe.
    """

    def __init__(self, capacity: int, slots_per_key: int = 2) -> None:
        self.keys = np.empty(capacity + 1, np.uint64)  # by number; the last is read for a free slot
        self.count = 0
        # Each holds 1 + a key's number, or 0 if it is free.
        self.slots = np.zeros(slots_per_key * capacity + 1, np.uint32)

    def assign(self, keys: np.ndarray, numbers: np.ndarray) -> None:
        """Write each key's number to `numbers`, an array of uint32. The table must have room for the new keys."""
        self.count = assign_numbers(keys, self.slots, self.keys, self.count, numbers)

    def find(self, keys: np.ndarray) -> np.ndarray:
        """Return 1 + each key's number, or 0 for a key that has none."""
        found = np.empty(len(keys), np.uint32)
        _find(np.ascontiguousarray(keys, np.uint64), self.slots, self.keys, found)
        return found


def numbered(keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each key's number, in the order in which they first come, and for each number an index that has it."""
    table, numbers = KeyNumbers(len(keys)), np.empty(len(keys), np.uint32)
    table.assign(keys, numbers)
    examples, indices = np.empty(table.count, np.intp), numbers.astype(np.intp)
    examples[indices] = np.arange(len(keys))
    return indices, examples


def fast_isin(values: np.ndarray, among: np.ndarray) -> np.ndarray:
    """Return the same as `np.isin` for two flat arrays of integers, which sorts them and has a high fixed cost."""
    table = KeyNumbers(len(among), SLOTS_PER_SOUGHT_KEY)
    table.assign(np.ascontiguousarray(among, np.uint64), np.empty(len(among), np.uint32))
    return table.find(values) > 0


@inline
def find_slot(slots: np.ndarray, known: np.ndarray, key: np.uint64) -> np.uint64:
    """Return the key's slot, or the free one that it would take.

    The loop has one condition, so its branch does not depend on whether the key is known.
    """
    slot = slot_of(mix64(key), len(slots))
    while (slots[slot] != 0) & (known[as_int64(slots[slot]) - 1] != key):
        slot = slot + np.uint64(1) if slot + np.uint64(1) < np.uint64(len(slots)) else np.uint64(0)
    return slot


@inline
def number_of(slots: np.ndarray, known: np.ndarray, key: np.uint64, count: int) -> tuple[int, int]:
    """Return a key's number, which is `count` if the key is new, and the count of keys afterwards."""
    slot = find_slot(slots, known, key)
    if not slots[slot]:
        known[count], slots[slot] = key, count + 1
        count += 1
    return as_int64(slots[slot]) - 1, count


@kernel
def assign_numbers(
    keys: np.ndarray, slots: np.ndarray, known: np.ndarray, count: int, numbers: np.ndarray
) -> int:
    """Do the work of `KeyNumbers.assign`, and return the new count."""
    for i in range(len(keys)):
        numbers[i], count = number_of(slots, known, keys[i], count)
    return count


@kernel
def _find(keys: np.ndarray, slots: np.ndarray, known: np.ndarray, found: np.ndarray) -> None:
    for i in range(len(keys)):
        found[i] = slots[find_slot(slots, known, keys[i])]
