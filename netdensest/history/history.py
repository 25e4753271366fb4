"""The rolling history: the last windows, within a limit on their number and on their memory."""

import logging
from collections import deque
from typing import Any

import numpy as np

from netdensest.history.query import Query
from netdensest.history.store import Store
from netdensest.units import Size
from netdensest.windows.windower import Window

log = logging.getLogger(__name__)

Entry = np.dtype([("tick", "i8"), ("start", "i8"), ("clock", "i8")])
"""What is known of a past window. Ages are taken on `clock`, which never steps back as `start` may."""


class History:
    def __init__(self, size: int, memory_limit: int) -> None:
        self.size, self.memory_limit = size, memory_limit
        self.store = Store(size + 1, rows_per_block=min(max(size // 8, 32), 256))
        self.entries = np.zeros(size + 1, Entry)
        self.evicted_early = 0
        self._held = np.zeros(size + 1, bool)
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

    def candidates(self, now: int, min_age: int) -> np.ndarray:
        """The windows old enough to be matched, newest first. A short history halves its span instead."""
        numbers = np.flatnonzero(self._held)
        ages = now - self.entries["clock"][numbers]
        order = np.argsort(ages, kind="stable")
        return numbers[order[ages[order] >= min(min_age, ages.max(initial=0) / 2)]]

    def add(self, window: Window, query: Query) -> None:
        number = self.store.put(window.sources.keys, window.sources.counts, query.sketch)
        self.entries[number] = (window.tick, window.start, self.clock(window))
        self._held[number] = True
        self._rolling.append(number)
        if len(self._rolling) > self.size:
            self._forget_oldest()
        while self.store.nbytes > self.memory_limit and len(self._rolling) > 1:
            if not self.evicted_early:
                log.warning(
                    "the history reached its memory limit of %s at %d of %d windows and is kept shorter; "
                    "raise memory_limit, or group sources with prefix_v4 and prefix_v6",
                    *(Size(self.memory_limit), len(self), self.size),
                )
            self.evicted_early += 1
            self._forget_oldest()

    def snapshot(self) -> dict[str, Any]:
        numbers = np.array(self._rolling, np.int64)
        return {"entries": self.entries[numbers], "store": self.store.snapshot(numbers)}

    def restore(self, saved: dict[str, Any]) -> None:
        which = np.arange(len(saved["entries"]))[-self.size :]
        self.store.restore(saved["store"], which)
        self.entries[: len(which)], self._held[: len(which)] = saved["entries"][which], True
        self._rolling = deque(range(len(which)))

    def _forget_oldest(self) -> None:
        number = self._rolling.popleft()
        self._held[number] = False
        self.store.drop(number)
