"""These tests compare the store, its index and its slabs with plain dictionaries."""

import numpy as np
import pytest

from netdensest.history.history import WindowOrder
from netdensest.history.query import Query
from netdensest.history.slab import Slab
from netdensest.history.store import StoreState, WindowStore
from netdensest.kernels.numbering import KeyNumbers
from netdensest.kernels.ordered import indices_in
from netdensest.selection.sketch import BUCKETS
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
def test_the_store_answers_like_a_list_of_dictionaries(seed, monkeypatch):
    if seed % 2:
        monkeypatch.setattr("netdensest.history.slab_set.MIN_UNSHARED_SOURCES", 280)
    rng, store, held = np.random.default_rng(seed), WindowStore(30, rows_per_slab=8), {}
    if seed < 4:
        store.fit(0)  # so that only the smallest windows are indexed
    for _ in range(120):
        sources = random_window(rng)
        held[store.put(Query(sources))] = as_dict(sources)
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
    np.testing.assert_allclose(store.distances_between(anchor, numbers), expected, atol=0.2)
    indexed = numbers[store.is_indexed(numbers)]
    expected = [naive.distance(held[indexed[0]], held[number]) for number in indexed]
    np.testing.assert_allclose(store.distances_between(indexed[0], indexed), expected, atol=1e-6)
    assert store.absent(numbers[:4], points).tolist() == wanted.tolist()
    for number in held:
        store.drop(number)
    assert store.nbytes == 0


def test_a_window_of_mostly_new_sources_takes_no_hash_index_also_after_a_restart():
    rng, store, usual = np.random.default_rng(0), WindowStore(8, rows_per_slab=8), np.arange(10_000)
    held = [window(0, np.append(usual, rng.integers(2**32, size=60_000))).sources for _ in range(4)]
    sizes = []
    for sources in held:
        store.put(Query(sources))
        sizes.append(store.nbytes)
    assert max(np.diff(sizes)) < 13 * 70_000 < sizes[0]
    numbers, restored = np.arange(4), WindowStore(8, rows_per_slab=8)
    restored.restore(store.snapshot(numbers), numbers, np.array([len(sources) for sources in held]))
    points = np.unique(np.concatenate([sources.keys[::5000] for sources in held]))
    for each in (store, restored):
        expected = [sources.shares_of(points) for sources in held]
        np.testing.assert_allclose(each.probabilities(numbers, points), expected, rtol=1e-6)
        np.testing.assert_allclose(
            each.distances(numbers, Query(held[2])), [6 / 7, 6 / 7, 0, 6 / 7], atol=1e-3
        )


def test_the_index_stays_right_while_it_is_rebuilt_and_after_a_restart():
    rng, store, held = np.random.default_rng(0), WindowStore(10, rows_per_slab=8), {}
    for turn in range(300):
        query = window(
            0, np.append(rng.integers(20, size=30), rng.integers(10**6, size=rng.integers(100)))
        ).sources
        if held:
            distances = {number: naive.distance(past, as_dict(query)) for number, past in held.items()}
            number, distance = store.nearest_indexed(np.array(list(held)), Query(query))
            assert distance == pytest.approx(distances[number], abs=1e-6)
            assert distance == pytest.approx(min(distances.values()), abs=1e-6)
        if turn % 3 == 0:
            held[store.put(Query(query))] = as_dict(query)
        if len(held) == 10:
            store.drop(oldest := next(iter(held)))
            del held[oldest]
        if turn % 70 == 69:
            saved, store = store.snapshot(np.array(list(held))), WindowStore(10, rows_per_slab=8)
            held = dict(enumerate(held.values()))
            store.restore(saved, np.arange(len(held)), np.array([len(past) for past in held.values()]))


def test_the_order_of_windows_is_that_of_a_sorted_list():
    rng, order, clocks = np.random.default_rng(0), WindowOrder(12), {}
    for clock in range(0, 1000, 5):
        clocks[number := min(set(range(12)) - clocks.keys())] = clock
        order.add(number, clock)
        if len(clocks) == 12 or rng.random() < 0.5:
            order.remove(dropped := int(rng.choice(list(clocks))))
            del clocks[dropped]
        since, until = sorted(clock - rng.integers(80, size=2))
        assert order.until(until).tolist() == [n for n, time in reversed(clocks.items()) if time <= until]
        assert order.between(since, until) == [n for n, time in clocks.items() if since <= time <= until]


def test_keys_are_numbered_as_by_a_dictionary():
    rng, table, plain = np.random.default_rng(0), KeyNumbers(100), {}
    choices = np.append(rng.integers(2**64, size=98, dtype=np.uint64), np.array([0, 2**64 - 1], np.uint64))
    for keys in rng.choice(choices, (20, 50)):
        table.assign(keys, numbers := np.empty(50, np.uint32))
        assert numbers.tolist() == [plain.setdefault(key, len(plain)) for key in keys.tolist()]
    assert table.keys[: table.count].tolist() == list(plain)


@pytest.mark.parametrize("seed", range(3))
def test_halved_cells_hold_the_same_as_whole_ones(seed):
    rng, slab, rows = np.random.default_rng(seed), Slab(9, 4000), np.arange(8)

    def busy_window():
        keys = np.unique(rng.integers(6000, size=5000))
        return window(0, keys, rng.choice([1, 2, 3] * 9 + [14, 15, 16, 255, 9999], len(keys))).sources

    held, query = [busy_window() for _ in rows], busy_window()
    assert all(slab.append(sources.keys, sources.counts) for sources in held)
    store, saved = WindowStore(8, rows_per_slab=8), slab.snapshot()
    state = StoreState([saved], [False], rows * 0, rows, np.zeros((8, BUCKETS)), serials=rows + 1)
    store.restore(state, rows, np.full(8, 5000))
    slab, table = Slab.restored(saved), store.probabilities(rows, np.arange(6000, dtype=np.uint64))
    assert slab.arrays.whole_byte_columns[0] < 1000
    for row, sources in enumerate(held):
        assert dict(zip(*slab.window(row), strict=True)) == as_dict(sources)
        np.testing.assert_allclose(table[row], sources.shares_of(np.arange(6000, dtype=np.uint64)), rtol=1e-6)
    expected = [naive.distance(as_dict(sources), as_dict(query)) for sources in held]
    np.testing.assert_allclose(slab.distances(rows, Query(query).shares), expected, atol=1e-6)


@pytest.mark.parametrize(("max_keys", "max_wanted"), [(25, 25), (300, 8)], ids=["merged", "bisected"])
def test_ordered_lookups_find_what_a_dictionary_finds(max_keys, max_wanted):
    rng = np.random.default_rng(0)
    for _ in range(500):
        keys, wanted = (
            np.unique(rng.integers(max_keys, size=rng.integers(limit))).astype(np.uint64)
            for limit in (max_keys, max_wanted)
        )
        indices = {key: index for index, key in enumerate(keys)}
        assert indices_in(keys, wanted).tolist() == [indices.get(key, -1) for key in wanted]


def test_every_prefix_of_a_subsample_follows_the_window():
    samples = Query(window(0, [1, 2, 3], [700, 200, 100]).sources).draw(250, 0.3)
    for size in (25, 250):
        np.testing.assert_allclose(
            np.bincount(samples[:size].astype(int))[1:], np.array([0.7, 0.2, 0.1]) * size, atol=2.5
        )
