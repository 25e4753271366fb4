"""A block in a few kilobytes that keep its distance to other blocks.

Each source x has a fixed number u(x) in [0, 1) from its hash, and keeps the count ⌊share(x)·m + u(x)⌋. That is
unbiased, leaves about m sources at most, and rounds a source the same way in every block, so that the errors of
two blocks mostly cancel.

A source is known here by 32 bits: its IPv4 address, or a hash of its IPv6 address in 240.0.0.0/4, which is no
sender's. Only the busiest IPv6 sources keep their addresses.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from netdensest.capture.batch import IPV4, Batch
from netdensest.kernels.hashing import scramble
from netdensest.kernels.jit import kernel
from netdensest.windows.counts import SourceCounts, largest
from netdensest.windows.prefixes import Grouping

RESOLUTION = 4096  # m
FOLDED = np.uint64(0xF000_0000)
MOST_NAMES = 64

Name = np.dtype([("key", "<u4"), ("high", "<u8"), ("low", "<u8")])
NO_NAMES = np.empty(0, Name)


@dataclass(slots=True)
class Summary:
    keys: np.ndarray  # uint32, ascending
    counts: np.ndarray  # in proportion to the packets
    names: np.ndarray = field(default_factory=lambda: NO_NAMES)

    @classmethod
    def of(cls, sources: SourceCounts, resolution: int = RESOLUTION) -> "Summary":
        counts = sources.counts
        if sources.packets > resolution:
            counts = np.empty_like(counts)
            _round(sources.keys, sources.counts, resolution / sources.packets, counts)
            sources = sources.with_counts(counts)
        return cls.in_full(sources)

    @classmethod
    def in_full(cls, sources: SourceCounts) -> "Summary":
        keys, ipv4s = sources.keys.astype(np.uint32), len(sources) - len(sources.ipv6)
        if ipv4s == len(keys):
            return cls(keys, sources.counts)
        keys[ipv4s:] |= np.uint32(FOLDED)
        busiest = largest(sources.counts[ipv4s:], MOST_NAMES)
        names = np.rec.fromarrays([keys[ipv4s:][busiest], *sources.ipv6[busiest].T], dtype=Name)
        return cls.collected(keys, sources.counts, np.asarray(names).view(Name))

    @classmethod
    def collected(cls, keys: np.ndarray, counts: np.ndarray, names: np.ndarray) -> "Summary":
        """From keys in any order, which may repeat."""
        distinct, places = np.unique(keys, return_inverse=True)
        return cls(distinct, np.bincount(places, counts, len(distinct)), names)

    @classmethod
    def mixed(cls, parts: Sequence["Summary"], packets: Sequence[int]) -> "Summary":
        """Of a longer time. Its counts are packets."""
        counts = [part.shares * weight for part, weight in zip(parts, packets, strict=True)]
        names = np.unique(np.concatenate([part.names for part in parts]))
        return cls.collected(np.concatenate([part.keys for part in parts]), np.concatenate(counts), names)

    def reduced(self) -> "Summary":
        """A mixed one, at the size of a single block's. Its sources have had their luck, and need another."""
        counts, scale = np.empty(len(self.keys), np.int64), 2.0**40
        _round(
            ~self.keys.astype(np.uint64), (self.shares * scale).astype(np.int64), RESOLUTION / scale, counts
        )
        return Summary(self.keys[counts > 0], counts[counts > 0], self.names)

    @property
    def shares(self) -> np.ndarray:
        return self.counts / self.counts.sum()

    def sources(self, packets: int) -> SourceCounts:
        """As if so many packets had been counted. An IPv6 source without a name stays in 240.0.0.0/4."""
        high, low = np.full(len(self.keys), IPV4), self.keys.astype(np.uint64)
        names = self.names[np.isin(self.names["key"], self.keys)]
        places = np.searchsorted(self.keys, names["key"])
        high[places], low[places] = names["high"], names["low"]
        counts = np.maximum(np.round(self.shares * packets), 1).astype(np.int64)
        return SourceCounts.of([Batch(np.zeros(len(low), np.int64), high, low, counts)])


def name_of(sources: SourceCounts, index: int, grouping: Grouping) -> str:
    """For the sources of a summary."""
    is_unnamed = FOLDED <= sources.keys[index] < 2**32 - 1
    return (
        f"an IPv6 source ({sources.keys[index] - FOLDED:x})"
        if is_unnamed
        else grouping.name(sources.address(index))
    )


@kernel
def _round(keys: np.ndarray, counts: np.ndarray, scale: float, rounded: np.ndarray) -> None:
    for i in range(len(keys)):
        rounded[i] = np.int64(counts[i] * scale + np.int64(scramble(keys[i]) >> np.uint64(32)) * 2.0**-32)
