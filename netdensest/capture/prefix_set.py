"""Whether addresses lie in a list of prefixes."""

from collections.abc import Sequence
from ipaddress import IPv4Network, IPv6Network, collapse_addresses

import numpy as np

from netdensest.capture.batch import IPV4
from netdensest.kernels.jit import inline, kernel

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
