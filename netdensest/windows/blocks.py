"""Windows rolled up into blocks: the same counts at coarser scales of time, in bounded memory.

Blocks are aligned to the epoch, as ticks are. A window belongs to the block in which it ends, and a scale
without packets has no block.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from netdensest.kernels.hashing import GOLDEN, scramble
from netdensest.kernels.jit import kernel, wide
from netdensest.windows.counts import SourceCounts
from netdensest.windows.windower import Window

MOST_SOURCES = 32_768  # of a part that goes into a coarser block


@dataclass(slots=True)
class Block:
    scale: int  # 0 is a single window
    start: int
    end: int
    sources: SourceCounts
    packets: int
    samples: int
    windows: int = 1
    grain: int = 1  # a source with fewer packets than this may have been left out, or rounded up to it

    @classmethod
    def of(cls, window: Window) -> "Block":
        sources = window.sources
        return cls(0, window.start, window.start + window.duration, sources, sources.packets, window.samples)

    def thinned(self, most: int = MOST_SOURCES) -> "Block":
        if len(self.sources) <= most:
            return self
        grain = math.ceil(self.packets / most)
        return replace(self, sources=thinned(self.sources, grain, self.scale), grain=max(grain, self.grain))


@dataclass
class RollUp:
    widths: list[int]  # of the scales above windows, in nanoseconds; each is a multiple of the one before
    parts: list[list[Block]] = field(default_factory=list)  # of each scale's open block
    most: int = MOST_SOURCES

    def __post_init__(self) -> None:
        self.parts += [[] for _ in self.widths[len(self.parts) :]]

    def close_before(self, time: int) -> list[Block]:
        """The blocks that a window which ends at this time does not belong to, finest first."""
        return self._close(time - 1)

    def add(self, block: Block) -> list[Block]:
        """Take a window's block, after `close_before` its end. Returns those that it completes."""
        self.parts[0].append(block.thinned(self.most))
        return self._close(block.end)

    def open_blocks(self) -> list[Block]:
        """What each scale would have if the traffic ended now, finest first."""
        blocks: list[Block] = []
        for parts in self.parts:
            if so_far := parts + [block.thinned(self.most) for block in blocks[-1:]]:
                blocks.append(_joined(so_far))
        return blocks

    def _close(self, time: int) -> list[Block]:
        closed: list[Block] = []
        for parts, width in zip(self.parts, self.widths, strict=True):
            if closed:
                parts.append(closed[-1].thinned(self.most))
            if parts and (parts[-1].end - 1) // width != time // width:
                closed.append(_joined(parts))
                parts.clear()
            elif parts:
                break
        return closed


def _joined(parts: Sequence[Block]) -> Block:
    return Block(
        scale=parts[0].scale + 1,
        start=parts[0].start,
        end=parts[-1].end,
        sources=SourceCounts.sum([part.sources for part in parts]),
        packets=sum(part.packets for part in parts),
        samples=sum(part.samples for part in parts),
        windows=sum(part.windows for part in parts),
        grain=max(part.grain for part in parts),
    )


def thinned(sources: SourceCounts, grain: int, salt: int) -> SourceCounts:
    """A count below the grain becomes the grain or nothing, and on average stays what it was.

    A source's luck comes from its hash, so it is treated alike in every block and the errors of two blocks
    mostly cancel. Thinning twice with the same salt would favour the lucky.
    """
    keys, counts = np.empty_like(sources.keys), np.empty_like(sources.counts)
    size = _draw(sources.keys, sources.counts, grain, np.uint64(salt + 1), keys, counts)
    keys, counts = keys[:size].copy(), counts[:size].copy()
    return SourceCounts(keys, counts, sources.ipv6_of(keys))


@kernel
def _draw(
    keys: np.ndarray,
    counts: np.ndarray,
    grain: int,
    salt: np.uint64,
    kept: np.ndarray,
    kept_counts: np.ndarray,
) -> int:
    size = np.uint64(0)
    for i in range(len(keys)):
        luck = wide(scramble(keys[i] - salt * GOLDEN) >> np.uint64(32)) * 2.0**-32
        kept[size], kept_counts[size] = keys[i], max(counts[i], grain)
        size += np.uint64(counts[i] > luck * grain)
    return wide(size)
