"""The cost of `netdensest replay` on each of INPUTS, beside tcpdump copying the same file.

An input is a file, or the name of a workload in `workloads.py`. Without any, all the workloads are replayed.
"""

import json
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from statistics import fmean

import click

from benchmarks.measure import DEMO, NETDENSEST, Cost, print_table, run
from benchmarks.releases import ROOT, against_flag, versions
from benchmarks.workloads import WORKLOADS, Workload, configuration


def replayed(home: Path, path: Path, workload: Workload) -> tuple[Cost, list[float]]:
    """Return the cost, and the distance of each match."""
    run("cat", path)  # fills the page cache
    with tempfile.TemporaryDirectory() as folder:
        flags = [*workload.flags, "--config", configuration(workload.watches, folder), "--format", "jsonl"]
        output, state = Path(folder, "records"), ["--state-dir", Path(folder, "state")] * workload.has_state
        cost = run(*NETDENSEST, "replay", path, *flags, *state, output=output, home=home)
        with output.open() as lines:
            return cost, [r["nearest"]["distance"] for r in map(json.loads, lines) if r.get("nearest")]


def rows(name: str, homes: Sequence[Path], captures: Path, rounds: int) -> Iterator[list[str]]:
    """Yield a row for each version. They take turns, and each one's best round counts."""
    workload = WORKLOADS.get(name) or Workload(lambda path, _: path.symlink_to(Path(name).resolve()))
    with tempfile.TemporaryDirectory() as folder:
        workload.write(path := Path(folder, "input" + workload.suffix), captures)
        turns = [[replayed(home, path, workload) for home in homes] for _ in range(rounds)]
        is_pcap = workload.suffix == ".pcap" if name in WORKLOADS else name.endswith((".pcap", ".pcapng"))
        copying = run("tcpdump", "-r", path, "-w", "-") if is_pcap else None
    for home, results in zip(homes, zip(*turns, strict=True), strict=True):
        cost, distances = min(results, key=lambda result: result[0].processor_seconds)
        yield [
            name if home == ROOT else "the other commit",
            f"{cost.processor_seconds:.1f} s",
            f"{cost.processor_seconds / copying.processor_seconds:,.1f}" if copying else "",
            f"{1000 * cost.processor_seconds / len(distances):.2f} ms",
            f"{cost.mebibytes:.0f} MiB",
            f"{fmean(distances):.5f}",
        ]


@click.command(help=__doc__)
@click.argument("inputs", nargs=-1)
@click.option("--captures", type=Path, default=ROOT.parent / "shared/captures/long", help="The real ones.")
@against_flag
@click.option("--rounds", default=1, show_default=True)
def main(inputs: tuple[str, ...], captures: Path, against: str | None, rounds: int) -> None:
    names = [name for name, workload in WORKLOADS.items() if captures.is_dir() or not workload.is_real]
    if len(names) < len(WORKLOADS):
        click.echo(f"the real workloads are left out, as {captures} is missing; give --captures", err=True)
    if unknown := [name for name in inputs if name not in names and not Path(name).exists()]:
        raise click.UsageError(f"{unknown[0]} is neither a file nor one of {', '.join(names)}")
    with versions(against) as homes:
        for home in homes:  # a paced replay compiles all the kernels for captures
            run(*NETDENSEST, "replay", DEMO, "--speed", "1e6", home=home)
        print_table(
            ["workload", "processor time", "times tcpdump's", "a window", "peak memory", "mean distance"],
            (row for name in inputs or names for row in rows(name, homes, captures, rounds)),
        )


if __name__ == "__main__":
    main()
