"""The processor time for each packet from a thin link to a backbone, beside tcpdump copying the same file.

The traffic is the synthetic backbone at each rate, so its sources grow with its packets.
"""

import click

from benchmarks.measure import NETDENSEST, capture_of, print_table, run, warm_up
from netdensest.capture.synthetic import WIDTH, Backbone
from netdensest.settings.units import SECOND

RATES = 300, 1000, 3000, 6000, 12_000, 25_000, 50_000, 100_000, 200_000, 600_000  # packets a second


def row(rate: int, windows: int) -> list[str]:
    model = Backbone(round(rate * WIDTH / SECOND))
    with capture_of(map(model.packets, range(windows))) as path:
        run("cat", path)  # fills the page cache
        ours = run(*NETDENSEST, "replay", "--format", "jsonl", path)
        theirs = run("tcpdump", "-r", path, "-w", "-")
    packets = rate * windows * WIDTH / SECOND
    return [
        f"{rate:,}",
        f"{len(set(model.packets(0).tolist())):,}",
        f"{ours.processor_seconds / windows * 1e3:.2f} ms",
        f"{ours.processor_seconds / packets * 1e9:,.0f} ns",
        f"{ours.processor_seconds / theirs.processor_seconds:,.1f}",
        f"{ours.mebibytes:.0f} MiB",
    ]


@click.command(help=__doc__)
@click.option("--rate", "rates", multiple=True, default=RATES, help="Packets a second.")
@click.option(
    "--windows", default=2148, show_default=True, help="At each rate; a packet takes 58 bytes of disk."
)
def main(rates: tuple[int, ...], windows: int) -> None:
    warm_up()
    print_table(
        ["packets a second", "sources in a window", "a window", "a packet", "against tcpdump", "peak memory"],
        (row(rate, windows) for rate in rates),
    )


if __name__ == "__main__":
    main()
