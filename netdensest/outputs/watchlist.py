"""Many watches at a glance, and the health of the exporters that feed them."""

from collections.abc import Iterator, Mapping, Sequence

from msgspec import Struct
from rich.console import Console
from rich.text import Text

from netdensest.capture.flows.exporters import Exporter
from netdensest.outputs.digest import Digest
from netdensest.outputs.episode_tables import plain_table
from netdensest.outputs.summary import episode_count, told_episodes
from netdensest.outputs.text import date_and_time, printable, skipped_phrase
from netdensest.records import EpisodeEnd
from netdensest.settings.units import counted, rfc3339, spoken

LISTED = 20
STATES = "major", "minor", "waiting", "learning", "normal"  # the worst first


class WatchRow(Struct):
    watch: str
    description: str  # the exporter's name for its interface
    state: str  # at its last window
    major_episodes: int
    minor_episodes: int
    packets: int
    windows: int
    is_judged: bool  # whether anything could have been found


class ExporterRow(Struct):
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


def watch_rows(digests: Mapping[str, Digest], exporters: Sequence[ExporterRow]) -> list[WatchRow]:
    """The worst first: by what is going on, and then by what has been."""
    names = {
        f"{each.exporter}/if{number}": name for each in exporters for number, name in each.interfaces.items()
    }
    rows = [
        WatchRow(
            name,
            names.get(name, ""),
            _state(d),
            d.severities["major"],
            d.severities["minor"],
            d.packets,
            d.windows,
            d.judged_seconds > 0,
        )
        for name, d in digests.items()
    ]
    return sorted(
        rows,
        key=lambda r: (
            min(STATES.index(r.state), 2),
            -r.major_episodes,
            -r.minor_episodes,
            STATES.index(r.state),
            -r.packets,
        ),
    )


def _state(digest: Digest) -> str:
    going_on = [record for record in list(digest.episodes.values()) if not isinstance(record, EpisodeEnd)]
    if going_on:
        return "major" if any(r.severity == "major" and not r.expected for r in going_on) else "minor"
    if not digest.recent:
        return "waiting"
    return "normal" if digest.is_judging else "learning"


def accounting(rows: Sequence[WatchRow], skipped: Mapping[str, int]) -> str:
    used = f"{counted(sum(row.packets for row in rows), 'packet')} in {len(rows):,} watch{'es' * (len(rows) != 1)}"
    return f"{used}; skipped: {skipped_phrase(skipped)}" if any(skipped.values()) else f"{used}, none skipped"


def verdict(rows: Sequence[WatchRow]) -> str:
    major, minor = sum(row.major_episodes for row in rows), sum(row.minor_episodes for row in rows)
    unjudged = sum(not row.is_judged for row in rows)
    if unjudged == len(rows) and not major + minor:
        return "No verdict: no watch has seen enough traffic to learn what is normal."
    troubled = sum(row.major_episodes + row.minor_episodes > 0 for row in rows)
    found = f"{episode_count(major, minor)}, on {troubled:,} of the watches."
    rest = f" {unjudged:,} of the watches saw too little traffic for a verdict." * bool(unjudged)
    return (found if troubled else "Nothing unusual was found: there was no episode.") + rest


def print_watches(
    console: Console,
    digests: Mapping[str, Digest],
    rows: Sequence[WatchRow],
    skipped: Mapping[str, int],
    overview: Sequence[str],
    warnings: Sequence[str],
) -> None:
    console.print(Text(accounting(rows, skipped) + ".", "bold"), *overview, sep="\n")
    table = plain_table("Watch", ">Packets", ">Windows", ">Major", ">Minor", "At the end")
    for row in rows[:LISTED]:
        counts = row.packets, row.windows, row.major_episodes, row.minor_episodes
        table.add_row(
            f"{row.watch} {row.description}".strip(), *(f"{count:,}" for count in counts), row.state
        )
    console.print(
        "", table, *[f"and {len(rows) - LISTED:,} more; --report lists all."] * (len(rows) > LISTED)
    )
    records = [record for digest in digests.values() for record in digest.episodes.values()]
    console.print(
        "",
        verdict(rows),
        *told_episodes(records, sum(d.severities.total() for d in digests.values())),
        sep="\n",
    )
    for sentence in warnings:
        console.print("", Text(sentence, "yellow"), sep="\n")


def exporter_cells(rows: Sequence[ExporterRow]) -> Iterator[list[str]]:
    """The headings, and a row each, for the terminal and the page alike."""
    yield ["Exporter", "Protocol", "Last heard (UTC)", "Records", "Lost", "Rate", "Timeout"]
    for row in rows:
        rate = f"1 in {row.sampling_rate:,.0f} ({row.sampling_rate_from})"
        timeout = spoken(row.timeout_seconds) if row.timeout_seconds else ""
        yield [
            row.exporter,
            row.protocol,
            date_and_time(row.last_heard),
            f"{row.records:,}",
            f"{row.lost:,}",
            rate,
            timeout,
        ]
