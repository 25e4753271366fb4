"""Formats stored episodes: as tables for the terminal, and as rules and prefix lists for a firewall."""

from collections.abc import Iterable, Sequence
from ipaddress import IPv6Network, collapse_addresses, ip_network
from typing import Any

import numpy as np
from msgspec.structs import astuple
from rich.console import Console
from rich.table import Table

from netdensest.describe.limits import without
from netdensest.records import EpisodeEnd, EpisodeRecord
from netdensest.render.episode_text import episode_text, lookback_lines, muting_phrase, watch_phrase
from netdensest.render.filter_text import filter_cost
from netdensest.render.text import compact
from netdensest.render.traffic import main_target, main_vector, traffic_tables
from netdensest.settings.addresses import Prefix
from netdensest.settings.time_words import local_time, zone_name
from netdensest.settings.units import format_duration
from netdensest.windows.counts import SourceCounts
from netdensest.windows.prefixes import Grouping

MIN_ROTATING_ADDRESSES = 32  # in one /64, for it to be listed whole
EPISODE_COLUMNS = (
    "episode", "incident", "watch", "began", "ended", "seconds", "severity", "kind", "target", "vector",
    "peak_packets_per_second", "peak_bits_per_second", "gained_sources", "share", "expected", "silenced", "name",
)  # fmt: skip


def plain_table(*columns: str) -> Table:
    """Returns an empty table without borders. A column whose name starts with > is aligned to the right."""
    table = Table(box=None, pad_edge=False)
    for column in columns:
        table.add_column(column.lstrip(">"), justify="right" if column[0] == ">" else "left", overflow="fold")
    return table


def table_of_cells(headings: Sequence[str], *rows: Sequence[str]) -> Table:
    """Returns a plain table of these rows. All its columns but the first are aligned to the right."""
    table = plain_table(headings[0], *(f">{heading}" for heading in headings[1:]))
    for cells in rows:
        table.add_row(*cells)
    return table


def episode_list(episodes: Iterable[tuple[EpisodeRecord, str | None]]) -> Table:
    """Returns a table with a row for each pair of an episode's record and the name that a user gave it."""
    table = plain_table(">#", f"Began ({zone_name()})", ">Lasted", "Severity", ">Peak/s", "Vector and target")
    for column in table.columns[:-1]:
        column.no_wrap = True
    table.columns[1].no_wrap, table.columns[1].width = False, len("2026-03-01 02:00")
    for record, name in episodes:
        resemblance, peak = record.resembles, record.peak_packets_per_second
        what = " at ".join(filter(None, [main_vector(record), main_target(record)]))
        remarks = [
            (f"{what} ({record.kind})" if what else record.kind)
            + watch_phrase(record)
            + muting_phrase(record),
            name and f"named {name}",
            resemblance and f"like {resemblance.name or f'episode {resemblance.episode}'}",
        ]
        table.add_row(
            str(record.episode),
            f"{local_time(record.began):%Y-%m-%d %H:%M}",
            format_duration(record.seconds) if isinstance(record, EpisodeEnd) else "open",
            record.severity,
            compact(peak) if peak else "",
            "; ".join(remark for remark in remarks if remark),
        )
    return table


def episode_row(record: EpisodeRecord, name: str | None) -> dict[str, object]:
    """Returns the `EPISODE_COLUMNS` of an episode."""
    derived = {"name": name, "target": main_target(record), "vector": main_vector(record)}
    return {column: getattr(record, column, None) for column in EPISODE_COLUMNS} | derived


def print_episode(console: Console, record: EpisodeRecord, name: str | None) -> None:
    """Prints everything known of one episode: its description, rates, targets, filter and sources."""
    console.print(
        episode_text(record), f"Times are in {zone_name()}." + (f" It is named {name}." if name else "")
    )
    console.print(
        f"At its start, {record.new_source_share:.0%} of packets came from sources never seen before."
    )
    for line in lookback_lines(record.lookback):
        console.print(line)
    for rows in traffic_tables(record):
        console.print("", table_of_cells(*rows))
    console.print(
        "",
        f"Filter: {record.filter}" if record.filter else f"No filter: {record.filter_reason}.",
        *filter(None, [filter_cost(record)]),
        sep="\n",
        soft_wrap=True,
    )
    for title, changes in (
        ("Sources that gained", record.top_sources),
        ("Prefixes that gained", record.top_prefixes),
        ("Sources that lost", record.lost_sources),
        ("Prefixes that lost", record.lost_prefixes),
    ):
        table = plain_table(title, ">Share", ">Usually")
        for source, share, usual in map(astuple, changes):
            table.add_row(source, f"{share:.2%}", f"{usual:.2%}")
        if changes:
            console.print("", table)


def firewall_prefixes(
    sources: SourceCounts, grouping: Grouping, min_packets: int, never_block: Sequence[Prefix]
) -> Sequence[str]:
    """Returns the fewest prefixes that cover exactly the sources with at least `min_packets` packets.

    An IPv6 sender that rotates its address is listed as its /64. The prefixes in `never_block` are cut out.
    """
    networks: list[Any] = [
        ip_network(grouping.name(sources.address(i)))
        for i in np.flatnonzero(sources.counts >= min_packets).tolist()
    ]
    networks += _rotating_prefixes(sources, grouping)
    families = ([network for network in networks if network.version == version] for version in (4, 6))
    networks = [network for family in families for network in collapse_addresses(family)]
    networks = without(networks, [prefix.network for prefix in never_block])
    return list(map(str, networks))


def _rotating_prefixes(sources: SourceCounts, grouping: Grouping) -> list[IPv6Network]:
    """Returns each /64 with many of the addresses. It is one host that changes its address, and will again."""
    if grouping.ipv6_length <= 64:
        return []
    prefixes, addresses = np.unique(sources.ipv6[:, 0], return_counts=True)
    return [
        IPv6Network((prefix << 64, 64)) for prefix in prefixes[addresses >= MIN_ROTATING_ADDRESSES].tolist()
    ]
