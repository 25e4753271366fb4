"""Asks netdensest and nfdump the same questions of the same synthetic flows, and compares time, disk and error."""

import json
import tempfile
from collections.abc import Iterator
from ipaddress import IPv4Address
from pathlib import Path

import click
import numpy as np

from benchmarks import packets
from benchmarks.logs import START, archive
from benchmarks.measure import NETDENSEST, print_table, run, warm_up

ROWS = 10
HOST = str(IPv4Address(packets.OWN + 3))
# For each question: netdensest's arguments, the list in its answer, and nfdump's aggregation, fields and filter.
QUESTIONS = {
    "top targets": (["top", "all", "--by", "target", "--order", "bits"], "rows", "dstip", "%da", "any"),
    "top conversations": (
        ["top", "all", "--by", "source,target", "--order", "bits"], "rows", "srcip,dstip", "%sa to %da", "any",
    ),
    "top sources of one service": (
        ["top", "all", "--service", "udp/53", "--order", "bits"], "rows", "srcip", "%sa", "proto udp and port 53",
    ),
    "a host's peers": (["host", HOST, "all"], "peers", "srcip", "%sa", f"host {HOST}"),
}  # fmt: skip


def flows_of(hours: float, rate: int, seed: int) -> np.ndarray:
    """The flows are all of about one size, which is the hardest case for a sample."""
    rng = np.random.default_rng(seed)
    flows = packets.visitors(rng, START, 3600 * hours, rate, packets.OWN + 1)
    flows["target"] = packets.OWN + rng.zipf(1.3, len(flows)) % 250
    is_dns = rng.random(len(flows)) < 0.1
    flows["protocol"][is_dns], flows["destination_port"][is_dns], flows["flags"][is_dns] = 17, 53, 0
    return flows


def rows(folder: Path) -> Iterator[tuple[str, ...]]:
    files, state, output = folder / "flows", folder / "state", folder / "output"
    run(*NETDENSEST, "replay", files, "--state-dir", state)
    for file in files.rglob("nfcapd.*"):
        run("nfdump", "-J", 3, "-r", file)  # LZ4
    sizes = (
        sum(path.stat().st_size for path in paths)
        for paths in (files.rglob("nfcapd.*"), state.glob("memory*/*"))
    )
    yield "on disk", *(f"{size / 2**20:.0f} MiB" for size in sizes), ""
    for name, (arguments, field, by, fields, only) in QUESTIONS.items():
        peer = [
            "nfdump",
            "-R",
            files,
            "-A",
            by,
            "-O",
            "bytes",
            "-n",
            100 * ROWS,
            "-qN",
            "-o",
            f"fmt:{fields}|%byt",
            only,
        ]
        peer_seconds = min(run(*peer, output=output).seconds for _ in range(2))
        lines = (line.split("|") for line in output.read_text().splitlines())
        exact = {" ".join(key.split()): int(octets) for key, octets in lines}
        command = [*NETDENSEST, *arguments, "--limit", ROWS, "--format", "json", "--state-dir", state]
        seconds = min(run(*command, output=output).seconds for _ in range(2))
        listed = json.loads(output.read_text())[field]
        run(*NETDENSEST, "top", "all", "--format", "json", "--state-dir", state, output=output)
        stored = json.loads(output.read_text())["stored_seconds"]
        worst = max(abs(row["bits_per_second"] * stored / 8 / exact[row["key"]] - 1) for row in listed)
        yield name, f"{peer_seconds:.1f} s", f"{seconds:.1f} s", f"{worst:.1%}"


@click.command(help=__doc__)
@click.option("--hours", default=6.0, show_default=True)
@click.option("--rate", default=1000, show_default=True, help="Flows a second.")
@click.option("--seed", default=0, show_default=True)
def main(hours: float, rate: int, seed: int) -> None:
    warm_up()
    with tempfile.TemporaryDirectory() as folder:
        archive(Path(folder, "flows"), flows_of(hours, rate, seed))
        print_table(["", "nfdump", "netdensest", f"worst error of its {ROWS} rows"], rows(Path(folder)))


if __name__ == "__main__":
    main()
