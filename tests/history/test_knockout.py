"""These tests compare the compiled tournament with a plain one, on each layout of the candidates."""

import numpy as np
import pytest

from netdensest.history.archive.summary import BlockSummary
from netdensest.history.archive.tier import BlockHead, StoredBlock, Tier
from netdensest.history.knockout import EMPTY, Subsample, knock_out, tier_candidates
from netdensest.history.query import Query
from netdensest.history.store import WindowStore
from netdensest.selection.sketch import estimate_masses
from tests import naive
from tests.builders import window

CANDIDATES = 60
PACKETS = 4096  # in each, so that every share is exact in single precision


def random_counts(rng, sources):
    keys, counts = np.unique((rng.random(PACKETS) ** 3 * sources).astype(int), return_counts=True)
    return dict(zip(keys.tolist(), counts.tolist(), strict=True))


def put(store, counts):
    return store.put(Query(window(0, list(counts), list(counts.values())).sources))


def assert_plays_like_the_naive_twin(candidates, held, rng, test):
    def first_wins(first, second, samples):
        votes = [
            (a > b) - (a < b and test == "signed")
            for a, b in ((held[first].get(key, 0), held[second].get(key, 0)) for key in samples)
        ]
        above, below, distance = (
            mass.item()
            for mass in estimate_masses(candidates.sketches, np.array([first]), np.array([second]))
        )
        mean = sum(votes) / len(votes)
        return (
            mean > np.float32(above - below) if test == "signed" else mean >= np.float32(above - distance / 2)
        )

    places = rng.permutation(list(held))[: rng.integers(2, len(held) + 1)]
    if candidates.tier is None:
        places[rng.random(len(places)) < 0.2] = EMPTY
    samples = rng.choice(list(held[int(rng.choice(list(held)))]), 90).astype(np.uint64)
    step, finalists = int(rng.choice([7, 25, 90])), int(rng.choice([1, 3, 8]))
    plain = [None if place == EMPTY else place for place in places.tolist()]
    expected = naive.knockout(plain, samples.tolist(), step, finalists, first_wins)
    found, operations = knock_out(candidates, places, Subsample(samples), step, finalists, test)
    assert (found.tolist(), operations) == expected


@pytest.mark.parametrize("test", ["signed", "scheffe"])
@pytest.mark.parametrize("sizes", [(40, 200), (200, 900), (900, 3000)], ids=["index", "both", "slabs"])
def test_windows_play_as_in_the_naive_twin_while_their_numbers_are_reused(sizes, test):
    rng, store, held = np.random.default_rng(sizes[0]), WindowStore(CANDIDATES, rows_per_slab=8), {}
    store.fit(0)
    for turn in range(3 * CANDIDATES):
        counts = random_counts(rng, rng.choice(sizes))
        held[put(store, counts)] = counts
        if len(held) == CANDIDATES:
            if turn % 5 == 0:
                assert_plays_like_the_naive_twin(store.candidates(), held, rng, test)
            store.drop(dropped := int(rng.choice(list(held))))
            del held[dropped]
    indexed = store.is_indexed(np.array(list(held)))
    assert (indexed.any(), indexed.all()) == (sizes[0] <= 200, sizes[1] <= 200)


@pytest.mark.parametrize("test", ["signed", "scheffe"])
def test_blocks_play_as_in_the_naive_twin(test):
    rng, tier = np.random.default_rng(0), Tier(1)
    held = {row: random_counts(rng, rng.choice([20, 900])) for row in range(CANDIDATES)}
    for counts in held.values():
        summary = BlockSummary(np.array(list(counts), np.uint32), np.array(list(counts.values())))
        tier.append(StoredBlock.of(np.ones((), BlockHead), summary))
    for _ in range(20):
        assert_plays_like_the_naive_twin(tier_candidates(tier, tier.live()), held, rng, test)
