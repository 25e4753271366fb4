"""A summary reduces a block to a few kilobytes that preserve its distance to other blocks.

Each source x has a fixed number u(x) in [0, 1) from its hash, and keeps the count ⌊share(x)·m + u(x)⌋. That is
unbiased, leaves about m sources at most, and rounds a source the same way in every block, so that the errors of
two blocks mostly cancel.

A source is known here by 32 bits: its IPv4 address, or a hash of its IPv6 address in 240.0.0.0/4, a reserved
range that few packets come from. Only the busiest IPv6 sources keep their addresses.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from netdensest.capture.batch import IPV4, Batch
from netdensest.kernels.hashing import mix64
from netdensest.kernels.jit import kernel
from netdensest.kernels.numbering import numbered
from netdensest.windows.counts import SourceCounts, largest
from netdensest.windows.prefixes import Grouping

RESOLUTION = 4096  # m above: the expected sum of a summary's counts
MIN_RESOLUTION = 128  # the lowest that a watch gets when there are many
HASHED_IPV6_PREFIX = np.uint64(0xF000_0000)  # 240.0.0.0/4
MAX_IPV6_NAMES = 64  # addresses kept in a summary, at 20 bytes each

Ipv6Name = np.dtype([("key", "<u4"), ("high", "<u8"), ("low", "<u8")])
"""A hashed key, and the two halves of the IPv6 address that it stands for."""

NO_NAMES = np.empty(0, Ipv6Name)


@dataclass(slots=True)
class BlockSummary:
    """A distribution of packets over sources with 32-bit keys, usually that of one block."""

    keys: np.ndarray  # uint32, ascending
    counts: np.ndarray  # in proportion to the packets
    names: np.ndarray = field(default_factory=lambda: NO_NAMES)

    @classmethod
    def of(cls, sources: SourceCounts, resolution: int = RESOLUTION) -> "BlockSummary":
        """Summarise a block's sources, rounding the counts if it has more than `resolution` packets."""
        counts = sources.counts
        if sources.packets > resolution:
            counts = np.empty_like(counts)
            _round(sources.keys, sources.counts, resolution / sources.packets, counts)
            sources = sources.with_counts(counts)
        return cls.unrounded(sources)

    @classmethod
    def unrounded(cls, sources: SourceCounts) -> "BlockSummary":
        """Return a summary with all these sources and their counts as they are."""
        keys, ipv4s = sources.keys.astype(np.uint32), len(sources) - len(sources.ipv6)
        if ipv4s == len(keys):
            return cls(keys, sources.counts)
        keys[ipv4s:] |= np.uint32(HASHED_IPV6_PREFIX)
        busiest = largest(sources.counts[ipv4s:], MAX_IPV6_NAMES)
        names = np.rec.fromarrays([keys[ipv4s:][busiest], *sources.ipv6[busiest].T], dtype=Ipv6Name)
        return cls.from_unsorted(keys, sources.counts, np.asarray(names).view(Ipv6Name))

    @classmethod
    def from_unsorted(cls, keys: np.ndarray, counts: np.ndarray, names: np.ndarray) -> "BlockSummary":
        """Build a summary from keys in any order. The counts of a repeated key are added."""
        numbers, examples = numbered(keys.astype(np.uint64))
        order = (distinct := keys[examples]).argsort()
        return cls(distinct[order], np.bincount(numbers, counts, len(distinct))[order], names)

    @classmethod
    def merged(cls, parts: Sequence["BlockSummary"], packets: Sequence[int]) -> "BlockSummary":
        """Combine the summaries of several blocks, each weighted by its packets. The result counts packets."""
        counts = [part.shares * weight for part, weight in zip(parts, packets, strict=True)]
        names = np.unique(np.concatenate([part.names for part in parts]))
        return cls.from_unsorted(np.concatenate([part.keys for part in parts]), np.concatenate(counts), names)

    def reduced(self) -> "BlockSummary":
        """Reduce the result of `merged` to the size of a single block's summary.

        The keys are inverted to get a fresh u(x), because the sources that survived the first rounding tend
        to have a high one.
        """
        counts, scale = np.empty(len(self.keys), np.int64), 2.0**40
        _round(
            ~self.keys.astype(np.uint64), (self.shares * scale).astype(np.int64), RESOLUTION / scale, counts
        )
        return BlockSummary(self.keys[counts > 0], counts[counts > 0], self.names)

    @property
    def shares(self) -> np.ndarray:
        return self.counts / self.counts.sum()

    def distance(self, other: "BlockSummary") -> float:
        """Return the total variation distance."""
        places = other.keys.searchsorted(self.keys).clip(0, len(other.keys) - 1)
        shared = np.minimum(self.shares, other.shares[places]) @ (other.keys[places] == self.keys)
        return max(1 - float(shared), 0.0)

    def addresses(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the two halves of each source's address. An unnamed IPv6 source stays in 240.0.0.0/4."""
        high, low = np.full(len(self.keys), IPV4), self.keys.astype(np.uint64)
        if len(self.names):
            names = self.names[np.isin(self.names["key"], self.keys)]
            indices = np.searchsorted(self.keys, names["key"])
            high[indices], low[indices] = names["high"], names["low"]
        return high, low

    def sources(self, packets: int) -> SourceCounts:
        """Return the sources with counts scaled to about `packets`."""
        high, low = self.addresses()
        counts = np.maximum(np.round(self.shares * packets), 1).astype(np.int64)
        return SourceCounts.of([Batch(np.zeros(len(low), np.int64), high, low, counts)])


def source_name(sources: SourceCounts, index: int, grouping: Grouping, names: np.ndarray) -> str:
    """Return the display name of one of the sources that a summary with these `names` returned.

    Only a summary whose names are full can hold an IPv6 source without one.
    """
    is_unnamed = len(names) >= MAX_IPV6_NAMES and HASHED_IPV6_PREFIX <= sources.keys[index] < 2**32 - 1
    return (
        f"an IPv6 source ({sources.keys[index] - HASHED_IPV6_PREFIX:x})"
        if is_unnamed
        else grouping.name(sources.address(index))
    )


@kernel
def _round(keys: np.ndarray, counts: np.ndarray, scale: float, rounded: np.ndarray) -> None:
    """Write ⌊count·scale + u(key)⌋ for each key, where u is a hash in [0, 1)."""
    for i in range(len(keys)):
        rounded[i] = np.int64(counts[i] * scale + np.int64(mix64(keys[i]) >> np.uint64(32)) * 2.0**-32)
