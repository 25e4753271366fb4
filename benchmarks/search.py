"""Searching a synthetic archive: two workers beside one, the index, and memory as the archive grows."""

import os
import tempfile
from pathlib import Path

import click

from benchmarks.measure import NETDENSEST, print_table, run
from netdensest.capture.synthetic import FIRST_TICK, Backbone, write_pcap


@click.command(help=__doc__)
@click.option("--files", default=20, show_default=True)
@click.option("--windows", default=100, show_default=True, help="A file; 5.8 MB of disk each.")
def main(files: int, windows: int) -> None:
    model = Backbone()
    with tempfile.TemporaryDirectory() as folder:
        query = Path(folder, "query")
        index = Path(folder, "index")
        archive = [Path(folder, str(n)) for n in range(files)]
        for number, path in enumerate([query, *archive], -1):
            with path.open("wb") as file:
                span = range(number * windows, (number + 1) * windows) if number >= 0 else [windows // 2]
                write_pcap(file, map(model.packets, span), FIRST_TICK + span[0])
                os.fsync(file.fileno())
        search = [*NETDENSEST, "search", query]
        run(*search, *archive)  # compiles, and fills the page cache
        costs = {
            "one worker": run(*search, *archive, "--workers", 1),
            "two workers": run(*search, *archive, "--workers", 2),
            "two workers, a tenth of the archive": run(*search, *archive[: files // 10], "--workers", 2),
            "two workers, writing the index": run(*search, *archive, "--workers", 2, "--index", index),
            "two workers, from the index": run(*search, *archive, "--workers", 2, "--index", index),
        }
        sizes = [sum(path.stat().st_size for path in paths) for paths in (archive, index.iterdir())]
    print_table(
        ["search", "time", "speed against one worker", "largest process"],
        (
            [
                name,
                f"{c.seconds:.1f} s",
                f"{costs['one worker'].seconds / c.seconds:.2f}",
                f"{c.mebibytes:.0f} MiB",
            ]
            for name, c in costs.items()
        ),
    )
    print(f"\nThe archive takes {sizes[0] / 1e9:.1f} GB and its index {sizes[1] / 1e9:.2f} GB.")


if __name__ == "__main__":
    main()
