"""Where a window's time goes once the history is full, and how that grows with the packets and the history."""

import tempfile
import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any
from unittest.mock import patch

import click

from benchmarks.measure import capture_of, counted, print_table
from netdensest import pipeline
from netdensest.capture.files import Captures
from netdensest.capture.synthetic import FIRST_TICK, WIDTH, Backbone
from netdensest.cli.process import tune
from netdensest.history import tournament
from netdensest.history.history import History
from netdensest.history.query import Query
from netdensest.history.store import WindowStore
from netdensest.settings import loading
from netdensest.storage.encoding import to_stored
from netdensest.storage.statefile import write_state
from netdensest.warm_up import warm_up
from netdensest.windows.intake import Intake
from netdensest.windows.windower import Window, Windower

LEARNED, TIMED = 100, 100  # windows
READING = "read and decode"
STAGES = {
    "cut and count": (Windower, "add"),
    "sketch": (Query, "__init__"),
    "tournament": (tournament, "knock_out"),
    "exact final": (WindowStore, "distances"),
    "store": (History, "add"),
    "verdicts, memory, the rest": (pipeline.Analysis, "process"),
}


@contextmanager
def stopwatch() -> Iterator[Counter[str]]:
    """Nanoseconds spent in each stage, without those of the stages that it calls."""
    spent: Counter[str] = Counter()

    def timed(stage: str, function: Callable[..., Any]) -> Callable[..., Any]:
        def call(*arguments: Any) -> Any:
            started = time.perf_counter_ns() - spent.total()
            result = function(*arguments)
            spent[stage] += time.perf_counter_ns() - spent.total() - started
            return result

        return call

    with ExitStack() as patches:
        for stage, (owner, name) in STAGES.items():
            patches.enter_context(patch.object(owner, name, timed(stage, getattr(owner, name))))
        started = time.perf_counter_ns()
        yield spent
        spent[READING] = time.perf_counter_ns() - started - spent.total()


def column(packets: int, history: int) -> list[str]:
    settings = loading.load(None, {}, {"history": history, "memory_limit": "16GiB"})
    model = Backbone(packets)
    intake = Intake(settings, headers=True)
    analysis = pipeline.Analysis(settings)
    for index in range(history):
        sources, tick = counted(model.packets(index)), FIRST_TICK - history + index
        window = Window(tick, tick * WIDTH, WIDTH, sources, sources.packets)
        (analysis.history.add if index < history - LEARNED else analysis.process)(window, Query(sources))
    with capture_of(map(model.packets, range(history, history + TIMED))) as path, stopwatch() as spent:
        for window in intake.windows(Captures([path]).batches(intake.decode)):
            analysis.process(window, Query(window.sources))
    with tempfile.TemporaryDirectory() as folder, Path(folder, "checkpoint").open("wb") as file:
        write_state(file, to_stored(analysis.snapshot()))
        sizes = analysis.history.store.nbytes, file.tell()
    times = [*(spent[stage] for stage in (READING, *STAGES)), spent.total()]
    return [*(f"{ns / TIMED / 1e6:.1f} ms" for ns in times), *(f"{size / 2**20:,.0f} MiB" for size in sizes)]


@click.command(help=__doc__)
@click.option("--packets", default=100_000, show_default=True, help="A window.")
@click.option("--history", default=2048, show_default=True)
def main(packets: int, history: int) -> None:
    tune()
    warm_up()
    columns = [column(packets, history), column(10 * packets, history), column(packets, 10 * history)]
    print_table(
        ["a window, on one thread", "as given", "10 times the packets", "10 times the history"],
        zip([READING, *STAGES, "in all", "the history's memory", "a checkpoint"], *columns, strict=True),
    )


if __name__ == "__main__":
    main()
