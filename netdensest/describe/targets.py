"""The addresses and prefixes that have most of a sample's packets."""

from bisect import bisect_left
from collections.abc import Iterator
from ipaddress import IPv4Network, IPv6Network
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from netdensest.capture.batch import IPV4
from netdensest.describe.groups import End

Network = IPv4Network | IPv6Network

MIN_HOST_SHARE = 0.15  # of the packets: such an address is named by itself, whatever goes on around it
MIN_QUARTER_SHARE = 0.05  # of a prefix's packets, in a quarter of it
BLOCK_BITS = {32: 8, 128: 80}  # the host bits of a /24 and a /48, by the length of an address
MIN_USED_BLOCK_SHARE = 0.5  # of the blocks in a wider prefix
MIN_SPECIFIC_PREFIX_LENGTH = 8  # a wider prefix only means that there are many, and no rule names it
MIN_PREFIX_HOSTS = 12  # that must have been sampled in a prefix, for it to be named
MAX_NAMED_HOSTS = 64  # in a prefix; with more, it is named however large it is


class _Addresses(NamedTuple):
    """The distinct addresses of a sample that have one IP version."""

    ascending: list[int]
    share_before: list[float]  # the share of the packets below each, and then of all
    samples: np.ndarray  # of each
    bits: int  # of an address

    @property
    def block_bits(self) -> int:
        return BLOCK_BITS[self.bits]


def dominant_prefixes(sample: np.ndarray, end: End, min_share: float) -> list[tuple[Network, float]]:
    """Return the hosts and prefixes at one end with this share of the packets, largest first. Address 0 is unknown."""
    high, low = (sample["high"], sample["low"]) if end == "source" else (sample["to_high"], sample["to_low"])
    is_ipv4, shares = (high == IPV4) & (low < 2**32), sample["packets"] / sample["packets"].sum()
    found: list[tuple[Network, float]] = []
    for kind, bits, is_of_kind in (
        (IPv4Network, 32, is_ipv4),
        (IPv6Network, 128, ~is_ipv4 & (high | low > 0)),
    ):
        addresses, which = _distinct(high[is_of_kind] * (bits == 128), low[is_of_kind])
        sums, samples = (np.bincount(which, each[is_of_kind]) for each in (shares, sample["samples"]))
        found += [(kind(addresses[i]), float(sums[i])) for i in np.flatnonzero(sums >= MIN_HOST_SHARE)]
        before = [0.0, *np.cumsum(sums * (sums < MIN_HOST_SHARE)).tolist()]
        seen = _Addresses(addresses, before, samples, bits)
        for first, free_bits, share in _descend(seen, 0, len(addresses), min_share):
            found.append((kind((first, bits - free_bits)), share))
    return sorted(found, key=lambda each: -each[1])


def format_network(network: Network) -> str:
    return str(network if network.num_addresses > 1 else network.network_address)


def _distinct(high: np.ndarray, low: np.ndarray) -> tuple[list[int], np.ndarray]:
    """Return the addresses in ascending order, and the index among them of each entry."""
    order = np.lexsort((low, high))
    high, low, is_first, which = high[order], low[order], np.ones(len(order), bool), np.empty_like(order)
    is_first[1:] = (high[1:] != high[:-1]) | (low[1:] != low[:-1])
    which[order] = is_first.cumsum() - 1
    halves = zip(high[is_first].tolist(), low[is_first].tolist(), strict=True)
    return [upper << 64 | lower for upper, lower in halves], which


def _descend(seen: _Addresses, begin: int, end: int, min_share: float) -> Iterator[tuple[int, int, float]]:
    """Yield the first address, the free bits and the share of each host or prefix among these addresses.

    Their common prefix stands for them only if three of its quarters are in use, and much of it is hit.
    """
    addresses, before = seen.ascending, seen.share_before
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
    if not free_bits or (used_quarters >= 3 and _is_much_of_prefix(seen, begin, end, free_bits)):
        yield first, free_bits, share
    else:
        yield from _descend(seen, begin, edges[2], min_share)
        yield from _descend(seen, edges[2], end, min_share)


def _is_much_of_prefix(seen: _Addresses, begin: int, end: int, free_bits: int) -> bool:
    """Whether these hosts are too many to name, or half of their prefix. A wide one must have most blocks in use.

    The hosts that the sample has missed are estimated from those that it has once and twice (Chao, 1984).
    """
    if end - begin < MIN_PREFIX_HOSTS:
        return False
    once, twice = (np.count_nonzero(seen.samples[begin:end].round() == count) for count in (1, 2))
    hosts = end - begin + once * (once - 1) / (2 * twice + 2)
    if hosts < min(MAX_NAMED_HOSTS, 1 << free_bits - 1):
        return False
    blocks = (
        len({address >> seen.block_bits for address in seen.ascending[begin:end]}) * hosts / (end - begin)
    )
    all_blocks = 1 << max(free_bits - seen.block_bits, 0)
    is_specific = seen.bits - free_bits >= MIN_SPECIFIC_PREFIX_LENGTH
    return bool(blocks >= MIN_USED_BLOCK_SHARE * (all_blocks if is_specific else min(hosts, all_blocks)))
