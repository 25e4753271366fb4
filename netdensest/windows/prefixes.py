"""Choosing sources by prefix, and grouping them into prefixes."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from ipaddress import IPv4Address, IPv4Network, IPv6Address, IPv6Network, collapse_addresses

import numpy as np

from netdensest.capture.batch import IPV4, Batch
from netdensest.jit import inline, kernel

_HALF = 2**64 - 1


class PrefixSet:
    """Disjoint ranges of addresses, searched by bisection."""

    def __init__(self, prefixes: Sequence[IPv4Network | IPv6Network]) -> None:
        ipv4 = collapse_addresses(prefix for prefix in prefixes if isinstance(prefix, IPv4Network))
        ipv6 = collapse_addresses(prefix for prefix in prefixes if isinstance(prefix, IPv6Network))
        self._ipv4 = _ranges([(_HALF << 64 | int(net[0]), _HALF << 64 | int(net[-1])) for net in ipv4])
        self._ipv6 = _ranges([(int(net[0]), int(net[-1])) for net in ipv6])

    def contains(self, high: np.ndarray, low: np.ndarray) -> np.ndarray:
        inside = np.empty(len(high), bool)
        _contains(self._ipv4, self._ipv6, high, low, inside)
        return inside


class SourceFilter:
    """Keeps the sources in `keep` (all, if it is empty) that are not in `ignore`."""

    def __init__(
        self, keep: Sequence[IPv4Network | IPv6Network], ignore: Sequence[IPv4Network | IPv6Network]
    ) -> None:
        self._keep = PrefixSet(keep) if keep else None
        self._ignore = PrefixSet(ignore) if ignore else None

    def __call__(self, batch: Batch) -> Batch:
        if not self._keep and not self._ignore:
            return batch
        wanted = self._keep.contains(batch.high, batch.low) if self._keep else np.ones(len(batch), bool)
        if self._ignore:
            wanted &= ~self._ignore.contains(batch.high, batch.low)
        kept = batch[wanted]
        kept.skipped.update(batch.skipped)
        if len(kept) < len(batch):
            kept.skipped["filtered"] += batch.packets - kept.packets
        return kept


@dataclass(frozen=True)
class Grouping:
    """Replaces each address by the first of its prefix."""

    ipv4_length: int = 32
    ipv6_length: int = 128

    def __call__(self, batch: Batch) -> Batch:
        if (self.ipv4_length, self.ipv6_length) == (32, 128):
            return batch
        ipv4_mask = np.uint64(2**32 - 2 ** (32 - self.ipv4_length))
        high_mask, low_mask = map(np.uint64, divmod(2**128 - 2 ** (128 - self.ipv6_length), 2**64))
        is_ipv4 = (batch.high == IPV4) & (batch.low < 2**32)
        return replace(
            batch,
            high=np.where(is_ipv4, IPV4, batch.high & high_mask),
            low=batch.low & np.where(is_ipv4, ipv4_mask, low_mask),
        )

    def name(self, source: IPv4Address | IPv6Address) -> str:
        length = self.ipv4_length if source.version == 4 else self.ipv6_length
        return str(source) if length == source.max_prefixlen else f"{source}/{length}"


def _ranges(bounds: list[tuple[int, int]]) -> np.ndarray:
    """Rows of (first high, first low, last high, last low)."""
    halves = [(*divmod(first, 2**64), *divmod(last, 2**64)) for first, last in bounds]
    return np.array(halves, np.uint64).reshape(-1, 4)


@kernel
def _contains(ipv4: np.ndarray, ipv6: np.ndarray, high: np.ndarray, low: np.ndarray, out: np.ndarray) -> None:
    for i in range(len(out)):
        is_ipv4 = high[i] == IPV4 and low[i] >> np.uint64(32) == 0
        out[i] = _in_ranges(ipv4 if is_ipv4 else ipv6, (high[i], low[i]))


@inline
def _in_ranges(ranges: np.ndarray, source: tuple[np.uint64, np.uint64]) -> bool:
    begin, end = 0, len(ranges)
    while begin < end:
        middle = (begin + end) // 2
        if source < (ranges[middle, 0], ranges[middle, 1]):
            end = middle
        elif source > (ranges[middle, 2], ranges[middle, 3]):
            begin = middle + 1
        else:
            return True
    return False
