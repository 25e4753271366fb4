"""Wall time and memory of `netdensest replay`, beside tcpdump copying the same file."""

import statistics
from contextlib import nullcontext
from pathlib import Path

import click
import numpy as np

from benchmarks.measure import NETDENSEST, capture_of, print_table, run, warm_up
from netdensest.capture.synthetic import Backbone, spoofed


@click.command(help=__doc__)
@click.option("--file", type=click.Path(exists=True, path_type=Path), help="Instead of synthetic traffic.")
@click.option("--windows", default=2148, show_default=True)
@click.option("--packets", default=100_000, show_default=True, help="A window; 58 bytes of disk each.")
@click.option("--flood", is_flag=True, help="Every packet from a new source.")
@click.option("--rounds", default=3, show_default=True, help="The two programs take turns.")
def main(file: Path | None, windows: int, packets: int, flood: bool, rounds: int) -> None:
    warm_up()
    rng, model = np.random.default_rng(0), Backbone(packets)
    traffic = (spoofed(packets, rng) if flood else model.packets(i) for i in range(windows))
    with nullcontext(file) if file else capture_of(traffic) as path:
        run("cat", path)  # both programs find it in the page cache
        costs = [
            (run("tcpdump", "-r", path, "-w", "-"), run(*NETDENSEST, "replay", "--format", "jsonl", path))
            for _ in range(rounds)
        ]
    print_table(
        ["tcpdump", "netdensest", "ratio", "peak memory", "processor time", "stolen by the host"],
        [
            (
                f"{peer.seconds:.1f} s",
                f"{own.seconds:.1f} s",
                f"{own.seconds / peer.seconds:.2f}",
                f"{own.mebibytes:.0f} MiB",
                f"{own.processor_seconds:.1f} s",
                f"{peer.stolen:.0%}, {own.stolen:.0%}",
            )
            for peer, own in costs
        ],
    )
    print(f"\nmedian ratio {statistics.median(own.seconds / peer.seconds for peer, own in costs):.2f}")


if __name__ == "__main__":
    main()
