"""Peak memory against `memory_limit`, with many watches and in a spoofed flood."""

import tempfile
from collections.abc import Iterator
from contextlib import nullcontext
from pathlib import Path

import click
import numpy as np

from benchmarks.measure import NETDENSEST, capture_of, print_table, run, warm_up
from benchmarks.workloads import configuration
from netdensest.capture.synthetic import Backbone, spoofed
from netdensest.settings.memory_budget import BASE_BYTES, MIB

CASES = (1, 16), (1, 64), (200, 64), (1000, 701)  # watches, and the limit in MiB


def traffic(windows: int, packets: int) -> Iterator[np.ndarray]:
    """The backbone, with a flood of twice its packets in the last third."""
    backbone, rng = Backbone(packets), np.random.default_rng(0)
    for index in range(windows):
        flood = spoofed(2 * packets * (3 * index >= 2 * windows), rng)
        yield rng.permutation(np.append(backbone.packets(index), flood))


@click.command(help=__doc__)
@click.option("--windows", default=1200, show_default=True)
@click.option("--packets", default=100_000, show_default=True)
@click.option("--file", type=click.Path(exists=True, path_type=Path), help="Instead of synthetic traffic.")
def main(windows: int, packets: int, file: Path | None) -> None:
    warm_up()

    def rows(capture: Path) -> Iterator[tuple[object, ...]]:
        for watches, limit in CASES:
            with tempfile.TemporaryDirectory() as folder:
                flags = "--config", configuration(watches, folder), "--state-dir", Path(folder, "state")
                cost = run(*NETDENSEST, "replay", capture, "--memory-limit", f"{limit}MiB", *flags)
            yield watches, f"{limit} MiB", f"{limit + BASE_BYTES // MIB} MiB", f"{cost.mebibytes:.0f} MiB"

    with nullcontext(file) if file else capture_of(traffic(windows, packets)) as capture:
        print_table(["watches", "memory_limit", "allowed", "peak"], rows(capture))


if __name__ == "__main__":
    main()
