"""Resident memory of one replay over a great many small synthetic windows."""

import subprocess
from collections.abc import Iterator
from pathlib import Path

import click

from benchmarks.measure import NETDENSEST, capture_of, print_table, warm_up
from netdensest.capture.synthetic import Backbone

READINGS = 10


def rows(path: Path, windows: int, history: int) -> Iterator[list[str]]:
    command = [*NETDENSEST, "replay", "--format", "jsonl", "--history", str(history), str(path)]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as replay:
        for done, _ in enumerate((line for line in replay.stdout or [] if b'"type": "window"' in line), 1):
            if done % (windows // READINGS) == 0:
                status = Path(f"/proc/{replay.pid}/status").read_text().split()
                resident = int(status[status.index("VmRSS:") + 1]) / 1024
                yield [f"{done:,}", f"{resident:.1f} MiB"]


@click.command(help=__doc__)
@click.option("--windows", default=1_000_000, show_default=True)
@click.option("--packets", default=50, show_default=True, help="A window.")
@click.option(
    "--history", default=256, show_default=True, help="A short one is quicker, and turns over more often."
)
def main(windows: int, packets: int, history: int) -> None:
    warm_up()
    spare = 2000  # so that the replay is still running at the last reading
    with capture_of(map(Backbone(packets).packets, range(windows + spare))) as path:
        print_table(["windows", "resident memory"], rows(path, windows, history))


if __name__ == "__main__":
    main()
