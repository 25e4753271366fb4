"""The network experiment: how near to the true nearest past window a tournament comes, unaided."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from itertools import islice, product

import numpy as np

from netdensest.capture.batch import IPV4, Batch
from netdensest.capture.synthetic import FIRST_TICK, WIDTH, Backbone
from netdensest.errors import InputError
from netdensest.history.history import History
from netdensest.history.query import Query
from netdensest.selection.methods import Method
from netdensest.selection.referee import Referee
from netdensest.windows.windower import Window

HISTORY = 2048
FEWEST_WINDOWS = 20
SETUPS = list(product(("scheffe", "signed"), ((100, 10), (250, 25)), (0, 5), ("knockout", "fast")))


@dataclass(frozen=True)
class Row:
    method: str
    test: str
    samples: int
    fast_const: int | None
    n_all_pairs: int
    operations: float
    distance: float
    deviation: float  # between the trials of one query


@dataclass(frozen=True)
class Outcome:
    hypotheses: int
    queries: int
    nearest_distance: float
    average_distance: float
    rows: list[Row]


def synthetic_batches(packets: int, windows: int, seed: int) -> Iterator[Batch]:
    for tick, sources in enumerate(map(Backbone(packets, seed).packets, range(windows)), FIRST_TICK):
        yield Batch(
            np.full(len(sources), tick * WIDTH), np.full(len(sources), IPV4), sources.astype(np.uint64)
        )


def run(
    windows: Iterable[Window], queries: int, trials: int, seed: int, advance: Callable[[int], None]
) -> Outcome:
    """The last `queries` of the first 2,048 + `queries` windows, each against the windows before it.

    `advance` is told of progress: 1 for a window read, and `trials` for a setup tried on a query.
    """
    history, last, rng = History(HISTORY, memory_limit=2**62), [], np.random.default_rng(seed)
    for window in islice(windows, HISTORY + queries):
        last.append(window)
        if len(last) > queries or len(last) > len(history) + 1:
            history.add(last[0], Query(last.pop(0).sources))
        advance(1)
    if len(history) + len(last) < FEWEST_WINDOWS:
        raise InputError(
            f"the experiment needs at least {FEWEST_WINDOWS} windows of 170 ms; give a longer capture"
        )
    hypotheses, references = len(history), []
    results = np.empty((len(SETUPS), len(last), trials, 2))
    for number, window in enumerate(last):
        query, rows = Query(window.sources), history.candidates(history.clock(window), min_age=0)
        distances = dict(zip(rows, history.store.distances(rows, query), strict=True))
        references.append((min(distances.values()), np.mean(list(distances.values()))))
        draws = rng.choice(window.sources.keys, (trials, 250), p=window.sources.shares)
        for setup, (test, (samples, constant), pool, name) in enumerate(SETUPS):
            for trial, draw in enumerate(draws):
                referee = Referee(history.store, test)
                (winner,) = Method(name, constant, pool)(referee, rows, draw[:samples], rng)
                results[setup, number, trial] = referee.operations, distances[winner]
            advance(trials)
        history.add(window, query)
    table = [
        Row(
            name,
            test,
            samples,
            constant if name == "fast" else None,
            pool,
            float(found[..., 0].mean()),
            float(found[..., 1].mean()),
            float(found[..., 1].std(axis=1).mean()),
        )
        for (test, (samples, constant), pool, name), found in zip(SETUPS, results, strict=True)
    ]
    nearest, average = np.mean(references, axis=0).tolist()
    return Outcome(hypotheses, len(last), nearest, average, table)
