"""These tests cover which windows the history keeps, and how the nearest is found."""

import numpy as np
import pytest

from netdensest.capture.synthetic import Backbone
from netdensest.history.finalists import PreviousFinalists, rank
from netdensest.history.history import History
from netdensest.history.matcher import LARGE_WINDOW_SOURCES, find_nearest
from netdensest.history.query import Query
from netdensest.history.tournament import Tournament
from netdensest.settings import Settings
from tests import naive
from tests.builders import SECOND, TICK, window


def add(history, index, sources):
    added = window(index, sources)
    history.add(added, Query(added.sources))


def filled(indices, size=2048, limit=1 << 30, sources=lambda _: [1, 2]):
    history = History(size, limit)
    for index in indices:
        add(history, index, sources(index))
    return history


def candidates(history, index, min_age):
    numbers = history.candidates(history.newest_candidate(history.clock(window(index, [1])), min_age))
    return (history.entries["tick"][numbers] - TICK).tolist()


def test_only_the_last_windows_are_kept():
    assert candidates(filled(range(100), size=3), 100, 0) == [99, 98, 97]


def test_young_windows_are_no_candidates():
    assert candidates(filled(range(100)), 100, 5 * SECOND)[0] == 70


def test_a_short_history_leaves_out_half_its_span():
    assert candidates(filled(range(10)), 10, 5 * SECOND) == [5, 4, 3, 2, 1, 0]
    assert candidates(filled(range(1)), 1, 5 * SECOND) == [0]


def test_ages_survive_a_clock_that_steps_back():
    assert candidates(filled([5000, 5001, 0, 1]), 2, 0) == [1, 0, 5001, 5000]


def test_the_memory_limit_shortens_the_history_with_one_warning(caplog):
    history = filled(range(200), limit=4 << 20, sources=lambda index: np.arange(5000) + 5000 * index)
    assert history.store.nbytes <= 4 << 20
    assert 10 < len(history) < 60
    assert caplog.text.count("memory limit") == 1


@pytest.mark.parametrize(("sources", "finalists"), [(100, 8), (4 * LARGE_WINDOW_SOURCES, 2)])
def test_large_candidates_get_fewer_finalists(monkeypatch, sources, finalists):
    history, measured = filled(range(10), sources=lambda index: np.arange(sources) + index), []
    monkeypatch.setattr(
        history.store, "distances", lambda rows, _: measured.extend(rows) or np.ones(len(rows))
    )
    present = window(0, [1] * 1000)
    find_nearest(history, history.all(2**62), present, Query(present.sources), Settings(finalists=8))
    assert len(measured) == finalists


@pytest.mark.parametrize("is_part_small", [False, True])
def test_a_busy_link_searches_part_of_the_history_until_the_traffic_changes(is_part_small, monkeypatch):
    monkeypatch.setattr("netdensest.history.matcher.MAX_MEASURED_PART_SOURCES", 10**6 if is_part_small else 0)
    usual, rare = Backbone(50_000), Backbone(50_000, seed=1)
    history, matches = filled(range(120), sources=lambda i: (rare if i == 7 else usual).packets(i)), []
    for index, model in enumerate([usual] * 4 + [rare], 120):
        present, rows = window(index, model.packets(index)), history.all(2**62)
        query = Query(present.sources)
        matches.append(find_nearest(history, rows, present, query, Settings(), history.previous_finalists))
        assert matches[-1].distance == pytest.approx(history.store.distances(rows, query).min(), abs=0.005)
        history.add(present, query)
    assert history.entries["tick"][matches[-1].number] == TICK + 7
    fewest = min(match.operations for match in matches[1:4])
    assert (fewest == 0) == is_part_small
    assert fewest < matches[-1].operations / 2


def test_a_thin_window_meets_small_candidates_exactly_and_large_ones_in_a_tournament():
    history, thin = filled(range(200), sources=lambda index: np.arange(1 + index % 50)), window(0, range(30))

    def match():
        return find_nearest(history, history.all(2**62), thin, Query(thin.sources), Settings(finalists=8))

    assert (match().method, match().operations, history.entries["tick"][match().number]) == (
        "exact",
        0,
        TICK + 179,
    )
    for index in range(200, 220):
        add(history, index, range(5000))
    assert match().method == "fast"
    assert match().operations > 0
    assert match().distance == 0


def test_the_long_history_keeps_one_window_of_each_kind_and_none_of_a_spoofed_flood():
    history = History(2, 1 << 30, long_size=8)
    kinds = [[1, 2]] * 3 + [[3, 4]] * 3 + [[10], [11], [12]] + [[1, 2]] * 5
    for index, sources in enumerate(kinds):
        add(history, index, sources)
    assert candidates(history, 14, 0) == [13, 12, 3, 0]


def test_a_pinned_window_outlasts_the_history_but_is_no_candidate():
    history = filled([0], size=2)
    history.mark_newest([True])
    history.pin_normal(2**62)
    for index in range(1, 5):
        add(history, index, [3])
    assert history.entries["tick"][history.normal(2**62)].tolist() == [TICK]
    assert candidates(history, 5, 0) == [4, 3]
    history.unpin()
    assert len(history.normal(2**62)) == 0


def test_the_seeds_are_a_previous_finalist_its_successor_and_the_newest():
    clocks = 10 * np.arange(100)
    seeds, others = PreviousFinalists([400, 200]).split(np.arange(100)[::-1].copy(), clocks, 6)
    assert seeds.tolist() == [99, 98, 97, 96, 41, 40]
    assert others.tolist() == [number for number in range(99, -1, -1) if number not in seeds]


def test_measured_windows_are_ranked_by_distance_and_then_by_age():
    rng = np.random.default_rng(0)
    for size in 1, 5, 40:
        clocks, numbers, distances = (
            rng.permutation(50),
            rng.permutation(50)[:size],
            rng.integers(6, size=size) / 5,
        )
        order = sorted(range(size), key=lambda i: (distances[i], -clocks[numbers[i]]))
        assert rank(clocks, numbers, distances) == (order[0], clocks[numbers[order[:8]]].tolist())


def test_the_long_history_drops_the_window_that_is_least_separated_from_its_two_nearest():
    rng, history = np.random.default_rng(0), History(16, 1 << 30, long_size=12)
    store, kept, held = history.store, history.distinct_windows, {}
    for _ in range(12):
        sources = window(0, rng.integers(30, size=25)).sources
        kept.add(number := store.put(Query(sources)))
        held[number] = dict(zip(sources.keys.tolist(), sources.counts.tolist(), strict=True))

    def separation(number):
        return sum(sorted(naive.distance(held[number], held[other]) for other in held if other != number)[:2])

    while len(held) > 3:
        least, dropped = min(map(separation, held)), kept.pop_most_redundant()
        assert separation(dropped) == pytest.approx(least, abs=1e-5)
        del held[dropped]
        assert kept.numbers == list(held)


def test_a_tournament_draws_its_subsample_once_until_it_is_told_to_resample():
    history, draws = filled(range(8)), []
    query, rows = Query(window(0, [1, 2]).sources), history.all(2**62)
    settings = Settings(samples=100, fast_const=10)
    tournament = Tournament(history.store, query, settings, 0)
    query.draw = lambda *arguments: draws.append(arguments) or Query.draw(query, *arguments)
    assert len(tournament.finalists(rows, 4)) == 4
    assert tournament.operations == 4 * 10
    tournament.finalists(rows, 4, all_samples=True)
    assert (tournament.operations, len(draws)) == (4 * 10 + 4 * 100, 1)
    tournament.resample()
    tournament.finalists(rows, 4)
    assert len(draws) == 2
