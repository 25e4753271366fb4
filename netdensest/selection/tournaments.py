"""These selection methods look at every hypothesis. Each returns the rows that remain, `finalists` of them."""

import numpy as np

from netdensest.errors import UsageError
from netdensest.kernels.jit import kernel
from netdensest.selection.hypotheses import Hypotheses
from netdensest.selection.pairwise import Candidates, PairwiseTest

MAX_PAIRED_HYPOTHESES = 8192  # for min-loss-weight, whose list of pairs then takes 128 MiB
SMOOTHING = 0.25  # an element that a hypothesis lacks counts as this much of the smallest probability seen


def knockout(
    pairwise: PairwiseTest,
    rows: np.ndarray,
    samples: np.ndarray,
    rng: np.random.Generator,
    *,
    step: int,
    n_all_pairs: int = 0,
    finalists: int = 1,
) -> np.ndarray:
    """Eliminate half the rows in each round, where round i uses the first `step`·i samples.

    This is the fast tournament or, if `step` is all the samples, that of Suresh et al. In each round,
    `n_all_pairs` random survivors also join a pool. All pairs of the pool are compared at the end, and its
    winner is returned alone or added to the finalists.
    """
    pool = []
    candidates = pairwise.look_up(rows, samples[:step])
    while len(rows) > finalists:
        if n_all_pairs:
            pool.append(rng.choice(rows, min(n_all_pairs, len(rows)), replace=False))
        survivors = play_round(candidates, rng, finalists)
        rows = candidates.rows[survivors]
        if len(rows) > finalists:
            candidates = candidates.narrowed(survivors, samples[: candidates.table.shape[1] + step])
    if not pool:
        return rows
    best = all_pairs(pairwise, np.unique(np.concatenate([*pool, rows])), samples)
    return best if finalists == 1 else np.union1d(rows, best)


def all_pairs(
    pairwise: PairwiseTest, rows: np.ndarray, samples: np.ndarray, finalists: int = 1
) -> np.ndarray:
    """Compare every pair and keep the rows with the most wins (Devroye and Lugosi). The best is within 9·OPT."""
    candidates, wins = pairwise.look_up(rows, samples), np.zeros(len(rows), np.int64)
    for first in range(len(rows) - 1):
        others = np.arange(first + 1, len(rows))
        won = candidates.first_wins(np.full_like(others, first), others)
        wins[first] += won.sum()
        wins[others] += ~won
    return rows[np.argsort(-wins, kind="stable")[:finalists]]


def play_round(candidates: Candidates, rng: np.random.Generator, finalists: int = 1) -> np.ndarray:
    """Compare the candidates in random pairs, and return the indices of the survivors.

    An odd one out survives without a test, as do as many as are needed to leave `finalists`.
    """
    indices = rng.permutation(len(candidates.rows))
    games = min(len(indices) // 2, len(indices) - finalists)
    first, second, byes = indices[:games], indices[games : 2 * games], indices[2 * games :]
    return np.concatenate([np.where(candidates.first_wins(first, second), first, second), byes])


def quick_select(
    pairwise: PairwiseTest,
    rows: np.ndarray,
    samples: np.ndarray,
    rng: np.random.Generator,
    finalists: int = 1,
) -> np.ndarray:
    """Compare a random pivot with all others, and repeat among those that beat it (Acharya et al.).

    The winner is within 9·OPT.
    """
    candidates, alive, pivots = pairwise.look_up(rows, samples), rng.permutation(len(rows)), []
    while len(alive) > finalists:
        pivot, others = alive[0], alive[1:]
        pivots.append(pivot)
        alive = others[~candidates.first_wins(np.full_like(others, pivot), others)]
    return rows[[*alive, *reversed(pivots)][:finalists]]


def min_loss_weight(
    pairwise: PairwiseTest,
    rows: np.ndarray,
    samples: np.ndarray,
    farthest_first: np.ndarray,
    finalists: int = 1,
) -> np.ndarray:
    """Compare the farthest remaining pair, drop the loser, and repeat (Mahalanabis and Štefankovič).

    The winner is within 3·OPT. `farthest_first` comes from `pairs_by_distance`.
    """
    candidates, alive, position = pairwise.look_up(rows, samples), np.ones(len(rows), bool), 0
    for _ in range(len(rows) - finalists):
        position = _next_pair_alive(farthest_first, alive, position)
        first, second = np.divmod(farthest_first[position : position + 1].astype(np.int64), len(rows))
        alive[second if candidates.first_wins(first, second)[0] else first] = False
    return rows[alive]


def pairs_by_distance(hypotheses: Hypotheses, rows: np.ndarray) -> np.ndarray:
    """Return each pair of indices i > j into the k `rows` as the number i·k + j, the farthest pair first."""
    if len(rows) > MAX_PAIRED_HYPOTHESES:
        raise UsageError(
            f"min-loss-weight ranks all pairs and takes at most {MAX_PAIRED_HYPOTHESES:,} hypotheses; use fast"
        )
    indices = range(len(rows))
    pairs = np.concatenate([np.arange(i * len(rows), i * len(rows) + i, dtype=np.int32) for i in indices])
    distances = np.concatenate([hypotheses.masses(np.full(i, rows[i]), rows[:i]).distance for i in indices])
    return pairs[np.argsort(distances)[::-1]]


@kernel
def _next_pair_alive(pairs: np.ndarray, alive: np.ndarray, position: int) -> int:
    """Return the first position, from the given one on, of a pair of which neither has been dropped."""
    while not (alive[pairs[position] // len(alive)] and alive[pairs[position] % len(alive)]):
        position += 1
    return position


def likelihood(
    pairwise: PairwiseTest, rows: np.ndarray, samples: np.ndarray, finalists: int = 1
) -> np.ndarray:
    """Keep the rows with the highest smoothed log-likelihood. There is no guarantee unless one is the truth."""
    table = pairwise.look_up(rows, samples).table
    pairwise.operations += table.size
    smallest = table.min(where=table > 0, initial=1)
    scores = np.log(table + max(SMOOTHING * smallest, np.finfo(table.dtype).tiny)).sum(axis=1)
    return rows[np.argsort(-scores, kind="stable")[:finalists]]
