"""The highest readings of normal traffic, in a hash table of fixed size.

Each key has its own peak. Each group of keys, which share a scope and a vector, has the largest excess over its own
peak that any of them has shown. A new reading stays pending for two rounds before it counts, so that a flood which
grows slowly cannot raise its own threshold.

When a key's slots are all taken, the lowest peak gives way, and only to a higher one. A scan or a spoofed flood has
no sustained readings, so it cannot flush the table.
"""

from dataclasses import dataclass, field

import numpy as np

from netdensest.detect.constants import OWN_PEAK_FACTOR
from netdensest.detect.floods.counting import MEASURE_COUNT, PACKETS
from netdensest.kernels.hashing import slot_of
from netdensest.kernels.jit import as_int64, inline, kernel

MAX_SLOTS = 1 << 15
MIN_SLOTS = 1 << 8  # for one of very many watches
PROBES = 8
ESTABLISHED, OLDER_PENDING, PENDING = range(3)

PeakEntry = np.dtype([("key", "u8"), ("peaks", "f4", (3, MEASURE_COUNT)), ("is_group", "u4")])


def _slot_count(budget_share: float) -> int:
    return max(1 << int(MAX_SLOTS * budget_share).bit_length() >> 1, MIN_SLOTS)


@dataclass
class KeyPeaks:
    """The table of peaks. It takes no memory until the first reading is learned."""

    slots: np.ndarray = field(default_factory=lambda: np.zeros(0, PeakEntry))

    def resize(self, budget_share: float) -> None:
        """Take this share of the full size, to the nearest power of two."""
        size = _slot_count(budget_share)
        if len(self.slots) != size + PROBES:
            old, self.slots = self.slots, np.zeros(size + PROBES, PeakEntry)
            _insert_all(self.slots, old)

    def look_up(self, keys: np.ndarray) -> np.ndarray:
        """Return the established peaks of each key or group, which are 0 if it is unknown."""
        peaks = np.zeros((len(keys), MEASURE_COUNT), np.float32)
        if len(self.slots):
            _look_up(self.slots, np.ascontiguousarray(keys), peaks)
        return peaks

    def learn(self, readings: np.ndarray, *, with_groups: bool, at_once: bool) -> None:
        """Raise the pending peaks, or with `at_once` the established ones."""
        _learn(self.slots, readings, with_groups, ESTABLISHED if at_once else PENDING)

    def discard_pending(self, readings: np.ndarray, *, at_once: bool) -> None:
        """Drop what these keys and their groups have pending or have learned `at_once`, as it began a flood."""
        _discard_pending(self.slots, readings, ESTABLISHED if at_once else OLDER_PENDING)

    def end_round(self, decay: float) -> None:
        """Multiply the established peaks by `decay`, and move the pending ones a step toward them."""
        _end_round(self.slots, decay)


@inline
def _priority(entry: np.void) -> float:
    peaks = entry["peaks"]
    highest = max(peaks[ESTABLISHED, PACKETS], peaks[OLDER_PENDING, PACKETS], peaks[PENDING, PACKETS])
    return np.inf if entry["is_group"] else highest


@inline
def _find(slots: np.ndarray, key: np.uint64) -> int:
    """Return the key's slot, or else a free one, or else the one with the lowest priority."""
    lowest = home = as_int64(slot_of(key, len(slots) - PROBES))
    for slot in range(home, home + PROBES):
        if slots[slot]["key"] == key or slots[slot]["key"] == 0:
            return slot
        if _priority(slots[slot]) < _priority(slots[lowest]):
            lowest = slot
    return lowest


@inline
def _claim(slots: np.ndarray, key: np.uint64, priority: float) -> int:
    """Return the key's slot, taking one if its priority allows. Return -1 otherwise."""
    slot = _find(slots, key)
    entry = slots[slot]
    if entry["key"] != key:
        if entry["key"] != 0 and _priority(entry) >= priority:
            return -1
        entry["key"], entry["is_group"] = key, priority == np.inf
        for stage in range(PENDING + 1):
            for measure in range(MEASURE_COUNT):
                entry["peaks"][stage, measure] = 0
    return slot


@kernel
def _look_up(slots: np.ndarray, keys: np.ndarray, peaks: np.ndarray) -> None:
    for i in range(len(keys)):
        entry = slots[_find(slots, keys[i])]
        if entry["key"] == keys[i]:
            for measure in range(MEASURE_COUNT):
                peaks[i, measure] = entry["peaks"][ESTABLISHED, measure]


@kernel
def _learn(slots: np.ndarray, readings: np.ndarray, with_groups: bool, stage: int) -> None:
    for reading in readings:
        group = _claim(slots, reading["group"], np.inf) if with_groups else -1
        own = _claim(slots, reading["key"], np.float64(reading["measures"][PACKETS]))
        for measure in range(MEASURE_COUNT):
            value = excess = reading["measures"][measure]
            if own >= 0:
                peaks = slots[own]["peaks"]
                excess = np.float32(value - OWN_PEAK_FACTOR * peaks[ESTABLISHED, measure])
                peaks[stage, measure] = max(peaks[stage, measure], value)
            if group >= 0:
                peaks = slots[group]["peaks"]
                peaks[stage, measure] = max(peaks[stage, measure], excess)


@kernel
def _discard_pending(slots: np.ndarray, readings: np.ndarray, first_stage: int) -> None:
    for reading in readings:
        for key in (reading["key"], reading["group"]):
            entry = slots[_find(slots, key)]
            if entry["key"] == key:
                for stage in range(first_stage, PENDING + 1):
                    for measure in range(MEASURE_COUNT):
                        entry["peaks"][stage, measure] = 0


@kernel
def _end_round(slots: np.ndarray, decay: float) -> None:
    for entry in slots:
        peaks = entry["peaks"]
        for measure in range(MEASURE_COUNT if entry["key"] else 0):
            peaks[ESTABLISHED, measure] = max(
                peaks[ESTABLISHED, measure] * decay, peaks[OLDER_PENDING, measure]
            )
            peaks[OLDER_PENDING, measure] = peaks[PENDING, measure]
            peaks[PENDING, measure] = 0


@kernel
def _insert_all(slots: np.ndarray, entries: np.ndarray) -> None:
    for entry in entries:
        slot = _claim(slots, entry["key"], _priority(entry)) if entry["key"] else -1
        if slot >= 0:
            slots[slot] = entry
