"""Tests whether addresses lie in a list of prefixes."""

from collections.abc import Sequence
from functools import lru_cache
from ipaddress import IPv4Network, IPv6Network, collapse_addresses

import numpy as np

from netdensest.capture.batch import IPV4
from netdensest.kernels.jit import inline, kernel
from netdensest.settings.addresses import Prefix

CACHED_SETS = 64
_HALF = 2**64 - 1


class PrefixSet:
    """A set of IPv4 and IPv6 prefixes, stored as disjoint ranges of addresses and searched by bisection."""

    def __init__(self, prefixes: Sequence[IPv4Network | IPv6Network]) -> None:
        ipv4 = collapse_addresses(prefix for prefix in prefixes if isinstance(prefix, IPv4Network))
        ipv6 = collapse_addresses(prefix for prefix in prefixes if isinstance(prefix, IPv6Network))
        self._ipv4 = _ranges([(_HALF << 64 | int(net[0]), _HALF << 64 | int(net[-1])) for net in ipv4])
        self._ipv6 = _ranges([(int(net[0]), int(net[-1])) for net in ipv6])

    def contains(self, high: np.ndarray, low: np.ndarray) -> np.ndarray:
        """Return a mask of the addresses, given as halves, that lie in some prefix."""
        inside = np.zeros(len(high), bool)
        if len(self._ipv4) or len(self._ipv6):
            _contains(self._ipv4, self._ipv6, high, low, inside)
        return inside


@lru_cache(CACHED_SETS)
def prefix_set(prefixes: tuple[Prefix, ...]) -> PrefixSet:
    """Return the set of a setting's prefixes. All the callers that have the same list share one."""
    return PrefixSet([prefix.network for prefix in prefixes])


def _ranges(bounds: list[tuple[int, int]]) -> np.ndarray:
    """Convert pairs of 128-bit addresses to rows of (first high, first low, last high, last low)."""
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
