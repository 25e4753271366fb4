"""The cost of `netdensest replay`, beside an earlier release and tcpdump copying the same file. They take turns."""

import tempfile
from contextlib import nullcontext
from pathlib import Path

import click
import numpy as np

from benchmarks.measure import DEMO, NETDENSEST, Cost, capture_of, print_table, run
from benchmarks.releases import PEER, ROOT, checkout
from netdensest.capture.synthetic import Backbone, spoofed

REPLAY = [*NETDENSEST, "replay", "--format", "jsonl"]


def first_run(home: Path, path: object) -> Cost:
    with tempfile.TemporaryDirectory() as nothing_compiled:
        return run(*REPLAY, path, home=home, NUMBA_CACHE_DIR=nothing_compiled)


def report(costs: dict[str, list[Cost]]) -> None:
    """Print each program's best round, and netdensest's ratios to it."""
    best = {
        name: np.min([(cost.processor_seconds, cost.seconds, cost.mebibytes) for cost in each], axis=0)
        for name, each in costs.items()
    }
    print_table(
        ["", "processor, s", "wall, s", "peak, MiB", "netdensest's ratios to these three"],
        [
            [
                name,
                *(f"{value:.1f}" for value in own),
                ", ".join(f"{ratio:.2f}" for ratio in best["netdensest"] / own),
            ]
            for name, own in best.items()
        ],
    )
    stolen = max(cost.stolen for each in costs.values() for cost in each)
    print(f"\nThe host took at most {stolen:.0%} of the cores.")


@click.command(help=__doc__)
@click.option("--file", type=click.Path(exists=True, resolve_path=True), help="Instead of synthetic traffic.")
@click.option("--windows", default=2148, show_default=True)
@click.option("--packets", default=100_000, show_default=True, help="A window; 58 bytes of disk each.")
@click.option("--flood", is_flag=True, help="Every packet from a new source.")
@click.option("--first-run", "is_first", is_flag=True, help="Replay with nothing compiled.")
@click.option("--flows", is_flag=True, help="The file holds flow datagrams.")
@click.option("--rounds", default=3, show_default=True)
def main(
    file: str | None, windows: int, packets: int, flood: bool, is_first: bool, flows: bool, rounds: int
) -> None:
    rng, model = np.random.default_rng(0), Backbone(packets)
    traffic = (spoofed(packets, rng) if flood else model.packets(i) for i in range(windows))
    flags, file = ["--flows"] * flows, file or (str(DEMO) if is_first else None)
    with checkout(PEER) as earlier, nullcontext(file) if file else capture_of(traffic) as path:
        programs = {"netdensest": lambda: first_run(ROOT, path), PEER: lambda: first_run(earlier, path)}
        if not is_first:
            programs = {
                "netdensest": lambda: run(*REPLAY, path, *flags, home=ROOT),
                PEER: lambda: run(*REPLAY, path, *flags, home=earlier),
                "tcpdump": lambda: run("tcpdump", "-r", path, "-w", "-"),
            }
            for name in ("netdensest", PEER):  # compiles their kernels, and fills the page cache
                programs[name]()
        turns = [{name: program() for name, program in programs.items()} for _ in range(rounds)]
    report({name: [turn[name] for turn in turns] for name in programs})


if __name__ == "__main__":
    main()
