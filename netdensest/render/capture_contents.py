"""The result of `netdensest inspect`, and its form on a terminal. The fields are those of its JSON output."""

from msgspec import Struct
from rich.console import Console
from rich.table import Table
from rich.text import Text

from netdensest.render.episode_tables import table_of_cells
from netdensest.render.text import printable, problems_phrase, rows_phrase, skipped_phrase
from netdensest.render.watchlist import ExporterRow, exporter_cells
from netdensest.settings.time_words import date_and_time, with_zone


class TopSource(Struct):
    """One of the busiest sources of the input."""

    source: str
    packets: int


class WatchCount(Struct):
    """How much of the input falls to one watch."""

    watch: str
    packets: int
    windows: int


class CaptureContents(Struct):
    """What a set of captures holds, and how much of it would be skipped and why."""

    files: int
    packets: int  # ip_packets and all that were skipped
    ip_packets: int
    sources: int
    sources_exact: bool  # false if there were too many to count; `sources` is then a lower bound
    top_sources: list[TopSource]
    skipped: dict[str, int]
    mistimed: dict[str, int]  # by reason, the part of ip_packets that no window would take
    windows: int
    first_time: str | None
    last_time: str | None
    flow_datagrams: dict[str, int]  # by protocol
    flow_problems: dict[str, int]
    log_rows: dict[str, int]  # the rows of flow logs, by what became of them
    warnings: dict[str, str]  # by reason
    watches: list[WatchCount]
    exporters: list[ExporterRow]


def print_contents(console: Console, found: CaptureContents) -> None:
    facts = Table.grid(padding=(0, 2))
    facts.add_column(style="bold")
    facts.add_row("Files", f"{found.files:,}")
    if found.first_time and found.last_time:
        facts.add_row("Time", f"{date_and_time(found.first_time)} to {with_zone(found.last_time)}")
    if found.flow_datagrams:
        facts.add_row("Flow datagrams", problems_phrase(found.flow_datagrams))
        facts.add_row("Flow problems", problems_phrase(found.flow_problems) or "none")
    if found.log_rows:
        facts.add_row("Rows", rows_phrase(found.log_rows))
    facts.add_row("Packets", f"{found.packets:,}")
    facts.add_row("With an IP source", f"{found.ip_packets:,}")
    facts.add_row("Skipped", skipped_phrase(found.skipped) or "none")
    if found.mistimed:
        facts.add_row("In no window", skipped_phrase(found.mistimed))
    facts.add_row("Sources", f"{'' if found.sources_exact else 'at least '}{found.sources:,}")
    facts.add_row("Windows", f"{found.windows:,}")
    console.print(facts)
    if found.top_sources:
        top = Table("Top source", box=None, pad_edge=False)
        top.add_column("Packets", justify="right")
        top.add_column("Share", justify="right")
        for row in found.top_sources:
            top.add_row(row.source, f"{row.packets:,}", f"{row.packets / found.ip_packets:.1%}")
        console.print("", top)
    watches = [
        ["Watch", "Packets", "Windows"],
        *([w.watch, f"{w.packets:,}", f"{w.windows:,}"] for w in found.watches),
    ]
    for headings, *rows in (watches, list(exporter_cells(found.exporters))):
        if rows:
            console.print("", table_of_cells(headings, *rows))
    for text in found.warnings.values():
        console.print("", Text(f"Warning: {printable(text)}.", "yellow"), sep="\n")
