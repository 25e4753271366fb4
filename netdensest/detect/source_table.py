"""Which sources have sent lately, since when, and how many packets. It tells which of a window's sources are new.

The table is a hash table that probes a few slots for each source. If all of them are taken, the entry that was
seen longest ago is replaced. An entry counts as that much more recent as it has lasted, so a flood of sources that
are seen once cannot replace the steady ones. Times are seconds of traffic, as `TrafficClock` counts them.
"""

from dataclasses import dataclass, field

import numpy as np

from netdensest.detect.constants import REPEAT_SECONDS, SOURCE_MEMORY_SECONDS
from netdensest.kernels.hashing import GOLDEN, slot_of
from netdensest.kernels.jit import as_int64, inline, kernel
from netdensest.kernels.machine import load_uint64, prefetch, trailing_zeros
from netdensest.kernels.pages import reserve
from netdensest.windows.counts import SourceCounts

PROBES = 8  # slots in which a source may lie; their tags fill one 64-bit word
PREFETCH_DISTANCE = 24  # sources
LOW_BIT_OF_EACH_BYTE = np.uint64(0x0101010101010101)
MIN_SLOTS = 1 << 10
MAX_SLOTS = 1 << 19
# New sources of one packet that get a slot; more would evict each other.
MAX_SINGLES_PER_WINDOW = MAX_SLOTS // 32
MAX_SENIORITY_SECONDS = 300.0  # by which an entry that has lasted long counts as more recent

SourceEntry = np.dtype([("key", "u8"), ("since", "f8"), ("last", "f8"), ("packets", "f8")])
"""A source, the times of its first and last window, and its packets since. A free slot has 0 packets."""


def _new_slots(size: int) -> np.ndarray:
    """Allocate whole pages, so that no entry straddles two cache lines."""
    return reserve(size + PROBES, SourceEntry, huge_pages=size > MAX_SLOTS // 4)


@dataclass
class SourceTable:
    """The sources of the last hour, in a table that grows up to `max_slots`."""

    slots: np.ndarray = field(default_factory=lambda: _new_slots(MIN_SLOTS))
    # See `_likely_slot`.
    tags: np.ndarray = field(default_factory=lambda: np.zeros(MIN_SLOTS + PROBES, np.uint8))
    taken: int = 0  # slots
    max_slots: int = MAX_SLOTS

    def add(self, sources: SourceCounts, now: float) -> tuple[np.ndarray, int, int]:
        """Enter a window's sources.

        Return the time at which each of them was new, the number that are new now, and the number of recently
        new ones for which this is the second window.
        """
        is_crowded = 2 * (self.taken + len(sources.keys)) > len(self.slots)
        if (is_crowded and len(self.slots) < self.max_slots) or len(self.slots) > 2 * self.max_slots:
            self._resize(len(sources), now)
        since = np.empty(len(sources.keys))
        work = np.empty(len(sources.keys) + PREFETCH_DISTANCE, np.uint32)
        arguments = self.slots, self.tags, sources.keys, sources.counts, now
        left_out, repeating, unplaced = _update_known(*arguments, work, since)
        if not unplaced:
            return since, left_out, repeating
        inserted, more_repeating, newly_taken = _insert_others(*arguments, work[:unplaced], since)
        self.taken += newly_taken
        return since, left_out + inserted, repeating + more_repeating

    def entries_of(self, keys: np.ndarray) -> np.ndarray:
        """Return each source's `SourceEntry`, which is all zeros if the table has none."""
        indices = self._indices(keys)
        entries = self.slots[indices]
        entries[indices < 0] = 0
        return entries

    def new_between(self, since: float, until: float) -> np.ndarray:
        """Return the entries of the sources that were new in this period."""
        slots = self.slots
        return slots[(slots["since"] >= since) & (slots["since"] < until) & (slots["last"] > 0)]

    def forget(self, keys: np.ndarray) -> None:
        """Make these sources count as new when they next send."""
        indices = self._indices(keys)
        self.slots["last"][indices[indices >= 0]] = -np.inf

    def _indices(self, keys: np.ndarray) -> np.ndarray:
        indices = np.empty(len(keys), np.int64)
        _find_all(self.slots, keys, indices)
        return indices

    def _resize(self, incoming: int, now: float) -> None:
        live = self.slots[(self.slots["packets"] > 0) & (self.slots["last"] >= now - SOURCE_MEMORY_SECONDS)]
        size = min(max(4 * (len(live) + incoming), MIN_SLOTS), self.max_slots)
        self.slots, self.taken = _new_slots(size), len(live)
        self.tags = np.zeros(size + PROBES, np.uint8)
        _insert_all(self.slots, self.tags, live)


@inline
def _find(slots: np.ndarray, key: np.uint64) -> np.uint64:
    """Return the source's slot, or else the one that it should take."""
    oldest = home = slot_of(key, len(slots) - PROBES)
    oldest_time = np.inf
    for probe in range(PROBES):
        entry = slots[home + np.uint64(probe)]
        if (entry["key"] == key) | (entry["packets"] == 0):
            return home + np.uint64(probe)
        time = entry["last"] + min(entry["last"] - entry["since"], MAX_SENIORITY_SECONDS)
        oldest += (home + np.uint64(probe) - oldest) * np.uint64(time < oldest_time)  # without a branch
        oldest_time = min(time, oldest_time)
    return oldest


@inline
def _tag(key: np.uint64) -> np.uint64:
    return key * GOLDEN >> np.uint64(28) & np.uint64(0xFF)


@inline
def _likely_slot(tags: np.ndarray, key: np.uint64) -> np.uint64:
    """Return the first of the source's slots whose tag, a byte of the hash, matches. It is nearly always right.

    If no tag matches, the source is not in the table, and the result is the last slot, which is never used.
    """
    home = slot_of(key, len(tags) - PROBES)
    differences = load_uint64(tags, home) ^ _tag(key) * LOW_BIT_OF_EACH_BYTE
    zero_bytes = (differences - LOW_BIT_OF_EACH_BYTE) & ~differences & LOW_BIT_OF_EACH_BYTE << np.uint64(7)
    first_match = home + (trailing_zeros(zero_bytes) >> np.uint64(3))
    return min(first_match | -np.uint64(zero_bytes == 0), np.uint64(len(tags) - 1))


@inline
def _is_current(entry: np.void, key: np.uint64, now: float) -> bool:
    return entry["key"] == key and entry["packets"] > 0 and entry["last"] >= now - SOURCE_MEMORY_SECONDS


@inline
def _is_repeating(entry: np.void, now: float) -> bool:
    """Whether the source was new a moment ago, and has been in just one window."""
    return (entry["last"] == entry["since"]) & (entry["since"] >= now - REPEAT_SECONDS)


@kernel
def _update_known(
    slots: np.ndarray,
    tags: np.ndarray,
    keys: np.ndarray,
    counts: np.ndarray,
    now: float,
    work: np.ndarray,
    since: np.ndarray,
) -> tuple[int, int, int]:
    """Update the sources that lie in their likely slots, and list the indices of the others in `work`.

    Unknown sources of one packet are left out of the list at even steps, so that about `MAX_SINGLES_PER_WINDOW`
    remain. Return the number left out, the number of repeating sources, and the length of the list.
    """
    unknown = left_out = repeating = quota = 0
    no_slot = len(tags) - 1
    for i in range(len(keys)):
        work[i] = _likely_slot(tags, keys[i])
        unknown += work[i] == no_slot
    listed = np.uint64(0)  # the list overwrites the slots in `work` that have been read
    for i in range(np.uint64(len(keys))):
        prefetch(slots, work[i + np.uint64(PREFETCH_DISTANCE)])
        entry = slots[work[i]]
        if _is_current(entry, keys[i], now):
            repeating += _is_repeating(entry, now)
            entry["last"] = now
            entry["packets"] += counts[i]
            since[i] = entry["since"]
        elif quota < 0 and counts[i] == 1 and work[i] == no_slot:
            since[i] = now
            left_out += 1
            quota += MAX_SINGLES_PER_WINDOW
        else:
            quota += (MAX_SINGLES_PER_WINDOW - unknown) * (quota >= 0)
            work[listed] = i
            listed += np.uint64(1)
    return left_out, repeating, as_int64(listed)


@kernel
def _insert_others(
    slots: np.ndarray,
    tags: np.ndarray,
    keys: np.ndarray,
    counts: np.ndarray,
    now: float,
    listed: np.ndarray,
    since: np.ndarray,
) -> tuple[int, int, int]:
    """Find or make an entry for each listed source. Return the new sources, the repeating ones and the slots taken."""
    new = repeating = newly_taken = 0
    for n in range(len(listed)):
        ahead = slot_of(keys[listed[min(n + PREFETCH_DISTANCE // 2, len(listed) - 1)]], len(slots) - PROBES)
        for probe in range(0, PROBES + 1, 2):
            prefetch(slots, as_int64(ahead) + probe)
        i = listed[n]
        slot = _find(slots, keys[i])
        entry = slots[slot]
        tags[slot] = _tag(keys[i])
        if not _is_current(entry, keys[i], now):
            new += 1
            newly_taken += entry["packets"] == 0
            entry["key"], entry["since"], entry["packets"] = keys[i], now, 0
        else:
            repeating += _is_repeating(entry, now)
        entry["last"] = now
        entry["packets"] += counts[i]
        since[i] = entry["since"]
    return new, repeating, newly_taken


@kernel
def _find_all(slots: np.ndarray, keys: np.ndarray, indices: np.ndarray) -> None:
    for i in range(len(keys)):
        slot = _find(slots, keys[i])
        indices[i] = as_int64(slot) if slots[slot]["key"] == keys[i] and slots[slot]["packets"] > 0 else -1


@kernel
def _insert_all(slots: np.ndarray, tags: np.ndarray, entries: np.ndarray) -> None:
    for entry in entries:
        slot = _find(slots, entry["key"])
        slots[slot], tags[slot] = entry, _tag(entry["key"])
