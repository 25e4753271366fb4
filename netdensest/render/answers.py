"""Prints the answers of `top`, `host`, `compare` and `search` for a terminal of 80 columns."""

from typing import Any

from rich.console import Console

from netdensest.query.host import Host, HostRow
from netdensest.query.top import Top
from netdensest.render.episode_tables import plain_table
from netdensest.render.text import compact, percent
from netdensest.settings.time_words import (
    date_and_time,
    local_time,
    span_in_words,
    weekday,
    with_zone,
    zone_name,
)
from netdensest.settings.units import format_count, format_duration, format_rates, parse_time


def print_top(console: Console, answer: Top) -> None:
    span = span_in_words(parse_time(answer.since), parse_time(answer.until))
    console.print(f"The top {answer.by}s by {answer.order}, {span}.", *answer.notes, sep="\n")
    if not answer.packets_per_second:
        return
    console.print(f"In all: {format_rates(answer.packets_per_second, answer.bits_per_second)}.")
    table = plain_table(answer.by.capitalize(), ">Packets/s", ">Bits/s", f">Share of {answer.order}")
    for row in answer.rows:
        key = _hour_range(row.key) if answer.by == "hour" else row.key
        table.add_row(
            key, rate_cell(row.packets_per_second), rate_cell(row.bits_per_second), percent(row.share)
        )
    console.print("", table if answer.rows else f"No {answer.by} was large enough to be kept.")
    if below := answer.unlisted_below_packets_per_second:
        console.print(f"\nEvery other {answer.by} was below {compact(below)} packets a second.")


def _hour_range(start: str) -> str:
    """Writes an hour as a range that the commands take."""
    time = local_time(start)
    return f"{time:%Y-%m-%dT%H:%M}..{(time.hour + 1) % 24:02}:{time:%M}"


def print_host(console: Console, answer: Host, *, has_range: bool) -> None:
    span, total = span_in_words(parse_time(answer.since), parse_time(answer.until)), answer.total
    console.print(f"{answer.address}, {span}.", *answer.notes, sep="\n")
    console.print(
        _in_words(
            "Sent",
            total.sent_packets_per_second,
            total.sent_bits_per_second,
            total.sent_below_packets_per_second,
        ),
        _in_words(
            "Received",
            total.received_packets_per_second,
            total.received_bits_per_second,
            total.received_below_packets_per_second,
        ),
        sep="\n",
    )
    where = "In this range" if has_range else "In the whole memory"
    if answer.first_seen and answer.last_seen:
        console.print(f"{where}, it is first seen at {with_zone(answer.first_seen)},")
        console.print(f"and last at {with_zone(answer.last_seen)}.")
    else:
        console.print(f"{where}, it never had enough traffic to be kept.")
    console.print(f"Its episodes: {', '.join(map(str, answer.episodes)) or 'none'}.")
    table = plain_table("From", ">Sent packets/s", ">Bits/s", ">Received packets/s", ">Bits/s")
    for row in answer.timeline:
        table.add_row(date_and_time(row.since), *_host_cells(row))
    console.print("", table)
    if not has_range:
        console.print("\nFor more than the last five minutes, add a range such as all.")


def _in_words(verb: str, packets: float | None, bits: float | None, below: float | None) -> str:
    if packets:
        return f"{verb}: {format_rates(packets, bits)}."
    return f"{verb}: {f'below {compact(below)} packets a second' if below else 'not recorded'}."


def _host_cells(row: HostRow) -> list[str]:
    return [
        rate_cell(row.sent_packets_per_second, row.sent_below_packets_per_second) or "not recorded",
        rate_cell(row.sent_bits_per_second),
        rate_cell(row.received_packets_per_second, row.received_below_packets_per_second) or "not recorded",
        rate_cell(row.received_bits_per_second),
    ]


def rate_cell(rate: float | None, below: float | None = None) -> str:
    return compact(rate) if rate else f"below {compact(below)}" if below else ""


def print_comparison(console: Console, answer: dict[str, Any]) -> None:
    for side in "ab":
        packets, bits = answer[f"{side}_packets_per_second"], answer[f"{side}_bits_per_second"]
        console.print(
            f"{side.upper()} is {answer[side]}{f': {format_rates(packets, bits)}' if packets else ''}."
        )
    console.print(*answer["notes"], "", sep="\n")
    before, after, by = answer["a_packets_per_second"], answer["b_packets_per_second"], answer["by"]
    if before and after:
        console.print(f"B has {after / before:,.2f} times the packet rate of A.")
    console.print(
        f"The distance is {answer['distance']:.2f}: 0 is the same mix of {by}s, 1 is no {by} in common."
    )
    for title, changes in ("Gained in B", answer["gained"]), ("Lost in B", answer["lost"]):
        table = plain_table(
            title, ">Share of A", ">Share of B", *[">Packets/s in A", ">in B"] * bool(before or after)
        )
        for change in changes:
            shares = (f"{change[side]:.2%}" if change[side] or answer["exact"] else "" for side in "ab")
            speeds = (
                rate_cell(
                    change[f"{side}_packets_per_second"], answer[f"{side}_unlisted_below_packets_per_second"]
                )
                for side in "ab" * bool(before or after)
            )
            table.add_row(change["key"], *shares, *speeds)
        if changes:
            console.print("", table)


def print_block_matches(console: Console, answer: dict[str, Any]) -> None:
    console.print(
        f"Looked for {answer['query']}.\nSearched {format_count(answer['blocks'], 'block')} of {answer['memory']}."
    )
    if not answer["matches"]:
        console.print("No other block has a source in common with it.")
        return
    if not any(match["is_similar"] for match in answer["matches"]):
        console.print("Nothing similar was found. Even these, the nearest, are as far as unrelated traffic.")
    table = plain_table(">#", f"Time ({zone_name()})", ">Block", ">Before the latest", ">Distance")
    for number, match in enumerate(answer["matches"], 1):
        time = f"{weekday(match['time'])[:3]} {date_and_time(match['time'])}"
        age = format_duration(match["age_seconds"]) if match["age_seconds"] >= 0 else "after it"
        table.add_row(str(number), time, format_duration(match["seconds"]), age, f"{match['distance']:.3f}")
    console.print("", table, "\nDistance 0 is the same mix of sources; 1 is no source in common.")
