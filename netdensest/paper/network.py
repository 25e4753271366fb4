"""The network experiment: how near to the true nearest past window a tournament comes without any exact distance."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from itertools import islice, product

import numpy as np

from netdensest.capture.batch import IPV4, Batch
from netdensest.capture.synthetic import FIRST_TICK, WIDTH, Backbone
from netdensest.errors import InputError
from netdensest.history.history import History
from netdensest.history.query import Query
from netdensest.paper.grids import SetupResult
from netdensest.selection.methods import Method
from netdensest.selection.pairwise import PairwiseTest
from netdensest.windows.windower import Window

HISTORY_WINDOWS = 2048  # as in the paper
MIN_WINDOWS = 20  # with fewer, there is too little to choose from
MAX_SAMPLES = 250  # one draw of this size serves every setup
# Each setup is (test, (samples, fast_const), n_all_pairs, method).
SETUPS = list(product(("scheffe", "signed"), ((100, 10), (MAX_SAMPLES, 25)), (0, 5), ("knockout", "fast")))


@dataclass(frozen=True)
class Row(SetupResult):
    """The result of one setup in the network experiment."""

    distance: float  # the mean of the windows that it chose
    deviation: float  # between the trials of one query


@dataclass(frozen=True)
class NetworkOutcome:
    """The experiment's rows, with the mean distances of the true nearest and an average window to compare with."""

    hypotheses: int
    queries: int
    nearest_distance: float
    average_distance: float
    rows: list[Row]


def synthetic_batches(packets: int, windows: int, seed: int) -> Iterator[Batch]:
    """Yields one batch of synthetic backbone traffic for each window."""
    for tick, sources in enumerate(map(Backbone(packets, seed).packets, range(windows)), FIRST_TICK):
        yield Batch(
            np.full(len(sources), tick * WIDTH), np.full(len(sources), IPV4), sources.astype(np.uint64)
        )


def run(
    windows: Iterable[Window], queries: int, trials: int, seed: int, advance: Callable[[int], None]
) -> NetworkOutcome:
    """Matches the last `queries` of the first `HISTORY_WINDOWS` + `queries` windows, each against those before it.

    `advance` is told of progress: 1 for a window read, and `trials` for a setup tried on a query.
    """
    history, rng = History(HISTORY_WINDOWS, memory_limit=2**62), np.random.default_rng(seed)
    query_windows: list[Window] = []  # the queries: the latest windows, and at most about half of all
    for window in islice(windows, HISTORY_WINDOWS + queries):
        query_windows.append(window)
        if len(query_windows) > queries or len(query_windows) > len(history) + 1:
            oldest = query_windows.pop(0)
            history.add(oldest, Query(oldest.sources))
        advance(1)
    if len(history) + len(query_windows) < MIN_WINDOWS:
        raise InputError(
            f"the experiment needs at least {MIN_WINDOWS} windows of 170 ms; give a longer capture"
        )
    hypotheses = len(history)
    references = []  # for each query, its true nearest distance and its average distance
    # The last axis is (operations, distance).
    results = np.empty((len(SETUPS), len(query_windows), trials, 2))
    for number, window in enumerate(query_windows):
        query, rows = Query(window.sources), history.candidates(until=history.clock(window))
        distances = dict(zip(rows, history.store.distances(rows, query), strict=True))
        references.append((min(distances.values()), np.mean(list(distances.values()))))
        draws = rng.choice(window.sources.keys, (trials, MAX_SAMPLES), p=window.sources.shares)
        for setup, (test, (samples, constant), pool, name) in enumerate(SETUPS):
            for trial, draw in enumerate(draws):
                pairwise = PairwiseTest(history.store, test)
                (winner,) = Method(name, constant, pool)(pairwise, rows, draw[:samples], rng)
                results[setup, number, trial] = pairwise.operations, distances[winner]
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
    return NetworkOutcome(hypotheses, len(query_windows), nearest, average, table)
