"""These tests compare the masses that sketches estimate with exact ones."""

import numpy as np
import pytest

from netdensest.selection.sketch import estimate_masses, sketch


def estimate(a, b, offset):
    sketches = [sketch((np.flatnonzero(d) + offset).astype(np.uint64), d[d > 0]) for d in (a, b)]
    return np.ravel(estimate_masses(np.array(sketches), np.array([0]), np.array([1])))


@pytest.mark.parametrize("size", [3, 50, 5000])
def test_estimates_scatter_closely_around_the_exact_masses(size):
    rng = np.random.default_rng(size)
    a = rng.dirichlet(np.full(size, 0.5))
    b = a.copy()
    b[: size * 2 // 3] = np.roll(a[: size * 2 // 3], 1)  # the rest are ties
    exact = [a[a > b].sum(), b[b > a].sum(), np.abs(a - b).sum() / 2]
    estimates = np.array([estimate(a, b, trial * size) for trial in range(100)])
    np.testing.assert_allclose(estimates.mean(axis=0), exact, atol=0.015)
    assert estimates.std(axis=0).max() < 0.06


def test_equal_distributions_are_at_distance_zero():
    assert estimate(np.full(9, 1 / 9), np.full(9, 1 / 9), 0).tolist() == [0, 0, 0]


def test_a_test_on_few_samples_reads_only_the_first_buckets():
    sketches, pair = np.random.default_rng(0).random((2, 1024), np.float32), (np.array([0]), np.array([1]))
    rough, full = (np.ravel(estimate_masses(sketches, *pair, samples)) for samples in (25, 250))
    for found, (a, b) in ((rough, sketches[:, :256]), (full, sketches)):
        assert found[:2] == pytest.approx(
            np.array([sum(a < b), sum(b < a)]) / np.minimum(a, b).sum(), rel=1e-4
        )
