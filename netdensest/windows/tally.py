"""Counting the sources of a stream of batches, in memory that grows with the sources, not the packets."""

from typing import Any

from netdensest.capture.batch import Batch
from netdensest.windows.counts import SourceCounts

MOST_UNCOUNTED = 1 << 20
MOST_BATCHES = 4096


class Tally:
    def __init__(self) -> None:
        self.samples = 0  # entries seen; fewer than the packets when they carry weights
        self.sources = 0  # distinct, as of the last count
        self._batches: list[Batch] = []
        self._uncounted = 0

    def add(self, batch: Batch, samples: int | None = None) -> None:
        self._batches.append(batch)
        self.samples += len(batch) if samples is None else samples
        self._uncounted += len(batch)
        if self._uncounted > max(MOST_UNCOUNTED, self.sources) or len(self._batches) > MOST_BATCHES:
            counts = self.counts()
            self._batches, self._uncounted, self.sources = [counts.as_batch()], 0, len(counts)

    def absorb(self, other: "Tally") -> None:
        self._batches += other._batches
        self.samples += other.samples

    def snapshot(self) -> dict[str, Any]:
        return {"samples": self.samples, **self.counts().snapshot()}

    @classmethod
    def restored(cls, saved: dict[str, Any]) -> "Tally":
        tally = cls()
        tally.add(SourceCounts.restored(saved).as_batch(), saved["samples"])
        return tally

    def counts(self) -> SourceCounts:
        return SourceCounts.of(self._batches)
