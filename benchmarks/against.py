"""Replays CAPTURE with this package and with an earlier release: the time, and how near the matches are."""

import json
import sys
import tempfile
from pathlib import Path
from statistics import fmean

import click

from benchmarks.measure import DEMO, Cost, print_table, run
from benchmarks.releases import PEER, ROOT, checkout


def replayed(home: Path, capture: Path, output: Path) -> tuple[Cost, float]:
    """The cost, and the mean distance of the matches."""
    command = "env", "--chdir", home, f"PYTHONPATH={home}", sys.executable, "-m", "netdensest", "replay"
    run(*command, DEMO)  # compiles the kernels
    cost = run(*command, capture.resolve(), "--format", "jsonl", output=output)
    with output.open() as lines:
        return cost, fmean(r["nearest"]["distance"] for r in map(json.loads, lines) if r.get("nearest"))


@click.command(help=__doc__)
@click.argument("capture", type=click.Path(exists=True, path_type=Path))
@click.option("--peer", default=PEER, show_default=True, help="The commit to compare with.")
@click.option("--rounds", default=1, show_default=True)
def main(capture: Path, peer: str, rounds: int) -> None:
    with checkout(peer) as home, tempfile.NamedTemporaryFile() as output:
        results = ([replayed(h, capture, Path(output.name)) for h in (ROOT, home)] for _ in range(rounds))
        print_table(
            [f"netdensest, {peer}: seconds", "times as fast", "processor seconds", "MiB", "mean distance"],
            (
                [
                    f"{ours.seconds:.1f}, {theirs.seconds:.1f}",
                    f"{theirs.seconds / ours.seconds:.2f}",
                    f"{ours.processor_seconds:.1f}, {theirs.processor_seconds:.1f}",
                    f"{ours.mebibytes:.0f}, {theirs.mebibytes:.0f}",
                    f"{near:.5f}, {their_near:.5f}",
                ]
                for (ours, near), (theirs, their_near) in results
            ),
        )


if __name__ == "__main__":
    main()
