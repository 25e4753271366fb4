"""These tests cover the public `Selector`: its methods, operation counts and errors."""

import math

import numpy as np
import pytest
from scipy import sparse

from netdensest import Selector, UsageError
from netdensest.paper.grids import half_uniform
from netdensest.selection.fixed import Tabulated, validated_rows
from netdensest.selection.selector import METHODS
from tests import naive


def accuracy(selector, hypotheses, samples, queries=100):
    rng = np.random.default_rng(1)
    truths = rng.integers(len(hypotheses), size=queries)
    return np.mean(
        [
            selector.select(rng.choice(hypotheses.shape[1], samples, p=hypotheses[t])).index == t
            for t in truths
        ]
    )


def patchy(rng, k, n):
    counts = rng.integers(4, size=(k, n)) * (rng.random((k, n)) < 0.6)
    counts[:, 0] += 1
    return counts / counts.sum(axis=1, keepdims=True)


@pytest.mark.parametrize("test", ["scheffe", "signed"])
def test_the_pairwise_test_agrees_with_its_definition(test):
    rng = np.random.default_rng(0)
    for _ in range(300):
        pair = rng.dirichlet(np.ones(6), 2) * (rng.random((2, 6)) < 0.7) + [0.01, 0, 0, 0, 0, 0]
        pair /= pair.sum(axis=1, keepdims=True)
        samples = rng.integers(6, size=11)
        if np.abs(pair[0] - pair[1]).sum() > 1e-9:
            won = Selector(pair, "all-pairs", test).select(samples).index == 0
            assert won == naive.first_wins(*pair.tolist(), samples, test)


@pytest.mark.parametrize(
    "form",
    [validated_rows, lambda m: validated_rows(sparse.coo_array(m)), lambda m: Tabulated(validated_rows(m))],
)
def test_every_form_gives_the_same_probabilities_and_masses(form):
    rng = np.random.default_rng(0)
    matrix, (first, second) = patchy(rng, 9, 12), rng.integers(9, size=(2, 50))
    a, b, rows = matrix[first], matrix[second], form(matrix)
    np.testing.assert_array_equal(rows.probabilities(first, second), a[:, second])
    expected = [(a * (a > b)).sum(1), (b * (b > a)).sum(1), np.abs(a - b).sum(1) / 2]
    np.testing.assert_allclose(rows.masses(first, second), expected)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("k", [1, 2, 7, 45])
@pytest.mark.parametrize(
    ("form", "masses"), [(np.array, "ahead"), (sparse.csr_matrix, "exact"), (list, "estimated")]
)
def test_every_method_finds_the_sampled_hypothesis(method, k, form, masses):
    hypotheses = patchy(np.random.default_rng(k), k, 40)
    assert (
        accuracy(Selector(form(hypotheses), method, fast_const=200, masses=masses), hypotheses, 3000, 10) == 1
    )


@pytest.mark.parametrize(
    ("samples", "constant", "full", "fast"), [(100, 10, 204_700, 40_820), (250, 25, 511_750, 102_050)]
)
def test_the_papers_operation_counts(samples, constant, full, fast):
    hypotheses = half_uniform(2048, 20, np.random.default_rng(0))
    counts = [
        Selector(hypotheses, m, fast_const=constant).select([1] * samples).operations
        for m in ("knockout", "fast")
    ]
    assert counts == [full, fast]


def test_half_uniform_accuracy_matches_the_paper_and_the_signed_test_beats_it():
    hypotheses = half_uniform(8192, 500, np.random.default_rng(0))
    scheffe, signed = (Selector(hypotheses, test=test) for test in ("scheffe", "signed"))
    assert 0.03 <= accuracy(scheffe, hypotheses, 20) <= 0.2
    assert 0.82 <= accuracy(scheffe, hypotheses, 60) <= 0.98
    assert accuracy(signed, hypotheses, 20) >= 0.95
    assert [signed.select([0] * samples).operations for samples in (20, 60)] == [122_860, 161_220]


def test_epsilon_and_delta_set_the_rounds_the_pool_and_the_repeats():
    hypotheses = half_uniform(27, 10, np.random.default_rng(0))
    once = Selector(hypotheses, epsilon=0.5, delta=0.5)
    # Three move to the pool before each round: 24 play, then 9, then 2; with the last winner the pool has 10.
    rounds = [math.ceil(40 * math.log(4**i / 0.5)) for i in (1, 2, 3)]
    final = math.ceil(40 * math.log(45 / 0.5))
    assert once.samples_needed == rounds[-1] + final
    assert once.select([0] * 999).operations == np.dot([12, 4, 1], rounds) + 45 * final
    thrice = Selector(hypotheses, epsilon=0.5, delta=0.1)
    assert thrice.samples_needed == 3 * math.ceil(40 * math.log(64 * 27**0.25)) + math.ceil(
        40 * math.log(351 / 0.1)
    )


@pytest.mark.parametrize(
    ("hypotheses", "options", "samples", "message"),
    [
        ([[0.5, 0.6]], {}, [0], "hypothesis 0 sums to 1.1"),
        ([[1.5, -0.5]], {}, [0], "negative"),
        (sparse.csr_array([[np.nan, 1]]), {}, [0], "NaN"),
        ([0.5, 0.5], {}, [0], "k × n matrix"),
        ([[1], [0.5, 0.5]], {}, [0], "differ in length"),
        ([[1, 0]], {}, [], "too few"),
        ([[1, 0]], {}, [2], "sample 2 is out of range"),
        ([[1, 0]], {}, [-1], "sample -1 is out of range"),
        ([[1, 0]], {}, [0.5], "integers"),
        ([[1, 0]], {"method": "best"}, [0], "one of fast"),
        ([[1, 0]], {"fast_const": 0}, [0], "from 1 up"),
        ([[1, 0]], {"epsilon": 0.1}, [0], "go together"),
        ([[1, 0]], {"epsilon": 0.1, "delta": 0.1}, [0], "needs at least 2,303"),
        ([[1, 0]], {"radius": 0.1}, [0], "sublinear"),
    ],
)
def test_bad_arguments_are_explained(hypotheses, options, samples, message):
    with pytest.raises(UsageError, match=message):
        Selector(hypotheses, **options).select(samples)
