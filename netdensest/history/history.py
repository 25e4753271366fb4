"""The past: the last windows, and a varied few from before them, within a limit on memory."""

import logging
from collections import deque
from dataclasses import asdict
from typing import Any

import numpy as np

from netdensest.history.long_memory import LongMemory
from netdensest.history.query import Query
from netdensest.history.store import Store
from netdensest.history.winners import Winners
from netdensest.kernels.jit import kernel
from netdensest.settings.units import SECOND, Size
from netdensest.windows.windower import Window

log = logging.getLogger(__name__)

EVER = -(2**63)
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
        self.store = Store(capacity, rows_per_slab=min(max(size // 8, 32), 256))
        self.entries = np.zeros(capacity, Entry)
        self._noise = self.entries["noise"]
        self.long_memory = LongMemory(self.store, self.entries)
        self.winners, self.normal_winners = Winners(), Winners()  # among all the windows; among the normal
        self.evicted_early, self.warns = 0, True
        self.room = 1.0  # its watch's part of the memory and the work that a lone one may take
        self._rolling: deque[int] = deque()
        self._order, self._held = np.zeros(capacity, np.int64), 0  # the numbers in use, oldest first
        self._first_clock = self._last_clock = self._last_start = 0  # of the rolling windows

    def __len__(self) -> int:
        return len(self._rolling)

    def clock(self, window: Window) -> int:
        """The time of a new window, on a clock that only moves forward."""
        if not self._rolling:
            return window.start
        elapsed = window.start - self._last_start
        return self._last_clock + (elapsed if elapsed > 0 else window.duration)

    def age_limit(self, now: int, min_age: int) -> int:
        """`min_age`, or half the span of a short history."""
        return min(min_age, (now - self._first_clock) // 2) if self._rolling else 0

    def candidates(self, now: int, min_age: int) -> np.ndarray:
        """The windows that a new one may be matched to, newest first."""
        return self._newest_first(EVER, now - self.age_limit(now, min_age), KEPT)

    def normal(self, until: int, since: int = EVER) -> np.ndarray:
        return self._newest_first(since, until, RETIRED, only_normal=True)

    def all(self, until: int) -> np.ndarray:
        return self._newest_first(EVER, until, RETIRED)

    def add(self, window: Window, query: Query) -> None:
        """The window is not normal until it is marked so."""
        clock, noise = self.clock(window), 1.0
        number = self.store.put(window.sources.keys, window.sources.counts, query.sketch)
        if self._rolling:
            previous = self._rolling[-1]
            noise = self.store.separations(number, np.array([previous])).item()
            self._noise[previous] = min(self._noise.item(previous), noise)
        else:
            self._first_clock = clock
        self.entries[number] = (
            window.tick,
            window.start,
            clock,
            len(window.sources),
            noise,
            ROLLING,
            False,
            False,
        )
        self._rolling.append(number)
        self._order[self._held], self._held = number, self._held + 1
        self._last_clock, self._last_start = clock, window.start
        if len(self._rolling) > self.size:
            self._expire_oldest()
        while self.store.nbytes > self.memory_limit and len(self._rolling) > 1:
            if self.warns and not self.evicted_early:
                log.warning(
                    "the history reached its memory limit of %s at %d of %d windows and is kept shorter; "
                    "raise memory_limit, or group sources with prefix_v4 and prefix_v6",
                    *(Size(self.memory_limit), len(self), self.size),
                )
            self.evicted_early += 1
            self._expire_oldest()

    def mark_newest_normal(self) -> None:
        self.entries["normal"][self._rolling[-1]] = True

    def mark_abnormal(self, seconds: float) -> int:
        """The windows of the last so many seconds. Returns when those began."""
        since = self._last_clock - round(seconds * SECOND)
        self.entries["normal"][self.entries["clock"] > since] = False
        return since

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
        winners = [asdict(self.winners), asdict(self.normal_winners)]
        return {"entries": self.entries[numbers], "store": self.store.snapshot(numbers), "winners": winners}

    def restore(self, saved: dict[str, Any]) -> None:
        """Of a larger history, the newest windows are taken."""
        self.winners, self.normal_winners = (Winners(**each) for each in saved.get("winners", [{}, {}]))
        roles = saved["entries"]["role"]
        room = {ROLLING: self.size, KEPT: self.long_size, RETIRED: MOST_PINNED}
        if dropped := sum(max(int((roles == role).sum()) - room[role], 0) for role in (ROLLING, KEPT)):
            log.warning(
                "the oldest %d windows that were saved are dropped, as history or long_history is smaller now",
                dropped,
            )
        which = np.concatenate(
            [np.flatnonzero(roles == role)[::-1][:most][::-1] for role, most in room.items()]
        )
        self.store.restore(saved["store"], which, saved["entries"]["sources"][which])
        self.entries[: len(which)] = saved["entries"][which]
        self._rolling = deque(np.flatnonzero(self.entries["role"] == ROLLING).tolist())
        for number in np.flatnonzero(self.entries["role"] == KEPT).tolist():
            self.long_memory.add(number)
        self._held = len(which)
        self._order[: self._held] = np.argsort(self.entries["clock"][: self._held], kind="stable")
        if self._rolling:
            self._first_clock = self.entries["clock"].item(self._rolling[0])
            self._last_start, self._last_clock = self.entries[["start", "clock"]].item(self._rolling[-1])

    def _newest_first(
        self, since: int, until: int, last_role: int, *, only_normal: bool = False
    ) -> np.ndarray:
        found = np.empty(self._held, np.int64)
        return found[
            : _select(self.entries, self._order[: self._held], since, until, last_role, only_normal, found)
        ]

    def _most_kept_sources(self) -> float:
        return self.memory_limit * LONG_MEMORY_SHARE / BYTES_A_KEPT_SOURCE

    def _expire_oldest(self) -> None:
        number, memory = self._rolling.popleft(), self.long_memory
        self._first_clock = self.entries["clock"].item(self._rolling[0])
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
            _remove(self._order[: self._held], number)
            self._held -= 1


@kernel
def _select(
    entries: np.ndarray,
    order: np.ndarray,
    since: int,
    until: int,
    last_role: int,
    only_normal: bool,
    found: np.ndarray,
) -> int:
    count = np.uint64(0)
    for back in range(len(order)):
        number = order[np.uint64(len(order) - 1 - back)]
        entry = entries[np.uint64(number)]
        if entry["clock"] < since:
            break
        if entry["clock"] <= until and entry["role"] <= last_role and (entry["normal"] or not only_normal):
            found[count] = number
            count += np.uint64(1)
    return np.int64(count)  # type: ignore[return-value]


@kernel
def _remove(values: np.ndarray, value: int) -> None:
    """Those after it move up."""
    first = 0
    while values[first] != value:
        first += 1
    for at in range(np.uint64(first), np.uint64(len(values) - 1)):
        values[at] = values[at + np.uint64(1)]
