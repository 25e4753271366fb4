"""All of the memory as one run of blocks, each stretch of time at the finest scale that still holds it."""

import numpy as np

from netdensest.history.memory.memory import Memory
from netdensest.history.memory.summary import Summary
from netdensest.history.memory.tier import Head


class Survey:
    """It is valid while the memory's lock is held, or nothing is added."""

    def __init__(self, memory: Memory) -> None:
        self._tiers = tiers = memory.tiers
        heads, rows = np.empty(0, Head), np.empty(0, np.int64)
        for tier in tiers:
            live = tier.live()
            own, slots = tier.heads[live], (heads["end"] - 1) // tier.width
            order, own_slots = np.argsort(slots), (own["end"] - 1) // tier.width
            before = np.append(0, np.cumsum(heads["packets"][order]))
            first, last = (np.searchsorted(slots[order], own_slots, side) for side in ("left", "right"))
            is_needed = before[last] - before[first] < own["packets"]
            is_finer = ~np.isin(slots, own_slots[is_needed])
            heads = np.append(heads[is_finer], own[is_needed])
            rows = np.append(rows[is_finer], live[is_needed])
        # What a clock left far ahead before it came back is kept, but is not the present.
        horizon = int(heads["end"][heads["serial"].argmax()]) + memory.settings.remember if len(heads) else 0
        order = np.argsort(heads["start"], kind="stable")
        self.heads, self._rows = heads[order], rows[order]
        self.present = int(np.searchsorted(self.heads["start"], horizon))  # blocks

    @property
    def now(self) -> int:
        return int(self.heads["end"][: self.present].max())

    def between(self, since: int, until: int) -> np.ndarray:
        return np.flatnonzero((self.heads["end"] > since) & (self.heads["start"] < until))

    def summaries(self, blocks: np.ndarray) -> list[Summary]:
        return [self._tiers[self.heads["tier"][i]].summary(self._rows[i]) for i in blocks.tolist()]

    def distances(self, query: Summary) -> np.ndarray:
        distances = np.empty(len(self.heads))
        for number, tier in enumerate(self._tiers):
            is_own = self.heads["tier"] == number
            distances[is_own] = tier.distances(self._rows[is_own], query)
        return distances
