"""The cost of `netdensest replay`, beside an earlier release and tcpdump copying the same file. They take turns."""

import tempfile
from contextlib import nullcontext
from pathlib import Path

import click
import numpy as np

from benchmarks.measure import DEMO, NETDENSEST, Cost, capture_of, print_table, run, spread
from benchmarks.releases import PEER, ROOT, checkout
from netdensest.capture.synthetic import Backbone, spoofed

REPLAY = [*NETDENSEST, "replay", "--format", "jsonl"]


def first_run(home: Path) -> Cost:
    with tempfile.TemporaryDirectory() as nothing_compiled:
        return run(*REPLAY, DEMO, home=home, NUMBA_CACHE_DIR=nothing_compiled)


def report(costs: dict[str, list[Cost]]) -> None:
    def row(name: str, theirs: list[Cost]) -> list[str]:
        pairs = list(zip(costs["netdensest"], theirs, strict=True))
        return [
            name,
            spread((cost.processor_seconds for cost in theirs), ".1f"),
            spread((cost.seconds for cost in theirs), ".1f"),
            f"{max(cost.mebibytes for cost in theirs):,.0f}",
            spread(own.processor_seconds / peer.processor_seconds for own, peer in pairs)
            * (name != "netdensest"),
            spread(own.seconds / peer.seconds for own, peer in pairs) * (name != "netdensest"),
        ]

    header = (
        "",
        "processor, s",
        "wall, s",
        "peak, MiB",
        "our processor time against it",
        "our wall time against it",
    )
    print_table(header, map(row, costs, costs.values()))
    print(
        f"\nThe host took at most {max(c.stolen for each in costs.values() for c in each):.0%} of the cores."
    )


@click.command(help=__doc__)
@click.option("--file", type=click.Path(exists=True, resolve_path=True), help="Instead of synthetic traffic.")
@click.option("--windows", default=2148, show_default=True)
@click.option("--packets", default=100_000, show_default=True, help="A window; 58 bytes of disk each.")
@click.option("--flood", is_flag=True, help="Every packet from a new source.")
@click.option("--first-run", "is_first", is_flag=True, help="Replay the demo with nothing compiled.")
@click.option("--rounds", default=3, show_default=True)
def main(file: str | None, windows: int, packets: int, flood: bool, is_first: bool, rounds: int) -> None:
    rng, model = np.random.default_rng(0), Backbone(packets)
    traffic = (spoofed(packets, rng) if flood else model.packets(i) for i in range(windows))
    with checkout(PEER) as earlier, nullcontext(file) if file or is_first else capture_of(traffic) as path:
        programs = {"netdensest": lambda: first_run(ROOT), PEER: lambda: first_run(earlier)}
        if not is_first:
            programs = {
                "netdensest": lambda: run(*REPLAY, path, home=ROOT),
                PEER: lambda: run(*REPLAY, path, home=earlier),
                "tcpdump": lambda: run("tcpdump", "-r", path, "-w", "-"),
            }
            for name in ("netdensest", PEER):  # compiles their kernels, and fills the page cache
                programs[name]()
        turns = [{name: program() for name, program in programs.items()} for _ in range(rounds)]
    report({name: [turn[name] for turn in turns] for name in programs})


if __name__ == "__main__":
    main()
