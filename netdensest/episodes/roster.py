"""Who has been here lately, since when, and with how many packets.

It is a hash table that looks at a few slots for each source. When they are all taken, the source that matters
least gives way: staying long earns a claim, so a flood of sources seen once cannot push out the regulars.
Times are seconds of traffic, as `Pulse` counts them.
"""

from dataclasses import dataclass, field

import numpy as np

from netdensest.episodes.tuning import HOLD, MEMORY
from netdensest.kernels.hashing import GOLDEN, slot_of
from netdensest.kernels.jit import inline, kernel, wide
from netdensest.kernels.machine import lowest_bit, prefetch, word
from netdensest.kernels.pages import reserve
from netdensest.windows.counts import SourceCounts

PROBES, LOOKAHEAD = 8, 24
EACH_BYTE = np.uint64(0x0101010101010101)
FEWEST_SLOTS, MOST_SLOTS = 1 << 10, 1 << 19
MOST_STRANGERS = MOST_SLOTS // 32  # of one packet, seated in a window; more would only push each other out
LONGEST_CLAIM = 300.0  # seconds
NEVER = -np.inf

Stay = np.dtype([("key", "u8"), ("since", "f8"), ("last", "f8"), ("packets", "f8")])
"""A slot is free while its `packets` is 0."""


def _slots(size: int) -> np.ndarray:
    """On pages of their own, so that none straddles two lines of the cache."""
    return reserve(size + PROBES, Stay, huge_pages=size > MOST_SLOTS // 4)


@dataclass
class Roster:
    slots: np.ndarray = field(default_factory=lambda: _slots(FEWEST_SLOTS))
    tags: np.ndarray = field(default_factory=lambda: np.zeros(FEWEST_SLOTS + PROBES, np.uint8))
    taken: int = 0
    most: int = MOST_SLOTS

    def visit(self, sources: SourceCounts, now: float) -> tuple[np.ndarray, int, int]:
        """Note a window. Returns since when each of its sources has been here, how many arrive with it, and
        how many are soon back for their second window."""
        if (
            2 * (self.taken + len(sources.keys)) > len(self.slots) < self.most
            or len(self.slots) > 2 * self.most
        ):
            self._rebuild(len(sources), now)
        since, work = np.empty(len(sources.keys)), np.empty(len(sources.keys) + LOOKAHEAD, np.uint32)
        visit = self.slots, self.tags, sources.keys, sources.counts, now
        turned_away, stayers, waiting = _greet(*visit, work, since)
        arrivals, other_stayers, newly_taken = _seat(*visit, work[:waiting], since)
        self.taken += newly_taken
        return since, turned_away + arrivals, stayers + other_stayers

    def stays_of(self, keys: np.ndarray) -> np.ndarray:
        """All zeros for a source that has been pushed out."""
        places = self._places(keys)
        stays = self.slots[places]
        stays[places < 0] = 0
        return stays

    def arrived(self, since: float, until: float) -> np.ndarray:
        slots = self.slots
        return slots[(slots["since"] >= since) & (slots["since"] < until) & (slots["last"] > 0)]

    def forget(self, keys: np.ndarray) -> None:
        places = self._places(keys)
        self.slots["last"][places[places >= 0]] = NEVER

    def _places(self, keys: np.ndarray) -> np.ndarray:
        places = np.empty(len(keys), np.int64)
        _find_all(self.slots, keys, places)
        return places

    def _rebuild(self, coming: int, now: float) -> None:
        live = self.slots[(self.slots["packets"] > 0) & (self.slots["last"] >= now - MEMORY)]
        size = min(max(4 * (len(live) + coming), FEWEST_SLOTS), self.most)
        self.slots, self.taken = _slots(size), len(live)
        self.tags = np.zeros(size + PROBES, np.uint8)
        _insert_all(self.slots, self.tags, live)


@inline
def _find(slots: np.ndarray, key: np.uint64) -> np.uint64:
    """The source's slot, or else the one that it should take."""
    weakest = home = slot_of(key, len(slots) - PROBES)
    least_claim = np.inf
    for probe in range(PROBES):
        stay = slots[home + np.uint64(probe)]
        if (stay["key"] == key) | (stay["packets"] == 0):
            return home + np.uint64(probe)
        claim = stay["last"] + min(stay["last"] - stay["since"], LONGEST_CLAIM)
        weakest += (home + np.uint64(probe) - weakest) * np.uint64(claim < least_claim)  # without a branch
        least_claim = min(claim, least_claim)
    return weakest


@inline
def _tag(key: np.uint64) -> np.uint64:
    return key * GOLDEN >> np.uint64(28) & np.uint64(0xFF)


@inline
def _guess(tags: np.ndarray, key: np.uint64) -> np.uint64:
    """Each slot has a byte of its source's hash. The first of a source's eight that fits is nearly always its own.

    If none fits, the source is a stranger, and the guess is the last slot, which nobody takes.
    """
    home = slot_of(key, len(tags) - PROBES)
    apart = word(tags, home) ^ _tag(key) * EACH_BYTE
    fitting = (apart - EACH_BYTE) & ~apart & EACH_BYTE << np.uint64(7)
    return min(
        home + (lowest_bit(fitting) >> np.uint64(3)) | -np.uint64(fitting == 0), np.uint64(len(tags) - 1)
    )


@kernel
def _greet(
    slots: np.ndarray,
    tags: np.ndarray,
    keys: np.ndarray,
    counts: np.ndarray,
    now: float,
    work: np.ndarray,
    since: np.ndarray,
) -> tuple[int, int, int]:
    """Note those who are where their tags say, and list in `work` those who need a seat.

    Returns the strangers who are turned away, the stayers, and the length of the list.
    """
    strangers = turned_away = stayers = credit = 0
    for i in range(len(keys)):
        work[i] = _guess(tags, keys[i])
        strangers += work[i] == len(tags) - 1
    waiting = np.uint64(0)
    for i in range(np.uint64(len(keys))):
        prefetch(slots, work[i + np.uint64(LOOKAHEAD)])
        stay = slots[work[i]]
        if _is_current(stay, keys[i], now):
            stayers += _is_stayer(stay, now)
            stay["last"], stay["packets"], since[i] = now, stay["packets"] + counts[i], stay["since"]
        elif credit < 0 and counts[i] == 1 and work[i] == len(tags) - 1:
            since[i], turned_away, credit = now, turned_away + 1, credit + MOST_STRANGERS
        else:
            credit += (MOST_STRANGERS - strangers) * (credit >= 0)
            work[waiting], waiting = i, waiting + np.uint64(1)
    return turned_away, stayers, wide(waiting)


@inline
def _is_current(stay: np.void, key: np.uint64, now: float) -> bool:
    return stay["key"] == key and stay["packets"] > 0 and stay["last"] >= now - MEMORY


@inline
def _is_stayer(stay: np.void, now: float) -> bool:
    return (stay["last"] == stay["since"]) & (stay["since"] >= now - HOLD)


@kernel
def _seat(
    slots: np.ndarray,
    tags: np.ndarray,
    keys: np.ndarray,
    counts: np.ndarray,
    now: float,
    waiting: np.ndarray,
    since: np.ndarray,
) -> tuple[int, int, int]:
    arrivals = stayers = newly_taken = 0
    for n in range(len(waiting)):
        ahead = slot_of(keys[waiting[min(n + LOOKAHEAD // 2, len(waiting) - 1)]], len(slots) - PROBES)
        for probe in range(0, PROBES + 1, 2):
            prefetch(slots, wide(ahead) + probe)
        i, place = waiting[n], _find(slots, keys[waiting[n]])
        stay, tags[place] = slots[place], _tag(keys[i])
        if not _is_current(stay, keys[i], now):
            arrivals += 1
            newly_taken += stay["packets"] == 0
            stay["key"], stay["since"], stay["packets"] = keys[i], now, 0
        else:
            stayers += _is_stayer(stay, now)
        stay["last"], stay["packets"], since[i] = now, stay["packets"] + counts[i], stay["since"]
    return arrivals, stayers, newly_taken


@kernel
def _find_all(slots: np.ndarray, keys: np.ndarray, places: np.ndarray) -> None:
    for i in range(len(keys)):
        place = _find(slots, keys[i])
        places[i] = wide(place) if slots[place]["key"] == keys[i] and slots[place]["packets"] > 0 else -1


@kernel
def _insert_all(slots: np.ndarray, tags: np.ndarray, stays: np.ndarray) -> None:
    for stay in stays:
        place = _find(slots, stay["key"])
        slots[place], tags[place] = stay, _tag(stay["key"])
