"""Rolling windows up into blocks, and thinning their sources."""

from collections import Counter

import numpy as np
import pytest

from netdensest.windows.blocks import Block, RollUp
from netdensest.windows.counts import SourceCounts
from netdensest.windows.thinning import thinned
from netdensest.windows.windower import Window
from tests.builders import TICK, WIDTH, batch, counts_by_address, window


@pytest.mark.parametrize("seed", range(5))
def test_each_block_is_the_sum_of_the_windows_that_end_in_it(seed):
    rng, roll_up, closed, tick = np.random.default_rng(seed), RollUp([4 * WIDTH, 16 * WIDTH]), [], TICK
    expected = {1: {}, 2: {}}
    for _ in range(80):
        tick, ticks = tick + int(rng.choice([0, 0, 1, 30])), int(rng.choice([1, 1, 6]))
        sources = SourceCounts.of(
            [batch([0] * 5, rng.choice(["10.0.0.1", "10.0.0.2", "::1", "::2", "::3"], 5).tolist())]
        )
        block = Block.of(Window(tick, tick * WIDTH, ticks * WIDTH, sources, 5))
        closed += roll_up.close_before(block.end) + roll_up.add(block)
        tick += ticks
        for scale, blocks in expected.items():
            blocks.setdefault((tick - 1) // 4**scale, Counter()).update(counts_by_address(sources))
    closed += roll_up.close_before(2**62)
    for scale, blocks in expected.items():
        assert [counts_by_address(block.sources) for block in closed if block.scale == scale] == list(
            blocks.values()
        )


def test_thinning_keeps_large_counts_and_on_average_the_small_ones():
    sources = window(0, np.arange(30_000), np.tile([1, 4, 25], 10_000)).sources
    thin = thinned(sources, 10, salt=0)
    totals = np.bincount(thin.keys.astype(int) % 3, thin.counts)
    assert (totals.tolist(), totals[2]) == (pytest.approx([10_000, 40_000, 250_000], rel=0.08), 250_000)
    doubled = thinned(sources.with_counts(2 * sources.counts), 20, salt=0)
    assert doubled.keys.tolist() == thin.keys.tolist() != thinned(sources, 10, salt=1).keys.tolist()


def test_a_thinned_block_has_few_sources_and_keeps_its_total():
    block = Block.of(window(0, np.arange(30_000))).thinned(3000)
    assert len(block.sources) == pytest.approx(3000, rel=0.1)
    assert (block.packets, block.min_exact_count) == (30_000, 10)
