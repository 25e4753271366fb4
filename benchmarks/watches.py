"""The backbone divided among many watches, each a range of sources, beside the same traffic as one."""

import json
import tempfile
from contextlib import nullcontext
from ipaddress import ip_address, summarize_address_range
from pathlib import Path

import click

from benchmarks.measure import NETDENSEST, capture_of, print_table, run, warm_up
from netdensest.capture.synthetic import Backbone


def configuration(count: int, folder: str) -> Path:
    edges = [n * 2**12 // count << 20 for n in range(count + 1)]
    ranges = [
        summarize_address_range(ip_address(edges[n]), ip_address(edges[n + 1] - 1)) for n in range(count)
    ]
    watches = {f"w{n}": {"source": list(map(str, each))} for n, each in enumerate(ranges)}
    path = Path(folder, "watches.yaml")
    path.write_text(json.dumps({"watches": watches} if count > 1 else {}))
    return path


@click.command(help=__doc__)
@click.option("--file", type=click.Path(exists=True, path_type=Path), help="Instead of synthetic traffic.")
@click.option("--watches", "counts", multiple=True, default=[100, 1000], show_default=True)
def main(file: Path | None, counts: list[int]) -> None:
    warm_up()
    with (
        nullcontext(file) if file else capture_of(map(Backbone().packets, range(2148))) as path,
        tempfile.TemporaryDirectory() as folder,
    ):
        run("cat", path)
        costs = {
            count: run(
                *NETDENSEST, "replay", "--format", "jsonl", "--config", configuration(count, folder), path
            )
            for count in (1, *counts)
        }
    print_table(
        ["watches", "processor time", "against one", "wall time", "peak memory"],
        [
            (
                f"{count:,}",
                f"{cost.processor_seconds:.1f} s",
                f"{cost.processor_seconds / costs[1].processor_seconds:.2f}",
                f"{cost.seconds:.1f} s",
                f"{cost.mebibytes:.0f} MiB",
            )
            for count, cost in costs.items()
        ],
    )


if __name__ == "__main__":
    main()
