"""Counting, filtering and grouping sources, against naive versions."""

from collections import Counter
from ipaddress import IPv4Address, IPv6Address, ip_network

import numpy as np
import pytest

from netdensest.kernels.numbering import fast_isin
from netdensest.settings.addresses import Prefix
from netdensest.windows.counts import NO_SOURCES, SourceCounts, count_distinct, largest
from netdensest.windows.prefixes import Grouping, SourceFilter
from tests.builders import batch, counts_by_address, packets_of


def addresses(rng, count):
    v4 = [IPv4Address(int(x) << 22) for x in rng.integers(1024, size=count)]
    return v4 + [
        IPv6Address(int(x) << int(shift))
        for x, shift in zip(rng.integers(64, size=count), rng.choice([0, 61, 122], count), strict=True)
    ]


@pytest.mark.parametrize("choices", [[1], [100], [100, 200], range(1, 9)])
@pytest.mark.parametrize("count", [300, 600])
def test_counts_agree_with_a_counter(choices, count):
    rng = np.random.default_rng(0)
    sources, weights = addresses(rng, 300)[:count], rng.choice(choices, count)
    whole, expected = batch([0] * count, sources, None if choices == [1] else weights), Counter()
    for source, weight in zip(sources, weights, strict=True):
        expected[str(source)] += weight
    assert counts_by_address(SourceCounts.of([whole[:99], whole[99:]])) == expected
    assert (
        counts_by_address(SourceCounts.sum([SourceCounts.of([whole[:400]]), SourceCounts.of([whole[400:]])]))
        == expected
    )


@pytest.mark.parametrize("seed", range(3))
def test_the_busiest_sources_agree_with_a_stable_sort(seed):
    rng = np.random.default_rng(seed)
    for _ in range(200):
        counts, count = rng.geometric(rng.choice([0.01, 0.5, 1]), rng.integers(60)), rng.integers(1, 30)
        sources = SourceCounts(np.arange(len(counts), dtype=np.uint64), counts, NO_SOURCES.ipv6)
        expected = sorted(range(len(counts)), key=lambda i: -counts[i])[:count]
        assert sources.busiest(count).keys.tolist() == sorted(expected)


def test_membership_agrees_with_numpy():
    rng = np.random.default_rng(0)
    for _ in range(200):
        values, among = (rng.integers(20, size=rng.integers(10)) for _ in range(2))
        assert fast_isin(values, among).tolist() == np.isin(values, among).tolist()


def test_largest_keeps_the_order_of_equals():
    assert largest(np.array([1, 5, 3, 5, 3]), 3).tolist() == [1, 3, 2]


@pytest.mark.parametrize("seed", range(3))
def test_largest_agrees_with_a_stable_sort(seed):
    rng = np.random.default_rng(seed)
    for _ in range(200):
        values, count = rng.geometric(rng.choice([0.1, 0.9, 1]), rng.integers(30)), rng.integers(1, 20)
        assert largest(values, count).tolist() == sorted(range(len(values)), key=lambda i: -values[i])[:count]


@pytest.mark.parametrize("seed", range(5))
def test_the_filter_agrees_with_ipaddress(seed):
    rng = np.random.default_rng(seed)
    sources = addresses(rng, 200)
    keep, ignore = (
        [ip_network((a, int(rng.integers(*span))), strict=False) for a in addresses(rng, 6)]
        for span in ((1, 5), (4, 9))
    )
    wanted = [str(s) for s in sources if any(s in n for n in keep) and not any(s in n for n in ignore)]
    packets, skipped = packets_of(
        [SourceFilter([*map(Prefix, keep)], [*map(Prefix, ignore)])(batch([0] * 400, sources))]
    )
    assert ([source for _, source in packets], skipped) == (wanted, {"filtered": 400 - len(wanted)})


@pytest.mark.parametrize(("v4", "v6"), [(0, 0), (24, 48), (32, 65), (7, 128)])
def test_grouping_agrees_with_ipaddress(v4, v6):
    sources = addresses(np.random.default_rng(0), 50)
    expected = [str(ip_network((s, v4 if s.version == 4 else v6), strict=False)[0]) for s in sources]
    assert [source for _, source in packets_of([Grouping(v4, v6)(batch([0] * 100, sources))])[0]] == expected


@pytest.mark.parametrize("size", [0, 1, 2, 5000])
@pytest.mark.parametrize("mask", [0, 0x7FF, 0xFFC00000, 0x80400801, 0xFFFFFFFF])
def test_sorting_counts_like_a_counter(size, mask):
    values = np.random.default_rng(size).integers(2**32, size=size, dtype=np.uint32) & np.uint32(mask)
    expected = sorted(Counter(values.tolist()).items())
    assert list(zip(*count_distinct(values), strict=True)) == expected
