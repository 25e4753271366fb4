"""Runs experiments and keeps their results in a folder."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from importlib.util import find_spec
from pathlib import Path

import msgspec
from rich.table import Table

from netdensest.capture.files import Captures
from netdensest.paper import network, present
from netdensest.paper.grids import GRIDS
from netdensest.render.progress import progress_bar
from netdensest.settings import Settings
from netdensest.windows.intake import Intake

log = logging.getLogger(__name__)


class Suite:
    """Runs experiments by name, and writes each one's JSON and plot to `folder`."""

    def __init__(self, folder: Path, captures: Sequence[str], *, quick: bool, seed: int) -> None:
        self._captures = Captures(captures) if captures else None
        self._folder, self._quick, self._seed = folder, quick, seed
        self._can_plot = find_spec("matplotlib") is not None
        folder.mkdir(parents=True, exist_ok=True)
        if not self._can_plot:
            log.warning("there will be no plots without matplotlib; install it with `pip install '.[plot]'`")

    def run(self, name: str) -> Table:
        return self._network() if name == "network" else self._grid(name)

    def _grid(self, name: str) -> Table:
        grid, cells = GRIDS[name], []
        if self._quick:
            grid = replace(grid, samples=grid.samples[::2], fast_consts=(5, 10), pools=(0,), queries=20)
        with progress_bar(len(grid)) as show:
            for cell in grid.run(self._seed):
                cells.append(cell)
                show(len(cells), name)
        self._save(name, cells)
        if self._can_plot:
            present.plot_grid(name, cells, self._folder / f"{name}.png")
        return present.grid_table(name, cells)

    def _network(self) -> Table:
        packets, queries, trials = (10_000, 8, 3) if self._quick else (100_000, 100, 10)
        intake, done = Intake(Settings()), 0
        if self._captures:
            batches = intake.read(self._captures)
        else:
            batches = network.synthetic_batches(packets, network.HISTORY_WINDOWS + queries, self._seed)
        with progress_bar(network.HISTORY_WINDOWS + queries * (1 + trials * len(network.SETUPS))) as show:

            def advance(steps: int) -> None:
                nonlocal done
                done += steps
                show(done, "network" if self._captures else "network, on synthetic traffic")

            outcome = network.run(intake.windows(batches), queries, trials, self._seed, advance)
        if self._captures:
            self._captures.check()
        self._save("network", outcome)
        if self._can_plot:
            present.plot_network(outcome, self._folder / "network.png")
        return present.network_table(outcome, "the capture" if self._captures else "synthetic traffic")

    def _save(self, name: str, results: object) -> None:
        (self._folder / f"{name}.json").write_bytes(msgspec.json.format(msgspec.json.encode(results)))
