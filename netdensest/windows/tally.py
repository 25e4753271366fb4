"""Counting the sources of a stream of batches, in memory that grows with the sources, not the packets."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from netdensest.capture.batch import Batch
from netdensest.capture.headers import NO_HEADERS, chosen, joined, thinned
from netdensest.capture.sampler import ROWS_A_WINDOW
from netdensest.windows.counts import SourceCounts

MOST_UNCOUNTED = 1 << 20
WEIGHTED_COST = 8  # entries with weights are slower to count, and counting holds up the capture
HEADER_COST = 16  # by the memory that it takes
MOST_BATCHES = 4096
MOST_SOURCES = 6_000_000  # in a count of whole captures


class Tally:
    def __init__(self) -> None:
        self.entries = self.samples = 0
        self.sources = 0  # distinct, as of the last count
        self.bytes = 0
        self._headers: list[np.ndarray] = []
        self._counted: list[SourceCounts] = []
        self._batches: list[Batch] = []
        self._work = 0  # that waits to be done, in plain entries

    def add(self, batch: Batch) -> None:
        self._batches.append(batch)
        self._headers.append(batch.headers)
        self.entries, self.samples = self.entries + len(batch), self.samples + batch.samples
        self.bytes += batch.bytes
        self._work += (
            len(batch) * (1 if batch.weight is None else WEIGHTED_COST) + len(batch.picked) * HEADER_COST
        )
        self._count_if_due()

    def absorb(self, other: "Tally") -> None:
        self._count_if_due()  # not afterwards, when the window may be complete and is counted anyway
        self._counted += other._counted
        self._batches += other._batches
        self._headers += other._headers
        self.entries, self.samples = self.entries + other.entries, self.samples + other.samples
        self.bytes += other.bytes
        self._work += other._work + other.sources

    def snapshot(self) -> dict[str, Any]:
        counts = self.counts()
        return {
            "samples": self.samples,
            "bytes": self.bytes,
            "headers": self.headers(counts),
            **counts.snapshot(),
        }

    @classmethod
    def restored(cls, saved: dict[str, Any]) -> "Tally":
        tally = cls()
        tally.samples, tally._counted = saved["samples"], [SourceCounts.restored(saved)]
        tally.bytes, tally._headers = saved.get("bytes", 0), [saved.get("headers", NO_HEADERS)]
        tally.entries = tally.samples
        return tally

    def counts(self) -> SourceCounts:
        return SourceCounts.sum([*self._counted, SourceCounts.of(self._batches)])

    def headers(self, counts: SourceCounts) -> np.ndarray:
        """A copy, which does not keep a whole batch's alive."""
        headers = thinned(parts := joined(self._headers), counts.packets, ROWS_A_WINDOW)
        return chosen(parts, np.arange(len(parts))) if headers is parts and len(parts) else headers

    def _count_if_due(self) -> None:
        """Waiting for as much work as there are sources keeps the total linear."""
        if self._work > max(MOST_UNCOUNTED, self.sources) or len(self._batches) > MOST_BATCHES:
            self._counted, self._batches, self._work = [self.counts()], [], 0
            self.sources, self._headers = len(self._counted[0]), [self.headers(self._counted[0])]


def count_sources(batches: Iterable[Batch]) -> tuple[SourceCounts, int]:
    """Past MOST_SOURCES the quietest are forgotten; the number then held is returned too, else 0."""
    tally, overflowed_at = Tally(), 0
    for batch in batches:
        tally.add(batch[:])
        if tally.sources > MOST_SOURCES:
            counts, overflowed_at, tally = tally.counts(), max(overflowed_at, tally.sources), Tally()
            tally.add(counts.as_batch()[np.argsort(counts.counts)[-MOST_SOURCES // 2 :]])
    return tally.counts(), overflowed_at
