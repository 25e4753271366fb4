"""The addresses and prefixes that have most of a sample's packets."""

from bisect import bisect_left
from collections.abc import Iterator
from ipaddress import IPv4Network, IPv6Network
from itertools import pairwise

import numpy as np

from netdensest.capture.batch import IPV4

Network = IPv4Network | IPv6Network

MIN_HOST_SHARE = 0.15  # of the packets: such an address is named by itself, whatever goes on around it
MIN_QUARTER_SHARE = 0.05  # of a prefix's packets, in a quarter of it
BLOCK_BITS = {32: 8, 128: 80}  # the host bits of a /24 and a /48, by the length of an address
MIN_USED_BLOCK_SHARE = 0.5  # of the blocks in a wider prefix, as far as the sample can show them


def dominant_prefixes(
    high: np.ndarray, low: np.ndarray, weight: np.ndarray, min_share: float
) -> list[tuple[Network, float]]:
    """Return the hosts and prefixes with at least this share of the weight, largest first. Address 0 is unknown."""
    is_ipv4, shares = (high == IPV4) & (low < 2**32), weight / weight.sum()
    found: list[tuple[Network, float]] = []
    for kind, bits, is_of_kind in (
        (IPv4Network, 32, is_ipv4),
        (IPv6Network, 128, ~is_ipv4 & (high | low > 0)),
    ):
        addresses, sums = _distinct(high[is_of_kind] * (bits == 128), low[is_of_kind], shares[is_of_kind])
        found += [(kind(addresses[i]), float(sums[i])) for i in np.flatnonzero(sums >= MIN_HOST_SHARE)]
        before = [0.0, *np.cumsum(sums * (sums < MIN_HOST_SHARE)).tolist()]
        for first, free_bits, share in _descend(
            addresses, before, 0, len(addresses), min_share, BLOCK_BITS[bits]
        ):
            found.append((kind((first, bits - free_bits)), share))
    return sorted(found, key=lambda each: -each[1])


def format_network(network: Network) -> str:
    return str(network if network.num_addresses > 1 else network.network_address)


def _distinct(high: np.ndarray, low: np.ndarray, shares: np.ndarray) -> tuple[list[int], np.ndarray]:
    """The addresses in ascending order, and the share of each."""
    order = np.lexsort((low, high))
    high, low, is_first = high[order], low[order], np.ones(len(order), bool)
    is_first[1:] = (high[1:] != high[:-1]) | (low[1:] != low[:-1])
    halves = zip(high[is_first].tolist(), low[is_first].tolist(), strict=True)
    return [upper << 64 | lower for upper, lower in halves], np.bincount(is_first.cumsum() - 1, shares[order])


def _descend(
    addresses: list[int], before: list[float], begin: int, end: int, min_share: float, block_bits: int
) -> Iterator[tuple[int, int, float]]:
    """Traffic is spread over the prefix that these addresses share if three of its quarters are in use.

    A prefix wider than a /24 or /48 must also be densely used, so that it is not named for a few blocks in it.

    `before` is the share below each address. Yields a prefix's first address, its free bits and its share.
    """
    share = before[end] - before[begin]
    if share < min_share:
        return
    free_bits = (addresses[begin] ^ addresses[end - 1]).bit_length()
    first = addresses[begin] >> free_bits << free_bits
    edges = [
        begin,
        *(bisect_left(addresses, first + (q << free_bits >> 2), begin, end) for q in (1, 2, 3)),
        end,
    ]
    used_quarters = sum(
        before[right] - before[left] >= MIN_QUARTER_SHARE * share for left, right in pairwise(edges)
    )
    is_spread = used_quarters >= 3 and end - begin > 1 / MIN_HOST_SHARE
    if is_spread and free_bits > block_bits:
        blocks = len({address >> block_bits for address in addresses[begin:end]})
        is_spread = blocks >= MIN_USED_BLOCK_SHARE * min(end - begin, 1 << free_bits - block_bits)
    if not free_bits or is_spread:
        yield first, free_bits, share
    else:
        yield from _descend(addresses, before, begin, edges[2], min_share, block_bits)
        yield from _descend(addresses, before, edges[2], end, min_share, block_bits)
