"""Rolls windows up into blocks: the same counts at coarser scales of time, in bounded memory.

Blocks are aligned to the epoch, as ticks are. A window belongs to the block in which it ends, and a period without
packets has no block.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

from netdensest.windows.counts import SourceCounts
from netdensest.windows.thinning import thinned
from netdensest.windows.windower import Window

MAX_PART_SOURCES = 32_768  # a block with more is thinned before it goes into a coarser one
MIN_PART_SOURCES = 1024  # the same for one of many watches, unless the limit on memory is too low for that


@dataclass(slots=True)
class Block:
    """The packets per source over one window or step, or over the windows of one period of a coarser scale."""

    scale: int  # 0 is a window, or the windows of a step
    start: int  # of its first window, in nanoseconds since the epoch
    end: int  # of its last window
    sources: SourceCounts
    packets: int  # the exact total, even if `sources` was thinned
    samples: int  # the packets really seen; fewer than `packets` if the input is sampled
    windows: int = 1
    # A source with fewer packets than this may have been left out, or rounded up to it.
    min_exact_count: int = 1

    @classmethod
    def of(cls, window: Window) -> "Block":
        sources = window.sources
        return cls(0, window.start, window.start + window.duration, sources, sources.packets, window.samples)

    @property
    def step_windows(self) -> int:
        """The number of windows if it is a step, whose length varies. It is 1 for a block of a coarser scale."""
        return 1 if self.scale else self.windows

    def thinned(self, max_sources: int = MAX_PART_SOURCES) -> "Block":
        """Return the block with its small sources sampled, so that on average at most `max_sources` sources remain."""
        if len(self.sources.keys) <= max_sources:
            return self
        min_exact_count = math.ceil(self.packets / max_sources)
        return replace(
            self,
            sources=thinned(self.sources, min_exact_count, self.scale),
            min_exact_count=max(min_exact_count, self.min_exact_count),
        )


@dataclass
class RollUp:
    """The open block of each scale, which collects finer blocks until its period ends."""

    widths: list[int]  # of the scales above windows, in nanoseconds; each is a multiple of the one before
    parts: list[list[Block]] = field(default_factory=list)  # the finer blocks in each scale's open block
    max_sources: int = MAX_PART_SOURCES  # the sources to which each part is thinned

    def __post_init__(self) -> None:
        self.parts += [[] for _ in self.widths[len(self.parts) :]]

    def close_before(self, time: int) -> list[Block]:
        """Close and return, finest first, the blocks that a window which ends at this time does not belong to."""
        return self._close(time - 1)

    def add(self, block: Block) -> list[Block]:
        """Add a window's block, and return the blocks that it completes. Call `close_before` with its end first."""
        self.parts[0].append(block.thinned(self.max_sources))
        return self._close(block.end)

    def open_blocks(self) -> list[Block]:
        """Return the block that each scale would have if the traffic ended now, finest first."""
        blocks: list[Block] = []
        for parts in self.parts:
            if so_far := parts + [block.thinned(self.max_sources) for block in blocks[-1:]]:
                blocks.append(joined(so_far, so_far[0].scale + 1))
        return blocks

    def _close(self, time: int) -> list[Block]:
        """Close the open blocks whose period does not hold this time. Each becomes a part of the next scale's."""
        closed: list[Block] = []
        if (finest := self.parts[0]) and (finest[-1].end - 1) // self.widths[0] == time // self.widths[0]:
            return closed
        for parts, width in zip(self.parts, self.widths, strict=True):
            if closed:
                parts.append(closed[-1].thinned(self.max_sources))
            if parts and (parts[-1].end - 1) // width != time // width:
                closed.append(joined(parts, parts[0].scale + 1))
                parts.clear()
            elif parts:
                break
        return closed


def joined(parts: Sequence[Block], scale: int) -> Block:
    """Return the sum of consecutive blocks."""
    if len(parts) == 1 and parts[0].scale == scale:
        return parts[0]
    packets = samples = windows = min_exact_count = 0
    for part in parts:
        packets, samples, windows = packets + part.packets, samples + part.samples, windows + part.windows
        if part.min_exact_count > min_exact_count:
            min_exact_count = part.min_exact_count
    sources = SourceCounts.sum([part.sources for part in parts])
    return Block(scale, parts[0].start, parts[-1].end, sources, packets, samples, windows, min_exact_count)
