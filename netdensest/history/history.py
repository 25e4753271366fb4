"""The past: the last windows, and a varied few from before them, within a limit on memory."""

import logging
from collections import deque
from typing import Any

import numpy as np

from netdensest.history.long_memory import LongMemory
from netdensest.history.query import Query
from netdensest.history.store import Store
from netdensest.settings.units import Size
from netdensest.windows.windower import Window

log = logging.getLogger(__name__)

MOST_PINNED = 16
BYTES_A_KEPT_SOURCE = 18
LONG_MEMORY_SHARE = 0.2  # of the memory limit

FREE, ROLLING, KEPT, RETIRED = range(4)  # a retired window is held only because it is pinned
Entry = np.dtype(
    [
        ("tick", "i8"),
        ("start", "i8"),
        ("clock", "i8"),  # ages are taken on this, which never steps back as `start` may
        ("sources", "i8"),
        ("noise", "f8"),  # the estimated distance to the closer of its neighbours
        ("role", "u1"),
        ("normal", "?"),
        ("pinned", "?"),
    ]
)


class History:
    def __init__(self, size: int, memory_limit: int, long_size: int = 0) -> None:
        self.size, self.long_size, self.memory_limit = size, long_size, memory_limit
        capacity = size + long_size + MOST_PINNED + 2
        self.store = Store(capacity, rows_per_block=min(max(size // 8, 32), 256))
        self.entries = np.zeros(capacity, Entry)
        self.long_memory = LongMemory(self.store, self.entries)
        self.evicted_early = 0
        self._rolling: deque[int] = deque()

    def __len__(self) -> int:
        return len(self._rolling)

    def clock(self, window: Window) -> int:
        """The time of a new window, on a clock that only moves forward."""
        if not self._rolling:
            return window.start
        newest = self.entries[self._rolling[-1]]
        elapsed = window.start - int(newest["start"])
        return int(newest["clock"]) + (elapsed if elapsed > 0 else window.duration)

    def age_limit(self, now: int, min_age: int) -> int:
        """`min_age`, or half the span of a short history."""
        return min(min_age, (now - int(self.entries["clock"][self._rolling[0]])) // 2) if self._rolling else 0

    def candidates(self, now: int, min_age: int) -> np.ndarray:
        """The windows that a new one may be matched to, newest first."""
        roles = self.entries["role"]
        return self._newest_first((roles == ROLLING) | (roles == KEPT), now - self.age_limit(now, min_age))

    def normal(self, until: int) -> np.ndarray:
        return self._newest_first(self.entries["normal"], until)

    def all(self, until: int) -> np.ndarray:
        return self._newest_first(self.entries["role"] != FREE, until)

    def add(self, window: Window, query: Query) -> None:
        """The window is not normal until it is marked so."""
        number, noise = self.store.put(window.sources.keys, window.sources.counts, query.sketch), 1.0
        if self._rolling:
            previous = self._rolling[-1]
            noise = self.store.masses(np.array([number]), np.array([previous])).distance[0]
            self.entries["noise"][previous] = min(self.entries["noise"][previous], noise)
        self.entries[number] = (
            window.tick,
            window.start,
            self.clock(window),
            len(window.sources),
            noise,
            ROLLING,
            False,
            False,
        )
        self._rolling.append(number)
        if len(self._rolling) > self.size:
            self._expire_oldest()
        while self.store.nbytes > self.memory_limit and len(self._rolling) > 1:
            if not self.evicted_early:
                log.warning(
                    "the history reached its memory limit of %s at %d of %d windows and is kept shorter; "
                    "raise memory_limit, or group sources with prefix_v4 and prefix_v6",
                    *(Size(self.memory_limit), len(self), self.size),
                )
            self.evicted_early += 1
            self._expire_oldest()

    def mark(self, since: int, until: int, *, normal: bool) -> None:
        """Set whether the rolling windows between two times count as normal."""
        for number in reversed(self._rolling):
            if self.entries["clock"][number] < since:
                break
            if self.entries["clock"][number] <= until:
                self.entries["normal"][number] = normal

    def forget_normal(self) -> None:
        self.entries["normal"] = False

    def pin_normal(self, until: int) -> None:
        """Hold on to the last normal windows, so that an episode cannot outlast them."""
        numbers = self.normal(until)[:MOST_PINNED]
        affordable = np.cumsum(self.entries["sources"][numbers]) <= self._most_kept_sources() / 2
        self.entries["pinned"][numbers[: max(1, affordable.sum())]] = True

    def unpin(self) -> None:
        self.entries["pinned"] = False
        for number in np.flatnonzero(self.entries["role"] == RETIRED).tolist():
            self._release(number)

    def snapshot(self) -> dict[str, Any]:
        numbers = self.all(until=2**63 - 1)[::-1]
        return {"entries": self.entries[numbers], "store": self.store.snapshot(numbers)}

    def restore(self, saved: dict[str, Any]) -> None:
        """Of a larger history, the newest windows are taken."""
        roles = saved["entries"]["role"]
        room = {ROLLING: self.size, KEPT: self.long_size, RETIRED: MOST_PINNED}
        which = np.concatenate(
            [np.flatnonzero(roles == role)[::-1][:most][::-1] for role, most in room.items()]
        )
        self.store.restore(saved["store"], which)
        self.entries[: len(which)] = saved["entries"][which]
        self._rolling = deque(np.flatnonzero(self.entries["role"] == ROLLING).tolist())
        for number in np.flatnonzero(self.entries["role"] == KEPT).tolist():
            self.long_memory.add(number)

    def _newest_first(self, wanted: np.ndarray, until: int) -> np.ndarray:
        numbers = np.flatnonzero(wanted & (self.entries["clock"] <= until))
        return numbers[np.argsort(self.entries["clock"][numbers], kind="stable")[::-1]]

    def _most_kept_sources(self) -> float:
        return self.memory_limit * LONG_MEMORY_SHARE / BYTES_A_KEPT_SOURCE

    def _expire_oldest(self) -> None:
        number, memory = self._rolling.popleft(), self.long_memory
        keeps = self.long_size > 0 and memory.is_distinct(number)
        if keeps or self.entries["pinned"][number]:
            self.store.move_to_long_term(number)
        if not keeps:
            self._release(number)
            return
        self.entries["role"][number] = KEPT
        memory.add(number)
        while (
            len(memory.numbers) > self.long_size
            or self.entries["sources"][memory.numbers].sum() > self._most_kept_sources()
        ):
            self._release(memory.pop_dullest())

    def _release(self, number: int) -> None:
        if self.entries["pinned"][number]:
            self.entries["role"][number] = RETIRED
        else:
            self.entries[number] = 0
            self.store.drop(number)
