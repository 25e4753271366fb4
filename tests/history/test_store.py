import numpy as np
import pytest

from netdensest.history.query import Query
from netdensest.history.slab import Slab
from netdensest.history.store import Store
from netdensest.kernels.ordered import places_in
from tests import naive
from tests.builders import window


def random_window(rng):
    """Small or large, with counts on both sides of what a byte holds, and sometimes a common factor."""
    keys = np.unique(rng.integers(rng.choice([30, 500, 10**6]), size=rng.choice([1, 20, 300, 5000])))
    counts = rng.choice([1, 2, 254, 255, 256, 10**6], len(keys), p=[0.6, 0.3, 0.03, 0.03, 0.03, 0.01])
    return window(0, keys, counts * rng.choice([1, 1000])).sources


def as_dict(sources):
    return dict(zip(sources.keys.tolist(), sources.counts.tolist(), strict=True))


@pytest.mark.parametrize("seed", range(6))
def test_the_store_answers_like_a_list_of_dictionaries(seed):
    rng, store, held = np.random.default_rng(seed), Store(30, rows_per_slab=8), {}
    for _ in range(120):
        sources = random_window(rng)
        held[store.put(sources.keys, sources.counts, Query(sources).sketch)] = as_dict(sources)
        if rng.random() < 0.7:
            store.move_to_long_term(int(rng.choice(list(held))))
        if len(held) == 30:
            dropped = int(rng.choice(list(held)))
            store.drop(dropped)
            del held[dropped]
    numbers, points = rng.permutation(list(held)), rng.integers(40, size=60).astype(np.uint64)
    shares = [naive.shares(held[number]) for number in numbers]
    expected = [[row.get(point, 0) for point in points.tolist()] for row in shares]
    np.testing.assert_allclose(store.probabilities(numbers, points), expected, rtol=1e-6)
    for query in (random_window(rng) for _ in range(4)):
        expected = [naive.distance(held[number], as_dict(query)) for number in numbers]
        np.testing.assert_allclose(store.distances(numbers, Query(query)), expected, atol=1e-6)
    anchor = int(numbers[0])
    wanted = points[~np.any([[p in held[n] for p in points.tolist()] for n in numbers[:4]], 0)]
    expected = [naive.distance(held[anchor], held[number]) for number in numbers]
    np.testing.assert_allclose(store.separations(anchor, numbers), expected, atol=0.2)
    assert store.absent(numbers[:4], points).tolist() == wanted.tolist()
    for number in held:
        store.drop(number)
    assert store.nbytes == 0


@pytest.mark.parametrize("seed", range(3))
def test_halved_cells_hold_the_same_as_whole_ones(seed):
    rng, slab, rows = np.random.default_rng(seed), Slab(9, 4000), np.arange(8)

    def busy_window():
        keys = np.unique(rng.integers(6000, size=5000))
        return window(0, keys, rng.choice([1, 2, 3] * 9 + [14, 15, 16, 255, 9999], len(keys))).sources

    held, query = [busy_window() for _ in rows], busy_window()
    assert all(slab.append(sources.keys, sources.counts) for sources in held)
    slab, table = Slab.restored(slab.snapshot()), np.zeros((8, 6000), np.float32)
    assert slab.arrays.whole[0] < 1000
    slab.fill_shares(rows, np.arange(6000, dtype=np.uint64), table, rows)
    for row, sources in enumerate(held):
        assert dict(zip(*slab.window(row), strict=True)) == as_dict(sources)
        np.testing.assert_allclose(table[row], sources.shares_of(np.arange(6000, dtype=np.uint64)), rtol=1e-6)
    expected = [naive.distance(as_dict(sources), as_dict(query)) for sources in held]
    np.testing.assert_allclose(slab.distances(rows, Query(query).shares), expected, atol=1e-6)


@pytest.mark.parametrize(("most_keys", "most_wanted"), [(25, 25), (300, 8)], ids=["merged", "bisected"])
def test_ordered_lookups_find_what_a_dictionary_finds(most_keys, most_wanted):
    rng = np.random.default_rng(0)
    for _ in range(500):
        keys, wanted = (
            np.unique(rng.integers(most_keys, size=rng.integers(most))).astype(np.uint64)
            for most in (most_keys, most_wanted)
        )
        places = {key: place for place, key in enumerate(keys)}
        assert places_in(keys, wanted).tolist() == [places.get(key, -1) for key in wanted]


def test_every_prefix_of_a_subsample_follows_the_window():
    samples = Query(window(0, [1, 2, 3], [700, 200, 100]).sources).draw(250, np.random.default_rng(0))
    for size in (25, 250):
        np.testing.assert_allclose(
            np.bincount(samples[:size].astype(int))[1:], np.array([0.7, 0.2, 0.1]) * size, atol=2.5
        )
