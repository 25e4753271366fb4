"""Summarises a run with named watches, and the health of the flow exporters that feed it."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence

from msgspec import Struct
from rich.console import Console
from rich.text import Text

from netdensest.capture.flows.exporters import Exporter
from netdensest.records import EpisodeRecord
from netdensest.render.episode_tables import plain_table
from netdensest.render.run_stats import RunStats
from netdensest.render.summary import episode_count, episode_paragraphs
from netdensest.render.text import printable, with_skipped
from netdensest.settings.time_words import with_zone
from netdensest.settings.units import format_count, format_duration, rfc3339
from netdensest.storage.status_file import STATES, State, WatchStatus

MAX_LISTED_WATCHES = 20  # on a terminal; the report lists all


class WatchRow(Struct):
    """One watch in the overview. The fields are those of /api/watches."""

    watch: str
    description: str  # the exporter's name for its interface
    state: State  # at its last window
    major_episodes: int
    minor_episodes: int
    packets: int
    windows: int
    is_judged: bool  # whether anything could have been found
    packets_per_second: float | None = None  # in its last few seconds, or the mean of a report's range
    bits_per_second: float | None = None


class ExporterRow(Struct):
    """One flow exporter's counters and sampling rate, as the API and `inspect` report them."""

    exporter: str
    protocol: str
    last_heard: str
    datagrams: int
    records: int
    lost: int
    sampling_rate: float
    sampling_rate_from: str
    timeout_seconds: float | None
    interfaces: dict[str, str]

    @classmethod
    def of(cls, each: Exporter) -> "ExporterRow":
        names = {str(number): printable(name) for number, name in sorted(dict(each.names).items())}
        timeout = round(each.timeout) if each.timeout else None
        return cls(
            each.name,
            each.protocol,
            rfc3339(each.last_heard),
            each.datagrams,
            each.records,
            each.lost,
            each.rate,
            each.rate_from,
            timeout,
            names,
        )


def watch_rows(
    stats_by_watch: Mapping[str, RunStats],
    statuses: Sequence[WatchStatus],
    exporters: Sequence[ExporterRow],
    earlier: Sequence[EpisodeRecord] = (),
) -> list[WatchRow]:
    """Returns a row for each named watch of `statuses`. `earlier` has further episodes to count."""
    names = {
        f"{each.exporter}/if{number}": name for each in exporters for number, name in each.interfaces.items()
    }
    counts = Counter((record.watch, record.severity) for record in earlier)
    rows = [
        WatchRow(
            name,
            names.get(name, ""),
            status.state,
            stats.severities["major"] + counts[name, "major"],
            stats.severities["minor"] + counts[name, "minor"],
            stats.packets,
            stats.windows,
            stats.judged_seconds > 0,
            *((0, 0) if status.state == "waiting" else stats.present_rates()),
        )
        for status in statuses
        if (name := status.watch) and (stats := stats_by_watch.get(name))
    ]
    return ranked_rows(rows)


def ranked_rows(rows: Sequence[WatchRow]) -> list[WatchRow]:
    """Returns the rows with an open episode in their given order, and then the others by their past episodes."""
    calm = [row for row in rows if row.state not in ("major", "minor")]
    calm.sort(key=lambda r: (-r.major_episodes, -r.minor_episodes, STATES.index(r.state), -r.packets))
    return [row for row in rows if row.state in ("major", "minor")] + calm


def packet_accounting(rows: Sequence[WatchRow], skipped: Mapping[str, int]) -> str:
    """Says how many packets the watches took, and how many were skipped and why."""
    packets = format_count(sum(row.packets for row in rows), "packet")
    used = f"{packets} in {len(rows):,} {'watch' if len(rows) == 1 else 'watches'}"
    return with_skipped(used, skipped)


def verdict(rows: Sequence[WatchRow], *, has_fault: bool = False) -> str:
    """Says how many episodes were found on how many watches, and how many watches could not be judged."""
    major, minor = sum(row.major_episodes for row in rows), sum(row.minor_episodes for row in rows)
    unjudged = sum(not row.is_judged for row in rows)
    if unjudged == len(rows) and not major + minor:
        return "No verdict: no watch has seen enough traffic to learn what is normal."
    with_episodes = sum(row.major_episodes + row.minor_episodes > 0 for row in rows)
    found = f"{episode_count(major, minor)}, on {with_episodes:,} of the watches."
    rest = f" {unjudged:,} of the watches saw too little traffic for a verdict." if unjudged else ""
    if with_episodes:
        return found + rest
    if has_fault:
        return "There was no episode in what was seen, but the input has a fault." + rest
    return "Nothing unusual was found: there was no episode." + rest


def print_watches(
    console: Console,
    stats_by_watch: Mapping[str, RunStats],
    rows: Sequence[WatchRow],
    skipped: Mapping[str, int],
    overview: Sequence[str],
    warnings: Sequence[str],
) -> None:
    """Prints the summary that ends a run with named watches."""
    console.print(Text(packet_accounting(rows, skipped) + ".", "bold"), *overview, sep="\n")
    table = plain_table("Watch", ">Packets", ">Windows", ">Major", ">Minor", "At the end")
    for row in rows[:MAX_LISTED_WATCHES]:
        counts = row.packets, row.windows, row.major_episodes, row.minor_episodes
        table.add_row(
            f"{row.watch} {row.description}".strip(), *(f"{count:,}" for count in counts), row.state
        )
    unlisted = len(rows) - MAX_LISTED_WATCHES
    footer = [f"and {unlisted:,} more; --report lists all."] if unlisted > 0 else []
    console.print("", table, *footer)
    records = [record for stats in stats_by_watch.values() for record in stats.episodes.values()]
    console.print(
        "",
        verdict(rows),
        *episode_paragraphs(records, sum(stats.severities.total() for stats in stats_by_watch.values())),
        sep="\n",
    )
    for sentence in warnings:
        console.print("", Text(sentence, "yellow"), sep="\n")


def exporter_cells(rows: Sequence[ExporterRow]) -> Iterator[list[str]]:
    """Yields the table of exporters as rows of cells, the headings first, for the terminal and the page."""
    yield ["Exporter", "Protocol", "Last heard", "Records", "Lost", "Rate", "Timeout"]
    for row in rows:
        rate = f"1 in {row.sampling_rate:,.0f} ({row.sampling_rate_from})"
        timeout = format_duration(row.timeout_seconds) if row.timeout_seconds else ""
        yield [
            row.exporter,
            row.protocol,
            with_zone(row.last_heard),
            f"{row.records:,}",
            f"{row.lost:,}",
            rate,
            timeout,
        ]
