"""The last normal windows: what an episode's sources are compared with."""

from collections import deque
from typing import Any

import numpy as np

from netdensest.kernels.ordered import places_in
from netdensest.windows.counts import SourceCounts

MOST_WINDOWS, MOST_SOURCES, LEAST_WINDOWS = 256, 400_000, 4
POOL_EVERY = 16  # windows


class Usual:
    def __init__(self) -> None:
        self.windows: deque[tuple[int, SourceCounts]] = deque()  # with their clocks
        self._sources = self._unpooled = 0
        self._pool, self._seen_once = np.empty(0, np.uint64), 1.0

    @property
    def last_clock(self) -> int | None:
        return self.windows[-1][0] if self.windows else None

    def add(self, clock: int, sources: SourceCounts) -> None:
        self.windows.append((clock, sources))
        self._sources, self._unpooled = self._sources + len(sources), self._unpooled + 1
        while len(self.windows) > MOST_WINDOWS or (
            self._sources > MOST_SOURCES and len(self.windows) > LEAST_WINDOWS
        ):
            self._sources -= len(self.windows.popleft()[1])

    def surprise(self, sources: SourceCounts) -> float:
        """The share of packets from sources in none of these windows, less what is to be expected: the
        share of their own packets from sources in only one of them (Good and Turing).

        It is meant for sparse samples. Windows so large that a few exceed the pool's size give 0.
        """
        if self._sources > MOST_SOURCES:
            return 0.0
        if self._unpooled >= min(POOL_EVERY, len(self.windows) / 2) and self.windows:
            keys = np.concatenate([window.keys for _, window in self.windows])
            self._pool, first, repeats = np.unique(keys, return_index=True, return_counts=True)
            shares = np.concatenate([window.shares for _, window in self.windows])
            self._seen_once, self._unpooled = shares[first[repeats == 1]].sum() / len(self.windows), 0
        return float(sources.shares[places_in(self._pool, sources.keys) < 0].sum() - self._seen_once)

    def snapshot(self) -> list[Any]:
        return [(clock, sources.snapshot()) for clock, sources in self.windows]

    def restore(self, saved: list[Any]) -> None:
        for clock, sources in saved:
            self.add(clock, SourceCounts.restored(sources))
