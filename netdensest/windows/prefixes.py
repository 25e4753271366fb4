"""Filters sources by prefix, and groups them into prefixes."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from ipaddress import IPv4Address, IPv6Address

import numpy as np

from netdensest.capture.batch import IPV4, Batch
from netdensest.capture.prefix_set import prefix_set
from netdensest.settings.addresses import Prefix


class SourceFilter:
    """Keeps the sources in `keep` (all, if it is empty) that are not in `ignore`."""

    def __init__(self, keep: Sequence[Prefix], ignore: Sequence[Prefix]) -> None:
        self._keep = prefix_set(tuple(keep)) if keep else None
        self._ignore = prefix_set(tuple(ignore)) if ignore else None

    def wants(self, batch: Batch) -> np.ndarray | None:
        """Return a mask of the entries to keep, or None if there is no filter."""
        if not self._keep and not self._ignore:
            return None
        wanted = self._keep.contains(batch.high, batch.low) if self._keep else np.ones(len(batch), bool)
        if self._ignore:
            wanted &= ~self._ignore.contains(batch.high, batch.low)
        return wanted

    def __call__(self, batch: Batch) -> Batch:
        if (wanted := self.wants(batch)) is None:
            return batch
        kept = batch[wanted]
        kept.skipped.update(batch.skipped)
        if len(kept) < len(batch):
            kept.skipped["filtered"] += batch.packets - kept.packets
        return kept


@dataclass(frozen=True)
class Grouping:
    """Groups sources into prefixes of these lengths, by replacing each address with the first of its prefix."""

    ipv4_length: int = 32
    ipv6_length: int = 128

    def __call__(self, batch: Batch) -> Batch:
        if (self.ipv4_length, self.ipv6_length) == (32, 128):
            return batch
        high, low = self.cut(batch.high, batch.low)
        return replace(batch, high=high, low=low)

    def cut(self, high: np.ndarray, low: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the halves of the first address of each address's prefix."""
        ipv4_mask = np.uint64(2**32 - 2 ** (32 - self.ipv4_length))
        high_mask, low_mask = map(np.uint64, divmod(2**128 - 2 ** (128 - self.ipv6_length), 2**64))
        if high.min(initial=IPV4) == IPV4 and low.max(initial=0) < 2**32:
            return high, low & ipv4_mask
        is_ipv4 = (high == IPV4) & (low < 2**32)
        return np.where(is_ipv4, IPV4, high & high_mask), low & np.where(is_ipv4, ipv4_mask, low_mask)

    def refines(self, other: "Grouping") -> bool:
        """Whether sources grouped this way can be regrouped the other way."""
        return self.ipv4_length >= other.ipv4_length and self.ipv6_length >= other.ipv6_length

    def name(self, source: IPv4Address | IPv6Address) -> str:
        """Format a grouped source as an address, or as a prefix with its length."""
        length = self.ipv4_length if source.version == 4 else self.ipv6_length
        return str(source) if length == source.max_prefixlen else f"{source}/{length}"


NETWORKS, WIDE_NETWORKS = Grouping(24, 48), Grouping(16, 32)
