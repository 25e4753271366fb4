"""The kernels of the source signals, compared with plain dictionaries."""

import statistics

import numpy as np
import pytest

from netdensest.detect import source_table
from netdensest.detect.constants import REPEAT_SECONDS, SOURCE_MEMORY_SECONDS
from netdensest.detect.persistent_sources import SPAN_BLOCKS, PersistentSources
from netdensest.detect.source_peaks import BUSY_SOURCES, SourcePeaks
from netdensest.detect.source_table import SourceTable
from netdensest.windows.blocks import Block
from tests.builders import window


@pytest.mark.parametrize("seed", range(4))
def test_the_source_table_answers_like_a_dictionary(seed):
    rng, table, entries, now = np.random.default_rng(seed), SourceTable(), {}, 0.0
    for _ in range(60):
        now += rng.choice([1, SOURCE_MEMORY_SECONDS / 7])
        sources = window(0, rng.integers(200, size=rng.integers(1, 60))).sources
        entries = {key: stay for key, stay in entries.items() if stay[1] >= now - SOURCE_MEMORY_SECONDS}
        keys = sources.keys.tolist()
        expected = (
            sum(key not in entries for key in keys),
            sum(
                key in entries and entries[key][0] == entries[key][1] >= now - REPEAT_SECONDS for key in keys
            ),
        )
        for key, count in zip(keys, sources.counts.tolist(), strict=True):
            since, _, packets = entries.get(key, (now, now, 0))
            entries[key] = since, now, packets + count
        since, *counts = table.add(sources, now)
        assert (since.tolist(), tuple(counts)) == ([entries[key][0] for key in keys], expected)
        assert table.entries_of(sources.keys).tolist() == [(key, *entries[key]) for key in keys]


def test_a_flood_neither_grows_the_source_table_nor_evicts_steady_sources():
    table, steady = SourceTable(max_slots=4096), window(0, np.arange(500)).sources
    for now in range(1, 60):
        table.add(steady if now < 40 else window(0, np.arange(10_000) + now * 10_000).sources, now)
    assert (len(table.slots), table.add(steady, 60)[1]) == (4096 + source_table.PROBES, 0)


def test_new_sources_beyond_the_limit_are_counted_and_get_a_slot_if_they_keep_sending():
    keys = np.arange(3 * source_table.MAX_SINGLES_PER_WINDOW) * 7
    counts = 1 + (np.arange(len(keys)) % 100 == 0)
    table, crowd = SourceTable(), window(0, keys, counts).sources
    since, new_sources, _ = table.add(crowd, 1.0)
    has_slot = table.entries_of(crowd.keys)["packets"] > 0
    assert set(since) == {1.0}
    assert new_sources == len(keys)
    assert has_slot[counts > 1].all()
    assert [part.mean() for part in np.split(has_slot, 2)] == pytest.approx([1 / 3] * 2, abs=0.03)
    assert [table.add(crowd, now)[1] for now in (2.0, 3.0, 4.0)][-1] < len(keys) / 1000


@pytest.mark.parametrize("seed", range(10))
def test_persistent_sources_agree_with_a_dictionary(seed):
    rng, steady = np.random.default_rng(seed), PersistentSources()
    rates = rng.choice([1, 5, 40], 30)
    past = [window(0, np.repeat(np.arange(30), rng.poisson(rates))) for _ in range(2 * SPAN_BLOCKS)]
    for earlier in past:
        steady.learn(Block.of(earlier), earlier.sources)
    seen = [dict(zip(w.sources.keys.tolist(), w.sources.counts.tolist(), strict=True)) for w in past]
    usual = {
        key: sum(s[key] for s in seen[:SPAN_BLOCKS]) / SPAN_BLOCKS
        for key in range(30)
        if all(key in s for s in seen)
    }
    counts = rng.poisson(rates * rng.choice([0.3, 1, 4])) * (rng.random(30) > 0.3)
    level = statistics.median_low(counts[key] / usual[key] for key in usual if counts[key])
    expected = [key for key in usual if usual[key] * min(level, 1) >= 3]
    found = steady.compare(Block.of(window(0, np.repeat(np.arange(30), counts))))
    assert (found.volume, found.expected) == (pytest.approx(level), len(expected))
    assert found.missing.keys.tolist() == [key for key in expected if not counts[key]]
    assert found.largest_absent == max((usual[key] for key in usual if not counts[key]), default=0)


@pytest.mark.parametrize("seed", range(5))
def test_source_peaks_agree_with_a_dictionary(seed):
    rng, peaks, plain = np.random.default_rng(seed), SourcePeaks(), {}
    for _ in range(30):
        keys = np.unique(rng.integers(900, size=rng.choice([3, 400])))
        counts = rng.permutation(2000)[: len(keys)] + 1
        pairs = list(zip(counts.tolist(), keys.tolist(), strict=True))
        sources = window(0, keys, counts).sources
        excesses = [max(count - 2 * max(plain.get(key, 0) * 1.5, 100), 0) for count, key in pairs]
        total, largest = peaks.excess(sources, 1.5, 100.0, allowed := np.zeros(len(keys)))
        assert (total, largest) == pytest.approx((sum(excesses), max(excesses)))
        np.testing.assert_allclose((counts - allowed) * (allowed > 0), excesses, atol=1e-3)
        peaks.learn(sources)
        plain |= {key: max(count, plain.get(key, 0)) for count, key in sorted(pairs)[-BUSY_SOURCES:]}
        peaks.decay(0.9)
        plain = {key: height * 0.9 for key, height in plain.items()}
