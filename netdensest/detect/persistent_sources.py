"""The sources that send in every block. They show how a block's volume has changed, and who has gone quiet."""

from dataclasses import dataclass, field

import numpy as np
from msgspec import Struct

from netdensest.detect.constants import MIN_EXPECTED_SAMPLES, SPAN_BLOCKS
from netdensest.kernels.jit import kernel
from netdensest.kernels.ordered import bisect_all, lower_median
from netdensest.windows.blocks import Block
from netdensest.windows.counts import NO_SOURCES, SourceCounts

MAX_SOURCES = 512  # the busiest ones are followed


class PersistenceStats(Struct):
    """How the persistent sources behave in one block."""

    present: int
    expected: int  # those that are busy enough for their absence to mean something
    missing: SourceCounts  # the expected ones that are absent, with the packets that each would have sent
    volume: float  # the median ratio of a source's packets to its usual ones, which no download can move
    largest_absent: float  # the usual packets of the busiest one that is absent


@dataclass
class SourceSpan:
    """The sources that were in each of some consecutive blocks, with the sum of their packets."""

    sources: SourceCounts = NO_SOURCES
    blocks: int = 0
    nanoseconds: int = 0
    extra_windows: int = 0  # of the blocks that are steps, beyond one each


@dataclass
class PersistentSources:
    """Finds the sources that were in every block of the last two spans."""

    confirmed: SourceSpan = field(default_factory=SourceSpan)  # in both; the older counts let a surge show
    last: SourceSpan = field(default_factory=SourceSpan)  # the latest complete span
    filling: SourceSpan = field(default_factory=SourceSpan)

    def compare(self, block: Block) -> PersistenceStats:
        """Compare a block with the usual counts. After one span the volume is known, and after two who is missing."""
        is_early = not self.confirmed.blocks
        span = self.last if is_early else self.confirmed
        usual = span.sources
        if not len(usual.keys):
            return PersistenceStats(0, 0, NO_SOURCES, 1.0, 0.0)
        missed, ratios = np.empty(len(usual.keys), np.int64), np.empty(len(usual.keys))
        blocks = (span.blocks + span.extra_windows) / block.step_windows  # like this one, that the span holds
        length_ratio = min((block.end - block.start) * blocks / span.nanoseconds, 1.0)
        min_packets = MIN_EXPECTED_SAMPLES * max(block.min_exact_count, block.packets / block.samples)
        keys, counts = block.sources.keys, block.sources.counts
        present, expected, absent, volume, largest_absent = _compare(
            usual.keys, usual.counts, blocks, keys, counts, length_ratio, float(min_packets), missed, ratios
        )
        if is_early:
            return PersistenceStats(present, 0, NO_SOURCES, volume, 0.0)
        missing = usual.with_counts(missed) if absent else NO_SOURCES
        return PersistenceStats(present, expected, missing, volume, largest_absent)

    def learn(self, block: Block, sources: SourceCounts) -> None:
        """Add a block to the span that is filling. `sources` are those of it that belong to no episode."""
        span = self.filling
        if span.blocks:
            before, totals = span.sources, np.empty(len(span.sources.keys), np.int64)
            absent = _add_if_present(before.keys, before.counts, sources.keys, sources.counts, totals)
            span.sources = (
                before.with_counts(totals) if absent else SourceCounts(before.keys, totals, before.ipv6)
            )
        elif len(sources) > MAX_SOURCES:
            span.sources = sources.busiest(MAX_SOURCES)
        else:
            span.sources = sources
        span.blocks += 1
        span.extra_windows += block.step_windows - 1
        span.nanoseconds += block.end - block.start
        if span.blocks == SPAN_BLOCKS:
            self.last.sources = self.last.sources.among(span.sources.keys)
            self.confirmed, self.last, self.filling = self.last, span, SourceSpan()


@kernel
def _add_if_present(
    persistent: np.ndarray, before: np.ndarray, keys: np.ndarray, counts: np.ndarray, totals: np.ndarray
) -> int:
    """Write each persistent source's count `before` plus its count in the block to `totals`, or 0 if it is absent.

    Return the number that are absent.
    """
    indices, absent = totals, 0  # each index is read before its total overwrites it
    bisect_all(keys, persistent, indices)
    for i in range(len(persistent)):
        absent += indices[i] < 0
        totals[i] = before[i] + counts[indices[i]] if indices[i] >= 0 else 0
    return absent


@kernel
def _compare(
    persistent: np.ndarray,
    totals: np.ndarray,
    blocks: float,
    keys: np.ndarray,
    counts: np.ndarray,
    length_ratio: float,
    min_packets: float,
    missed: np.ndarray,
    ratios: np.ndarray,
) -> tuple[int, int, int, float, float]:
    """Return the fields of `PersistenceStats`, with a count for `missing`. `missed` gets the packets of each."""
    present = expected = missing = 0
    largest_absent = 0.0
    indices = missed  # each index is read before `missed` overwrites it
    bisect_all(keys, persistent, indices)
    for i in range(len(persistent)):
        index, usual = indices[i], totals[i] / blocks
        missed[i] = index < 0
        largest_absent = max(largest_absent, usual * (index < 0))
        if index >= 0:
            ratios[present] = counts[index] / usual
            present += 1
    volume = lower_median(ratios[:present]) if present else 1.0
    for i in range(len(persistent)):
        due = totals[i] / blocks * min(volume, length_ratio)
        missed[i] *= int(due) * (due >= min_packets)
        expected += due >= min_packets
        missing += missed[i] > 0
    return present, expected, missing, volume, largest_absent
