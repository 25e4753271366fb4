"""The addresses and prefixes that have most of a sample's packets."""

import math
from bisect import bisect_left
from collections.abc import Iterator
from ipaddress import IPv4Network, IPv6Network
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from netdensest.capture.batch import IPV4
from netdensest.describe.groups import End, address_halves

Network = IPv4Network | IPv6Network

MIN_HOST_SHARE = 0.15  # of the packets: such an address is named by itself, whatever goes on around it
MIN_QUARTER_SHARE = 0.05  # of a prefix's packets, in a quarter of it
BLOCK_BITS = {32: 8, 128: 80}  # the host bits of a /24 and a /48, by the length of an address
MIN_USED_BLOCK_SHARE = 0.5  # of the blocks in a wider prefix
MIN_SPECIFIC_PREFIX_LENGTH = 8  # a wider prefix only means that there are many, and no rule names it
MIN_PREFIX_HOSTS = 12  # that must have been sampled in a prefix, for it to be named
MAX_NAMED_HOSTS = 64  # in a prefix; with more, it is named however large it is
MIN_VICTIM_SAMPLES = 4  # of a host, for a rule to name it by itself
MIN_HIT_SHARE = 0.5  # of the hosts in a prefix, for a rule to name the prefix
SUBNET_BITS = {32: 0, 128: 64}  # an IPv6 /64 counts as one host of a wider prefix
# It takes sqrt(PREFIX_PROOF_FACTOR * addresses) samples to tell whether a whole prefix is attacked.
PREFIX_PROOF_FACTOR = 32
MAX_AWAITED_PREFIX_HOSTS = 1 << 18  # a wider prefix would take more samples than an episode keeps
GAP_SURPRISE = 5  # a gap between hosts is no chance if its probability is below e to the minus this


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
    found: list[tuple[Network, float]] = []
    for kind, bits, addresses, shares, samples in _by_version(sample, end):
        found += [(kind(addresses[i]), float(shares[i])) for i in np.flatnonzero(shares >= MIN_HOST_SHARE)]
        before = [0.0, *np.cumsum(shares * (shares < MIN_HOST_SHARE)).tolist()]
        seen = _Addresses(addresses, before, samples, bits)
        for first, free_bits, share in _descend(seen, 0, len(addresses), min_share):
            found.append((kind((first, bits - free_bits)), share))
    return sorted(found, key=lambda each: -each[1])


def victims(sample: np.ndarray) -> list[tuple[Network, float]]:
    """Return the targets that a rule may name, with their shares of the packets, largest first.

    Those are the hosts that were sampled several times, and the prefixes that are sure to be hit all over.
    """
    found: list[tuple[Network, float]] = []
    for kind, bits, addresses, shares, samples in _by_version(sample, "target"):
        is_large = (shares >= MIN_HOST_SHARE) & (samples >= MIN_VICTIM_SAMPLES)
        found += [(kind(addresses[i]), float(shares[i])) for i in np.flatnonzero(is_large)]
        seen = _Addresses(addresses, [0.0, *np.cumsum(shares * ~is_large).tolist()], samples, bits)
        for first, free_bits, share in _hit_prefixes(seen, 0, len(addresses)):
            found.append((kind((first, bits - free_bits)), share))
    return sorted(found, key=lambda each: -each[1])


def are_targets_scattered(sample: np.ndarray, most: int) -> bool:
    """Whether the targets are unknown, or are surely more than `most` and no prefix that more samples would show."""
    for _, _, addresses, _, samples in _by_version(sample, "target"):
        if addresses:
            size = 1 << (addresses[0] ^ addresses[-1]).bit_length()
            needed = (PREFIX_PROOF_FACTOR * size) ** 0.5 if size <= MAX_AWAITED_PREFIX_HOSTS else 2 * most
            return _least_hosts(samples) > most and samples.sum() >= needed
    return True


def format_network(network: Network) -> str:
    return str(network if network.num_addresses > 1 else network.network_address)


def _by_version(
    sample: np.ndarray, end: End
) -> Iterator[tuple[type[Network], int, list[int], np.ndarray, np.ndarray]]:
    """Yield for each IP version its type and its bits, the ascending addresses, and their shares and samples."""
    high, low = address_halves(sample, end)
    is_ipv4, shares = (high == IPV4) & (low < 2**32), sample["packets"] / sample["packets"].sum()
    for kind, bits, is_of_kind in (
        (IPv4Network, 32, is_ipv4),
        (IPv6Network, 128, ~is_ipv4 & (high | low > 0)),
    ):
        addresses, which = _distinct(high[is_of_kind] * (bits == 128), low[is_of_kind])
        sums, samples = (np.bincount(which, each[is_of_kind]) for each in (shares, sample["samples"]))
        yield kind, bits, addresses, sums, samples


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


def _hit_prefixes(seen: _Addresses, begin: int, end: int) -> Iterator[tuple[int, int, float]]:
    """Yield the first address, the free bits and the share of each victim among these addresses."""
    addresses, share = seen.ascending, seen.share_before[end] - seen.share_before[begin]
    if not share or seen.samples[begin:end].sum() < MIN_VICTIM_SAMPLES:
        return
    free_bits = (addresses[begin] ^ addresses[end - 1]).bit_length()
    first = addresses[begin] >> free_bits << free_bits
    if not free_bits or _is_hit_all_over(seen, begin, end, first, free_bits):
        yield first, free_bits, share
    else:
        middle = bisect_left(addresses, first + (1 << free_bits - 1), begin, end)
        yield from _hit_prefixes(seen, begin, middle)
        yield from _hit_prefixes(seen, middle, end)


def _is_hit_all_over(seen: _Addresses, begin: int, end: int, first: int, free_bits: int) -> bool:
    """Whether half of a prefix's hosts are hit, and no part of it is emptier than chance would leave it."""
    count, size = end - begin, 1 << free_bits
    if count < MIN_PREFIX_HOSTS:
        return False
    addresses, samples, subnet_bits = (
        seen.ascending[begin:end],
        seen.samples[begin:end],
        SUBNET_BITS[seen.bits],
    )
    if free_bits > subnet_bits:
        starts = [0, *(i for i in range(1, count) if (addresses[i] ^ addresses[i - 1]) >> subnet_bits)]
        hosts, needed = _least_hosts(np.add.reduceat(samples, starts)), MIN_HIT_SHARE * (size >> subnet_bits)
    else:
        hosts, needed = _least_hosts(samples), min(MIN_HIT_SHARE * size, MAX_NAMED_HOSTS)
    gap = max(right - left - 1 for left, right in pairwise([first - 1, *addresses, first + size]))
    return hosts >= needed and gap * count <= size * (math.log(count) + GAP_SURPRISE)


def _least_hosts(samples: np.ndarray) -> float:
    """Return Chao's estimate of the hosts, given the samples of each, less about two standard errors."""
    once, twice = (np.count_nonzero(samples.round() == count) for count in (1, 2))
    return float(len(samples) + once * (once - 1) / (2 * (twice + 2 * twice**0.5 + 3)))
