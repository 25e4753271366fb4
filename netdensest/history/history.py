"""The history holds the latest windows, and a varied few from before them, within a limit on memory."""

import logging
from bisect import bisect_left, bisect_right
from collections import deque
from dataclasses import dataclass, field, replace

import numpy as np

from netdensest.history.distinct_windows import DistinctWindows
from netdensest.history.finalists import PreviousFinalists
from netdensest.history.query import Query
from netdensest.history.store import StoreState, WindowStore
from netdensest.settings.units import SECOND, Size
from netdensest.windows.windower import Window

log = logging.getLogger(__name__)

LATEST = 2**63 - 1  # a clock value after every window
MAX_PINNED = 16  # normal windows that are held for comparison while an episode is open
LONG_HISTORY_SHARE = 0.2  # of the memory limit
PINNED_SHARE = 0.5  # of the sources that the long history may hold; pinned windows may take this on top
BYTES_PER_LONG_HISTORY_SOURCE = 18  # the cost of a source that appears in only one row of a slab
SLABS_PER_HISTORY = 8  # slabs are freed whole, so one should be a small part of the history
MIN_SLAB_ROWS = 32  # fewer windows would share too little of a dictionary
MAX_SLAB_ROWS = 256  # more would free memory in steps that are too large

# The roles of a window number. Checkpoints store these values.
FREE = 0
ROLLING = 1  # one of the latest windows
LONG = 2  # an older window that the long history keeps
PINNED_ONLY = 3  # an older window that is held only because it is pinned

WindowEntry = np.dtype(
    [
        ("tick", "i8"),
        ("start", "i8"),
        ("clock", "i8"),  # nanoseconds; ages are measured on it because, unlike `start`, it never steps back
        ("sources", "i8"),
        ("noise", "f8"),  # of a window of the long history; see `distinct_windows.py`
        ("role", "u1"),
        ("normal", "?"),
        ("pinned", "?"),
    ]
)


@dataclass
class HistoryState:
    """The history as a checkpoint holds it, oldest window first."""

    entries: np.ndarray
    store: StoreState
    previous_finalists: list[PreviousFinalists] = field(
        default_factory=lambda: [PreviousFinalists(), PreviousFinalists()]
    )


class WindowOrder:
    """Window numbers in the order of their clocks, so that any range of time is a slice.

    Kernels need the numbers as an array, newest first, so that is kept too. It lies in a buffer that fills from
    its end: a new window goes before the others, and the windows that leave are old ones, so neither moves many.
    """

    def __init__(self, capacity: int) -> None:
        self._numbers: list[int] = []  # oldest first, as are the clocks
        self._clocks: list[int] = []
        self._buffer, self._end = np.zeros(2 * capacity, np.int64), 2 * capacity

    def __len__(self) -> int:
        return len(self._numbers)

    def add(self, number: int, clock: int) -> None:
        """Add a window that is newer than all the others."""
        count = len(self._numbers)
        if count == self._end:
            self._end = len(self._buffer)
            self._buffer[self._end - count :] = self._buffer[:count]
        self._buffer[self._end - count - 1] = number
        self._numbers.append(number)
        self._clocks.append(clock)

    def remove(self, number: int) -> None:
        older = self._numbers.index(number)
        del self._numbers[older], self._clocks[older]
        self._end = end = self._end - 1
        if older:
            self._buffer[end - older : end] = self._buffer[end - older + 1 : end + 1]

    def until(self, clock: int) -> np.ndarray:
        """Return the windows up to this time, newest first. The result is valid until the next change."""
        return self._buffer[self._end - bisect_right(self._clocks, clock) : self._end]

    def between(self, since: int, until: int) -> list[int]:
        """Return the windows in this inclusive range of time, oldest first."""
        return self._numbers[bisect_left(self._clocks, since) : bisect_right(self._clocks, until)]


class History:
    """The stored windows of one watch.

    The *rolling* history is the last `size` windows. The *long* history is up to `long_size` older ones that
    differ from each other. A window is known by its number, which indexes both `entries` and `store` and is
    reused once the window is evicted. Times are in nanoseconds, and `since` and `until` are inclusive values
    of `clock()`.
    """

    def __init__(self, size: int, memory_limit: int, long_size: int = 0, *, warns: bool = True) -> None:
        """With `warns`, the first eviction for lack of memory is logged."""
        self.size, self.long_size = size, long_size
        capacity = size + long_size + MAX_PINNED + 2  # a window is added before another is evicted
        self.store = WindowStore(
            capacity, rows_per_slab=min(max(size // SLABS_PER_HISTORY, MIN_SLAB_ROWS), MAX_SLAB_ROWS)
        )
        self.entries = np.zeros(capacity, WindowEntry)
        self.clocks, self._roles, self._sizes = (self.entries[name] for name in ("clock", "role", "sources"))
        self._sources = 0  # the sum over all windows
        self._is_normal, self._is_pinned = self.entries["normal"], self.entries["pinned"]
        self.distinct_windows = DistinctWindows(self.store, self.entries, long_size)
        self.previous_finalists = PreviousFinalists()  # of the last search among all windows
        self.previous_normal_finalists = PreviousFinalists()  # of the last search among the normal ones
        self.evicted_early = 0  # windows that left because of the memory limit
        self._warns = warns
        self.fit(memory_limit, 1.0)
        self._rolling: deque[int] = deque()
        self._order = WindowOrder(capacity)
        self._has_pinned_only = False  # whether some window has that role
        self._first_clock = self._last_clock = self._last_start = self._last_end = 0  # of the rolling windows

    def __len__(self) -> int:
        return len(self._rolling)

    @property
    def nbytes(self) -> int:
        return self.store.nbytes

    @property
    def mean_sources(self) -> float:
        """The mean number of sources in its windows."""
        return self._sources / max(len(self._order), 1)

    def fit(self, memory_limit: int, budget_share: float) -> None:
        """Keep within so many bytes. `budget_share` is its watch's share of what a single watch may take."""
        self.memory_limit, self.budget_share = memory_limit, budget_share
        self.store.fit(memory_limit)

    def clock(self, window: Window) -> int:
        """Return the time of a new window on a clock that only moves forward, even if timestamps step back."""
        if not self._rolling:
            return window.start
        elapsed = window.start - self._last_start
        return self._last_clock + (elapsed if elapsed > 0 else window.duration)

    def newest_candidate(self, now: int, min_age: int) -> int:
        """Return the latest clock of a candidate. It must be `min_age` old, or half the span of a short history."""
        return now - min(min_age, (now - self._first_clock) // 2) if self._rolling else now

    def candidates(self, until: int) -> np.ndarray:
        """Return the numbers of the windows up to a time that a new one may be matched to, newest first.

        The result is valid until the history next changes.
        """
        numbers = self._order.until(until)
        return numbers[self._roles[numbers] != PINNED_ONLY] if self._has_pinned_only else numbers

    def normal(self, until: int) -> np.ndarray:
        """Return the numbers of the normal windows up to a time, newest first and pinned ones included."""
        numbers = self._order.until(until)
        return numbers[self._is_normal[numbers]]

    def split_rolling(self, numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Divide some windows, newest first, into those of the rolling history and the older ones."""
        if len(self._order) == len(self._rolling):
            return numbers, numbers[:0]
        older = bisect_right(numbers, -self._first_clock, key=lambda number: -self.clocks.item(number))
        return numbers[:older], numbers[older:]

    def is_normal(self, number: int) -> bool:
        return self._is_normal.item(number)

    def has_normal(self, since: int, until: int) -> bool:
        """Return whether some window in a range of time is normal."""
        return any(map(self._is_normal.item, self._order.between(since, until)))

    def all(self, until: int) -> np.ndarray:
        """Return the numbers of all windows up to a time, newest first and pinned ones included."""
        return self._order.until(until).copy()

    def add(self, window: Window, query: Query) -> None:
        """Store a window, and evict what no longer fits. The window is not normal until it is marked so."""
        clock, number, size = self.clock(window), self.store.put(query), len(window.sources.keys)
        if not self._rolling:
            self._first_clock = clock
        self.entries[number] = window.tick, window.start, clock, size, 1.0, ROLLING, False, False
        self._sources += size
        self._rolling.append(number)
        self._order.add(number, clock)
        self._last_clock = clock
        self._last_start, self._last_end = window.start, window.start + window.duration
        if len(self._rolling) > self.size:
            self._expire_oldest()
        while self.store.nbytes > self.memory_limit and len(self._rolling) > 1:
            if self._warns and not self.evicted_early:
                log.warning(
                    "the history has reached its memory limit of %s, so it holds only %d of %d windows; "
                    "raise memory_limit, or group sources with prefix_v4 and prefix_v6",
                    *(Size(max(self.memory_limit >> 20, 1) << 20), len(self), self.size),
                )
            self.evicted_early += 1
            self._expire_oldest()

    def mark_newest(self, is_normal: list[bool]) -> None:
        """Say of the newest few windows, oldest first, whether each is normal."""
        for number, mark in zip(reversed(self._rolling), reversed(is_normal), strict=False):
            self._is_normal[number] = mark

    def mark_abnormal(self, seconds: float, before: int) -> int:
        """Mark all windows as not normal from `seconds` before a recent window's end on. Return that as a clock."""
        since = self._last_clock - max(self._last_end - before, 0) - round(seconds * SECOND)
        self._is_normal[self.clocks > since] = False
        return since

    def forget_normal(self) -> None:
        self._is_normal[:] = False

    def pin_normal(self, until: int) -> None:
        """Protect the last normal windows from eviction, so that a long episode can still be compared with them."""
        numbers = self.normal(until)[:MAX_PINNED]
        affordable = np.cumsum(self._sizes[numbers]) <= self._max_long_history_sources() * PINNED_SHARE
        self._is_pinned[numbers[: max(1, affordable.sum())]] = True

    def unpin(self) -> None:
        """Remove all pins, and evict the windows that were held only for a pin."""
        self._is_pinned[:] = self._has_pinned_only = False
        for number in np.flatnonzero(self._roles == PINNED_ONLY).tolist():
            self._release(number)

    def snapshot(self) -> HistoryState:
        numbers = self.all(until=LATEST)[::-1]
        previous_finalists = [replace(self.previous_finalists), replace(self.previous_normal_finalists)]
        return HistoryState(self.entries[numbers], self.store.snapshot(numbers), previous_finalists)

    def restore(self, saved: HistoryState) -> None:
        """Fill an empty history from a checkpoint. If the saved one was larger, its newest windows are taken."""
        self.previous_finalists, self.previous_normal_finalists = saved.previous_finalists
        roles = saved.entries["role"]
        limits = {ROLLING: self.size, LONG: self.long_size, PINNED_ONLY: MAX_PINNED}
        if dropped := sum(max(int((roles == role).sum()) - limits[role], 0) for role in (ROLLING, LONG)):
            log.warning(
                "the oldest %d windows that were saved are dropped, as history or long_history is smaller now",
                dropped,
            )
        which = np.concatenate(
            [np.flatnonzero(roles == role)[::-1][:limit][::-1] for role, limit in limits.items()]
        )
        self.store.restore(saved.store, which, saved.entries["sources"][which])
        self.entries[: len(which)] = saved.entries[which]
        self._rolling = deque(np.flatnonzero(self._roles == ROLLING).tolist())
        for number in np.flatnonzero(self._roles == LONG).tolist():
            self.distinct_windows.add(number)
        for number in np.argsort(self.clocks[: len(which)], kind="stable").tolist():
            self._order.add(number, self.clocks.item(number))
        self._has_pinned_only, self._sources = PINNED_ONLY in roles, int(self._sizes.sum())
        if self._rolling:
            self._first_clock = self.clocks.item(self._rolling[0])
            self._last_start, self._last_clock = self.entries[["start", "clock"]].item(self._rolling[-1])

    def _max_long_history_sources(self) -> float:
        return self.memory_limit * LONG_HISTORY_SHARE / BYTES_PER_LONG_HISTORY_SOURCE

    def _expire_oldest(self) -> None:
        """Move the oldest rolling window to the long history if it is distinct, and release it otherwise."""
        number, long_history = self._rolling.popleft(), self.distinct_windows
        self._first_clock = self.clocks.item(self._rolling[0])
        is_kept = self.long_size > 0 and long_history.is_distinct(number, self._rolling[0])
        if is_kept or self._is_pinned.item(number):
            self.store.move_to_long_term(number)
        if not is_kept:
            self._release(number)
            return
        self._roles[number] = LONG
        long_history.add(number)
        while (
            len(long_history.numbers) > self.long_size
            or self._sizes[long_history.numbers].sum() > self._max_long_history_sources()
        ):
            self._release(long_history.pop_most_redundant())

    def _release(self, number: int) -> None:
        """Free a window and its number, unless it is pinned."""
        if self._is_pinned.item(number):
            self._roles[number], self._has_pinned_only = PINNED_ONLY, True
        else:
            self._order.remove(number)
            self._sources -= self._sizes.item(number)
            self._roles[number], self._is_normal[number] = FREE, False
            self.store.drop(number)
