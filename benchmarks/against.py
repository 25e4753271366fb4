"""Replays each of INPUTS with this package and with an earlier release: the cost, and how near the matches are.

An input is a file, or the name of a workload in `workloads.py`. Without any, all the workloads are replayed.
"""

import json
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from statistics import fmean

import click

from benchmarks.measure import DEMO, NETDENSEST, Cost, print_table, run
from benchmarks.releases import PEER, ROOT, checkout
from benchmarks.workloads import WORKLOADS


def replayed(home: Path, path: Path, flags: Sequence[str], *, has_state: bool) -> tuple[Cost, list[float]]:
    """Return the cost, and the distance of each match."""
    run("cat", path)  # fills the page cache
    with tempfile.TemporaryDirectory() as folder:
        output, state = Path(folder, "records"), ["--state-dir", Path(folder, "state")] * has_state
        cost = run(*NETDENSEST, "replay", "--format", "jsonl", path, *flags, *state, output=output, home=home)
        with output.open() as lines:
            return cost, [r["nearest"]["distance"] for r in map(json.loads, lines) if r.get("nearest")]


def row(name: str, homes: Sequence[Path], captures: Path, rounds: int) -> list[str]:
    """The releases take turns, and each one's best round counts."""
    workload = WORKLOADS.get(name)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, name + workload.suffix) if workload else Path(name).resolve()
        if workload:
            workload.write(path, captures)
        flags, has_state = (workload.flags, workload.has_state) if workload else ((), False)
        turns = [[replayed(home, path, flags, has_state=has_state) for home in homes] for _ in range(rounds)]
    (ours, near), (theirs, their_near) = (
        min(results, key=lambda result: result[0].processor_seconds) for results in zip(*turns, strict=True)
    )
    return [
        name,
        f"{ours.processor_seconds:.1f} s, {theirs.processor_seconds:.1f} s",
        f"{ours.processor_seconds / theirs.processor_seconds:.2f}",
        f"{1000 * ours.processor_seconds / len(near):.2f} ms",
        f"{ours.mebibytes:.0f}, {theirs.mebibytes:.0f}",
        f"{fmean(near):.5f}, {fmean(their_near):.5f}",
    ]


def available(captures: Path) -> Iterator[str]:
    for name, workload in WORKLOADS.items():
        if workload.is_real and not captures.is_dir():
            click.echo(f"{name} is left out, as {captures} is missing; give --captures", err=True)
        else:
            yield name


@click.command(help=__doc__)
@click.argument("inputs", nargs=-1)
@click.option("--captures", type=Path, default=ROOT.parent / "shared/captures/long", help="The real ones.")
@click.option("--peer", default=PEER, show_default=True, help="The commit to compare with.")
@click.option("--rounds", default=1, show_default=True)
def main(inputs: tuple[str, ...], captures: Path, peer: str, rounds: int) -> None:
    names = list(available(captures))
    if unknown := [name for name in inputs if name not in names and not Path(name).exists()]:
        raise click.UsageError(f"{unknown[0]} is neither a file nor one of {', '.join(names)}")
    with checkout(peer) as earlier:
        homes = ROOT, earlier
        for home in homes:
            run(
                *NETDENSEST, "replay", DEMO, "--speed", "1e6", home=home
            )  # a paced replay compiles all kernels
        print_table(
            [
                f"netdensest, {peer}",
                "processor time",
                "ratio",
                "for each window",
                "peak MiB",
                "mean distance",
            ],
            (row(name, homes, captures, rounds) for name in inputs or names),
        )


if __name__ == "__main__":
    main()
