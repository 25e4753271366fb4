"""Counts the sources of a stream of batches, in memory that grows with the sources and not with the packets."""

import math
import sys
from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np

from netdensest.capture.batch import Batch
from netdensest.capture.headers import NO_HEADERS, copy_samples, thin_sample
from netdensest.capture.sampler import MAX_ROWS_PER_WINDOW
from netdensest.windows.counts import SourceCounts
from netdensest.windows.thinning import thinned

# Batches wait to be counted until they amount to this much work, in units of one unweighted entry.
MAX_PENDING_WORK = 1 << 20
WEIGHTED_COST = 8  # weighted entries are slower to count, and counting holds up the capture
HEADER_COST = 16  # a sampled header is charged for the memory that it takes
MAX_PENDING_BATCHES = 4096  # even tiny batches take memory while they wait
FIRST_SALT = 16  # of the draws for thinning; the lower ones are those of the blocks' scales
MAX_COUNTED_SOURCES = 6_000_000  # bounds the memory of `count_sources`


@dataclass
class TallyState:
    """A `Tally` as a checkpoint holds it. The first three fields are those of `SourceCounts`."""

    keys: np.ndarray
    counts: np.ndarray
    ipv6: np.ndarray
    samples: int
    bytes: int = 0
    headers: np.ndarray = field(default_factory=NO_HEADERS.copy)


class Tally:
    """Accumulates packets per source, bytes and a sample of headers. Batches are counted lazily, many at a time."""

    def __init__(self) -> None:
        self.entries = self.samples = self.packets = 0
        self.sources = 0  # distinct, as of the last count
        self.bytes = 0
        self.thinnings = 0
        self._headers: list[np.ndarray] = []
        self._counted: list[SourceCounts] = []
        self._batches: list[Batch] = []
        self._work = 0  # waiting to be done, in units of one unweighted entry

    @classmethod
    def uncounted(cls, batch: Batch) -> "Tally":
        (tally := cls()).add(batch)
        return tally

    def add(self, batch: Batch) -> None:
        self._count_if_due()
        self._batches.append(batch)
        self._headers.append(batch.headers)
        self.entries, self.samples = self.entries + len(batch), self.samples + batch.samples
        self.packets, self.bytes = self.packets + batch.packets, self.bytes + batch.bytes
        self._work += (
            len(batch) * (1 if batch.weight is None else WEIGHTED_COST) + len(batch.picked) * HEADER_COST
        )

    def absorb(self, other: "Tally") -> None:
        """Add everything that another tally holds."""
        self._count_if_due()  # not afterwards, when the window may be complete and is counted anyway
        self._counted += other._counted
        self._batches += other._batches
        self._headers += other._headers
        self.entries, self.samples = self.entries + other.entries, self.samples + other.samples
        self.packets, self.bytes = self.packets + other.packets, self.bytes + other.bytes
        self._work += other._work + other.sources
        self.thinnings += other.thinnings

    @property
    def size(self) -> int:
        """An upper bound on the sources that it holds."""
        return self.sources + self._work

    def thin(self, max_sources: int, max_rows: int = MAX_ROWS_PER_WINDOW) -> None:
        """Count what is waiting, and sample the sources if they are more than this. The packets stay as many."""
        counts = self.counts()
        if len(counts) > max_sources:
            packets, step = counts.packets, math.ceil(counts.packets / max_sources)
            kept = thinned(counts, step, FIRST_SALT + self.thinnings)
            if len(kept):
                edges = (np.cumsum(kept.counts) * (packets / kept.packets)).round().astype(np.int64)
                counts = kept.with_counts(np.diff(edges, prepend=0))
                self.samples = min(self.samples, max(packets // step, len(counts)))
                self.thinnings += 1
        self._counted, self._batches, self._work = [counts], [], 0
        self.sources, self._headers = len(counts), [self.headers(counts, max_rows)]

    def snapshot(self) -> TallyState:
        counts = self.counts()
        return TallyState(
            counts.keys, counts.counts, counts.ipv6, self.samples, self.bytes, self.headers(counts)
        )

    @classmethod
    def of(cls, sources: SourceCounts, samples: int, octets: int, headers: np.ndarray) -> "Tally":
        """Return a tally of traffic that has been counted already, with one entry for each sample."""
        tally = cls()
        tally.entries = tally.samples = samples
        tally.sources, tally.packets, tally.bytes = len(sources.keys), sources.packets, octets
        tally._counted, tally._headers = [sources], [headers]
        return tally

    @classmethod
    def restored(cls, saved: TallyState) -> "Tally":
        return cls.of(
            SourceCounts(saved.keys, saved.counts, saved.ipv6), saved.samples, saved.bytes, saved.headers
        )

    def counts(self) -> SourceCounts:
        parts = [*self._counted, SourceCounts.of(self._batches)] if self._batches else self._counted
        return parts[0] if len(parts) == 1 else SourceCounts.sum(parts)

    def headers(self, counts: SourceCounts, rows: int = MAX_ROWS_PER_WINDOW) -> np.ndarray:
        """Return one window's sample of headers.

        It is a copy, so it does not keep a whole batch's headers alive.
        """
        return thin_sample(copy_samples(self._headers), counts.packets, rows)

    def _count_if_due(self) -> None:
        """Count the waiting batches if there are enough.

        Waiting for as much work as there are sources keeps the total time linear.
        """
        if self._work > max(MAX_PENDING_WORK, self.sources) or len(self._batches) > MAX_PENDING_BATCHES:
            self.thin(sys.maxsize)


def count_sources(batches: Iterable[Batch]) -> tuple[SourceCounts, int]:
    """Count the packets per source in all the batches, and report any overflow.

    Beyond `MAX_COUNTED_SOURCES`, the sources with the fewest packets are dropped. The second result is then the largest
    number of sources that was held, and otherwise 0.
    """
    tally, overflowed_at = Tally(), 0
    for batch in batches:
        tally.add(batch[:])
        if tally.sources > MAX_COUNTED_SOURCES:
            counts = tally.counts()
            overflowed_at = max(overflowed_at, tally.sources)
            tally = Tally()
            tally.add(counts.as_batch()[np.argsort(counts.counts)[-MAX_COUNTED_SOURCES // 2 :]])
    return tally.counts(), overflowed_at
