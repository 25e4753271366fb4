"""The selection methods that scan all hypotheses. Each returns the rows that remain, `finalists` of them or one."""

import numpy as np

from netdensest.errors import UsageError
from netdensest.kernels.jit import kernel
from netdensest.selection.hypotheses import Hypotheses
from netdensest.selection.referee import Field, Referee

MOST_PAIRED = 8192
SMOOTHING = 0.25  # an element that a hypothesis lacks counts as this much of the least probability seen


def knockout(
    referee: Referee,
    rows: np.ndarray,
    samples: np.ndarray,
    rng: np.random.Generator,
    *,
    step: int,
    n_all_pairs: int = 0,
    finalists: int = 1,
) -> np.ndarray:
    """Round i uses the first `step`·i samples: the fast tournament or, with all at once, Suresh et al.'s.

    Each round, `n_all_pairs` random survivors join a pool, which meets all-pairs at the end.
    """
    pool = []
    field = referee.field(rows, samples[:step])
    while len(rows) > finalists:
        if n_all_pairs:
            pool.append(rng.choice(rows, min(n_all_pairs, len(rows)), replace=False))
        survivors = play_round(field, rng, finalists)
        rows = field.rows[survivors]
        if len(rows) > finalists:
            field = field.narrowed(survivors, samples[: field.table.shape[1] + step])
    if not pool:
        return rows
    best = all_pairs(referee, np.unique(np.concatenate([*pool, rows])), samples)
    return best if finalists == 1 else np.union1d(rows, best)


def all_pairs(referee: Referee, rows: np.ndarray, samples: np.ndarray, finalists: int = 1) -> np.ndarray:
    """Every pair meets; most wins (Devroye and Lugosi). Within 9·OPT."""
    field, wins = referee.field(rows, samples), np.zeros(len(rows), np.int64)
    for first in range(len(rows) - 1):
        others = np.arange(first + 1, len(rows))
        won = field.first_wins(np.full_like(others, first), others)
        wins[first] += won.sum()
        wins[others] += ~won
    return rows[np.argsort(-wins, kind="stable")[:finalists]]


def play_round(field: Field, rng: np.random.Generator, finalists: int = 1) -> np.ndarray:
    """Random pairs meet. An odd one out gets a bye, as do all whose game would leave too few."""
    places = rng.permutation(len(field.rows))
    games = min(len(places) // 2, len(places) - finalists)
    first, second, byes = places[:games], places[games : 2 * games], places[2 * games :]
    return np.concatenate([np.where(field.first_wins(first, second), first, second), byes])


def quick_select(
    referee: Referee, rows: np.ndarray, samples: np.ndarray, rng: np.random.Generator, finalists: int = 1
) -> np.ndarray:
    """A random pivot meets all others; those that beat it go on (Acharya et al.). Within 9·OPT."""
    field, alive, pivots = referee.field(rows, samples), rng.permutation(len(rows)), []
    while len(alive) > finalists:
        pivot, others = alive[0], alive[1:]
        pivots.append(pivot)
        alive = others[~field.first_wins(np.full_like(others, pivot), others)]
    return rows[[*alive, *reversed(pivots)][:finalists]]


def min_loss_weight(
    referee: Referee, rows: np.ndarray, samples: np.ndarray, farthest_first: np.ndarray, finalists: int = 1
) -> np.ndarray:
    """The farthest pair alive meets and the loser leaves (Mahalanabis and Štefankovič). Within 3·OPT."""
    field, alive, at = referee.field(rows, samples), np.ones(len(rows), bool), 0
    for _ in range(len(rows) - finalists):
        at = _next_pair_alive(farthest_first, alive, at)
        first, second = np.divmod(farthest_first[at : at + 1].astype(np.int64), len(rows))
        alive[second if field.first_wins(first, second)[0] else first] = False
    return rows[alive]


def pairs_by_distance(hypotheses: Hypotheses, rows: np.ndarray) -> np.ndarray:
    """Each pair of places i > j as i·k + j, the farthest pair first."""
    if len(rows) > MOST_PAIRED:
        raise UsageError(
            f"min-loss-weight ranks all pairs and takes at most {MOST_PAIRED:,} hypotheses; use fast"
        )
    later = range(len(rows))
    pairs = np.concatenate([np.arange(i * len(rows), i * len(rows) + i, dtype=np.int32) for i in later])
    distances = np.concatenate([hypotheses.masses(np.full(i, rows[i]), rows[:i]).distance for i in later])
    return pairs[np.argsort(distances)[::-1]]


@kernel
def _next_pair_alive(pairs: np.ndarray, alive: np.ndarray, at: int) -> int:
    while not (alive[pairs[at] // len(alive)] and alive[pairs[at] % len(alive)]):
        at += 1
    return at


def likelihood(referee: Referee, rows: np.ndarray, samples: np.ndarray, finalists: int = 1) -> np.ndarray:
    """The highest smoothed log-likelihood. It has no guarantee unless the truth is a hypothesis."""
    table = referee.field(rows, samples).table
    referee.operations += table.size
    least = table.min(where=table > 0, initial=1)
    scores = np.log(table + max(SMOOTHING * least, np.finfo(table.dtype).tiny)).sum(axis=1)
    return rows[np.argsort(-scores, kind="stable")[:finalists]]
