"""The stated bounds, on cases where a wrong choice breaks them; and the paper's counterexamples."""

import numpy as np
import pytest

from netdensest import Selector
from netdensest.paper.grids import half_uniform

RESOLUTION = 200


def noiseless_case(rng, k):
    """Samples whose empirical distribution is exactly the truth, and hypotheses at all scales around it."""
    counts = rng.multinomial(RESOLUTION, rng.dirichlet(np.ones(4)))
    truth, reach = counts / RESOLUTION, 10 ** rng.uniform(-2, 0, (k, 1))
    hypotheses = (1 - reach) * truth + reach * rng.dirichlet(np.full(4, 0.5), k)
    return hypotheses, np.repeat(np.arange(4), counts), np.abs(hypotheses - truth).sum(axis=1)


@pytest.mark.parametrize("test", ["scheffe", "signed"])
@pytest.mark.parametrize(
    ("method", "k", "factor"),
    [("all-pairs", 2, 3), ("min-loss-weight", 12, 3), ("all-pairs", 12, 9), ("quick-select", 12, 9)],
)
def test_the_choice_is_within_the_factor_of_the_best(method, k, factor, test):
    rng, chosen, blind = np.random.default_rng(k), [], []
    for seed in range(400):
        hypotheses, samples, distances = noiseless_case(rng, k)
        chosen.append(
            distances[Selector(hypotheses, method, test, seed=seed).select(samples).index] / distances.min()
        )
        blind.append(distances[0] / distances.min())
    assert 1.2 < max(chosen) <= factor
    assert np.mean(np.array(blind) > factor) > 0.2


@pytest.mark.parametrize("test", ["scheffe", "signed"])
def test_the_factor_three_is_reached(test):
    # The first is above the second on elements 1 and 2, where the truth's mass is just nearer to the first's.
    pair, counts = np.array([[0, 0.26, 0.49, 0.25], [0.49, 0.25, 0, 0.26]]), [49, 51, 0, 0]
    distances = np.abs(pair - np.divide(counts, 100)).sum(axis=1)
    chosen = Selector(pair, "all-pairs", test).select(np.repeat(np.arange(4), counts)).index
    assert 2.8 < distances[chosen] / distances.min() <= 3


@pytest.mark.parametrize("test", ["scheffe", "signed"])
@pytest.mark.parametrize("delta", [0.4, 0.02])
def test_the_fast_tournament_keeps_its_theorem(test, delta):
    rng, epsilon, failures = np.random.default_rng(0), 0.05, 0
    hypotheses = half_uniform(100, 60, rng)
    selector = Selector(hypotheses, test=test, epsilon=epsilon, delta=delta)
    for row in hypotheses[:8]:
        truth = 0.998 * row + 0.002 / 60
        distances = np.abs(hypotheses - truth).sum(axis=1)
        is_outside = distances > 27 * distances.min() + 13 * epsilon
        assert is_outside.mean() > 0.9
        failures += is_outside[selector.select(rng.choice(60, selector.samples_needed, p=truth)).index]
    assert failures == 0


def light_trap(rng):
    """Uniform among half-uniforms, with n/2 samples: ℓ₁ prefers whichever half the samples favour."""
    return np.vstack([np.full(400, 1 / 400), half_uniform(100, 400, rng)]), 200


def heavy_trap(rng):
    """One heavy element, whose noise drowns the disjoint light halves in ℓ₂."""
    half, samples = 5000, 100
    truth, other = np.zeros((2, 2 * half + 1))
    truth[0], truth[1 : half + 1] = 0.5, 0.5 / half
    other[0], other[half + 1 :] = 0.5 + samples**-0.5, (0.5 - samples**-0.5) / half
    return np.array([truth, other]), samples


def flat_trap(rng):
    """Half-uniforms: ℓ∞ sees only the few elements that were drawn most."""
    return rng.permutation(half_uniform(200, 1000, rng)), 100


@pytest.mark.parametrize(
    ("norm", "trap", "min_error"), [(1, light_trap, 0.95), (2, heavy_trap, 0.08), (np.inf, flat_trap, 0.4)]
)
@pytest.mark.parametrize("method", ["fast", "knockout", "quick-select"])
def test_the_nearest_to_the_empirical_distribution_fails_where_tournaments_succeed(
    norm, trap, min_error, method
):
    rng, nearest, selected = np.random.default_rng(0), [], []
    hypotheses, size = trap(rng)
    hypotheses = hypotheses[::-1]  # the truth comes last, so that no tie favours it
    selector = Selector(hypotheses, method, fast_const=100)
    for _ in range(100):
        samples = rng.choice(hypotheses.shape[1], size, p=hypotheses[-1])
        empirical = np.bincount(samples, minlength=hypotheses.shape[1]) / size
        nearest.append(np.linalg.norm(hypotheses - empirical, norm, axis=1).argmin())
        selected.append(selector.select(samples).index)
    assert np.mean(np.array(nearest) != len(hypotheses) - 1) >= min_error
    assert np.mean(np.array(selected) != len(hypotheses) - 1) <= 0.01
