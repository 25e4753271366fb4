"""These tests cover the accuracy of the sublinear method, and how few hypotheses it examines."""

import numpy as np
import pytest

from netdensest import Selector
from netdensest.paper.grids import half_uniform
from netdensest.selection.sublinear.linf import LinfSearch, within


def trial(hypotheses, samples, queries=100, **options):
    """Accuracy, and the shares of the hypotheses that each stage examined."""
    rng, selector, rows = np.random.default_rng(1), Selector(hypotheses, "sublinear", **options), []
    for truth in rng.integers(len(hypotheses), size=queries):
        found = selector.select(rng.choice(hypotheses.shape[1], samples, p=hypotheses[truth]))
        rows.append(
            (found.index == truth, found.examined_linf / len(hypotheses), found.examined_l2 / len(hypotheses))
        )
    return np.mean(rows, axis=0)


def test_half_uniform_is_found_in_a_share_that_falls_as_k_grows():
    small, large = (trial(half_uniform(k, 500, np.random.default_rng(0)), 400) for k in (1024, 8192))
    assert min(small[0], large[0]) >= 0.85
    assert large[2] < 0.6 * small[2] <= 0.6 * 0.25


def test_the_linf_stage_decides_between_hypotheses_that_differ_only_in_heavy_elements():
    light = half_uniform(64, 492, np.random.default_rng(0))
    hypotheses = np.hstack([0.3 * np.eye(8).repeat(64, axis=0), 0.7 * np.tile(light, (8, 1))])
    accuracy, by_linf, by_l2 = trial(hypotheses, 1200)
    assert accuracy >= 0.95
    assert 0 < by_linf <= 1 / 8 >= by_l2
    assert trial(hypotheses, 1200, queries=20, gamma=0.9, radius=0.9)[1] == 0  # nothing heavy: no such stage


def test_the_answer_is_within_epsilon_of_a_truth_that_is_only_near_a_hypothesis():
    rng, epsilon = np.random.default_rng(0), 0.5
    hypotheses = half_uniform(2000, 200, rng)
    selector = Selector(hypotheses, "sublinear")
    for row in hypotheses[:60]:
        truth = 0.8 * row + 0.2 / 200
        assert np.linalg.norm(truth - row) <= epsilon / 2 / 200**0.5
        distances = np.abs(hypotheses - truth).sum(axis=1)
        assert (distances <= epsilon).sum() == 1
        assert distances[selector.select(rng.choice(200, 1000, p=truth)).index] <= epsilon


@pytest.mark.parametrize("seed", range(20))
def test_linf_search_agrees_with_a_scan(seed):
    rng = np.random.default_rng(seed)
    points, query = rng.random((rng.integers(1, 200), 4)).round(1), rng.random(4)
    distances = np.abs(points - query).max(axis=1)
    assert distances[LinfSearch(points).nearest(query)[0]] == distances.min()
    assert (within(points, query, 0.4) == (distances <= 0.4)).all()
