"""Tournaments of pairwise tests. Each returns the rows that remain, `finalists` of them or one."""

import numpy as np

from netdensest.selection.referee import Field, Referee


def knockout(
    referee: Referee,
    rows: np.ndarray,
    samples: np.ndarray,
    rng: np.random.Generator,
    *,
    fast_const: int | None,
    n_all_pairs: int = 0,
    finalists: int = 1,
) -> np.ndarray:
    """The paper's experiments: round i uses the first `fast_const`·i samples, or all if that is None.

    Each round, `n_all_pairs` random survivors join a pool, which meets all-pairs at the end.
    """
    pool, step = [], fast_const or len(samples)
    field = referee.field(rows, samples[:step])
    while len(rows) > finalists:
        if n_all_pairs:
            pool.append(rng.choice(rows, min(n_all_pairs, len(rows)), replace=False))
        survivors = _play_round(field, rng, finalists)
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


def _play_round(field: Field, rng: np.random.Generator, finalists: int = 1) -> np.ndarray:
    """Random pairs meet. An odd one out gets a bye, as do all whose game would leave too few."""
    places = rng.permutation(len(field.rows))
    games = min(len(places) // 2, len(places) - finalists)
    first, second, byes = places[:games], places[games : 2 * games], places[2 * games :]
    return np.concatenate([np.where(field.first_wins(first, second), first, second), byes])
