"""Stored episodes for people and for firewalls."""

from collections.abc import Iterable, Sequence
from ipaddress import collapse_addresses, ip_network
from typing import Any

import numpy as np
from msgspec.structs import astuple
from rich.console import Console
from rich.table import Table

from netdensest.outputs.story import looking_back, story
from netdensest.outputs.text import date_and_time, percent
from netdensest.outputs.traffic import what_tables
from netdensest.records import EpisodeEnd, EpisodeRecord
from netdensest.settings.addresses import Prefix
from netdensest.settings.units import spoken
from netdensest.windows.counts import SourceCounts
from netdensest.windows.prefixes import Grouping


def plain_table(*columns: str) -> Table:
    """A column whose name starts with > is aligned to the right."""
    table = Table(box=None, pad_edge=False)
    for column in columns:
        table.add_column(column.lstrip(">"), justify="right" if column[0] == ">" else "left", overflow="fold")
    return table


def episode_list(episodes: Iterable[tuple[EpisodeRecord, str | None]]) -> Table:
    episodes = list(episodes)
    watches = ["Watch"] * any(record.watch for record, _ in episodes)
    table = plain_table(
        ">Episode",
        *watches,
        "Severity",
        "Kind",
        "Began (UTC)",
        ">Lasted",
        ">Share",
        ">Sources",
        "Name",
        "Resembles",
    )
    for record, name in episodes:
        like = record.resembles
        table.add_row(
            str(record.episode),
            *[record.watch or ""] * len(watches),
            record.severity + ", expected" * record.expected,
            record.kind,
            date_and_time(record.began),
            spoken(record.seconds) if isinstance(record, EpisodeEnd) else "open",
            percent(record.share),
            f"{record.gained_sources:,}",
            name or "",
            (like.name or f"episode {like.episode}") if like else "",
        )
    return table


def print_episode(console: Console, record: EpisodeRecord, name: str | None) -> None:
    console.print(story(record), "Times are in UTC." + (f" It is named {name}." if name else ""))
    console.print(
        f"At its start, {record.new_source_share:.0%} of packets came from sources never seen before."
    )
    for line in looking_back(record.lookback):
        console.print(line)
    for rows in what_tables(record):
        table = plain_table(rows[0][0], *(f">{heading}" for heading in rows[0][1:]))
        for row in rows[1:]:
            table.add_row(*row)
        console.print("", table)
    console.print(
        "",
        f"Filter: {record.filter}" if record.filter else f"No filter: {record.filter_reason}.",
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


def nftables_table(record: EpisodeRecord) -> str:
    """It hooks in before the kernel joins fragments (priority -400), to see packets as they were sampled."""
    rules = "".join(f"\t\t{matches} counter drop\n" for matches in record.filter_nftables)
    hook = "type filter hook prerouting priority -450; policy accept;"
    return f"table inet netdensest {{\n\tchain episode_{record.episode} {{\n\t\t{hook}\n{rules}\t}}\n}}"


def firewall_prefixes(
    sources: SourceCounts, grouping: Grouping, least_packets: int, never: Sequence[Prefix]
) -> Sequence[str]:
    """The fewest prefixes that cover the sources and nothing else, with what is `never` to be blocked cut out."""
    networks: list[Any] = [
        ip_network(grouping.name(sources.address(i)))
        for i in np.flatnonzero(sources.counts >= least_packets).tolist()
    ]
    families = ([network for network in networks if network.version == version] for version in (4, 6))
    networks = [network for family in families for network in collapse_addresses(family)]
    for spared in (prefix.network for prefix in never):
        networks = [part for network in networks for part in _without(network, spared)]
    return list(map(str, networks))


def _without(network: Any, spared: Any) -> list[Any]:
    if network.version != spared.version or not network.overlaps(spared):
        return [network]
    return [] if network.subnet_of(spared) else sorted(network.address_exclude(spared))
