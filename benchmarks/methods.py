"""Each method's time and its excess over the true nearest, for the last windows of a capture."""

import time
from collections import defaultdict, deque
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import click
import numpy as np

from benchmarks.measure import capture_of, print_table
from netdensest.capture.files import Captures
from netdensest.capture.synthetic import Backbone
from netdensest.history.finalists import PreviousFinalists
from netdensest.history.matcher import find_nearest
from netdensest.history.query import Query
from netdensest.pipeline import Analysis
from netdensest.settings import loading
from netdensest.windows.intake import Intake
from netdensest.windows.windower import Window

VARIANTS: list[dict[str, Any]] = [
    {"method": "exact"},
    {"method": "fast"},
    {"method": "fast", "finalists": 32},
    {"method": "fast", "finalists": 1},
    {"method": "fast", "test": "scheffe"},
    *(
        {"method": name}
        for name in ("knockout", "quick-select", "likelihood", "all-pairs", "min-loss-weight")
    ),
]


@click.command(help=__doc__)
@click.option("--file", type=click.Path(exists=True, path_type=Path), help="Instead of synthetic traffic.")
@click.option("--queries", default=100, show_default=True)
@click.option("--paper", is_flag=True, help="Use --min-packets 1 --min-age 0s.")
@click.option("--seed", default=0, show_default=True, help="Of the synthetic traffic.")
def main(file: Path | None, queries: int, paper: bool, seed: int) -> None:
    common = {"min_packets": 1, "min_age": "0s"} if paper else {}
    settings = loading.load(None, {}, common)
    intake, history = Intake(settings), Analysis(settings).history
    last: deque[Window] = deque()
    with (
        nullcontext(file)
        if file
        else capture_of(map(Backbone(seed=seed).packets, range(2048 + queries))) as path
    ):
        for window in intake.windows(Captures([path]).batches(intake.decode)):
            last.append(window)
            if len(last) > queries:
                history.add(last[0], Query(last.popleft().sources))
    results, previous_finalists = defaultdict(list), [PreviousFinalists() for _ in VARIANTS]
    for window in last:
        until = history.newest_candidate(history.clock(window), settings.min_age)
        query, candidates = Query(window.sources), history.candidates(until)
        for number, variant in enumerate(VARIANTS):
            chosen, started = loading.load(None, {}, common | variant), time.perf_counter()
            if match := find_nearest(history, candidates, window, query, chosen, previous_finalists[number]):
                results[number].append((time.perf_counter() - started, match.operations, match.distance))
        history.add(window, query)
    best = np.mean(results[0], axis=0)[2]
    print(f"The true nearest is {best:.3f} away on average.\n")
    print_table(
        ["settings", "time a window", "operations", "mean excess"],
        [
            (
                "`" + " ".join(f"--{name} {value}" for name, value in VARIANTS[number].items()) + "`",
                f"{np.median(rows, axis=0)[0] * 1000:.1f} ms",
                f"{np.mean(rows, axis=0)[1]:,.0f}",
                f"{np.mean(rows, axis=0)[2] - best:.4f}",
            )
            for number, rows in results.items()
        ],
    )


if __name__ == "__main__":
    main()
