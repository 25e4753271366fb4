"""Prints the answers of `top`, `host`, `compare` and `search` for a terminal of 80 columns."""

import re
from collections.abc import Sequence
from itertools import groupby
from typing import Any

from msgspec import structs
from rich.console import Console
from rich.table import Table

from netdensest.query.host import Exchange, Host, HostRow
from netdensest.query.top import Top, TopRow
from netdensest.render.episode_tables import plain_table
from netdensest.render.text import compact, percent, printable
from netdensest.settings.time_words import (
    date_and_time,
    local_time,
    span_in_words,
    weekday,
    with_zone,
    zone_name,
)
from netdensest.settings.units import SECOND, format_count, format_duration, format_rates, parse_time

SIDES = "sent", "received"
MIN_SHOWN_ERROR = 0.005
MIN_SHOWN_BOUND = 2  # packets or bits in the whole range; a lower bound means that there was nothing else


def top_csv(answer: Top) -> tuple[list[str], list[dict[str, Any]]]:
    """Returns the columns and the rows. A key of several dimensions also gets a column for each."""
    parts = [*answer.rows[0].keys] if answer.rows and len(answer.rows[0].keys) > 1 else []
    return [*TopRow.__struct_fields__[:-1], *parts], [structs.asdict(row) | row.keys for row in answer.rows]


def print_top(console: Console, answer: Top) -> None:
    span = span_in_words(parse_time(answer.since), parse_time(answer.until))
    kind = answer.by if "," not in answer.by else "combination"
    kinds = f"{kind.removesuffix('y')}{'ies' if kind.endswith('y') else 'es' if kind.endswith(('x', 'ch')) else 's'}"
    selected = f" of {answer.selection}" * bool(answer.selection)
    console.print(f"The top {kinds}{selected} by {answer.order}, {span}.", *answer.notes, sep="\n")
    if not answer.packets_per_second:
        if answer.packets_per_second is not None:
            console.print("The sample of this range has no such traffic.")
        return
    p95 = (
        f"; 95th percentile {compact(answer.p95_bits_per_second)}bit/s" if answer.p95_bits_per_second else ""
    )
    p95 = re.sub(r"[kMGT]?bit/s", r" \g<0>", p95)
    console.print(f"In all: {format_rates(answer.packets_per_second, answer.bits_per_second)}{p95}.")
    has_errors = any((row.error or 0) >= MIN_SHOWN_ERROR for row in answer.rows)
    heading = answer.by.replace(",", ", ").capitalize()
    table = plain_table(heading, ">Packets/s", ">Bits/s", ">Share", *[">Error"] * has_errors)
    for row in answer.rows:
        key = _named(_hour_range(row.key) if answer.by == "hour" else row.key, row.name)
        speeds = _rate_cell(row.packets_per_second), _rate_cell(row.bits_per_second)
        table.add_row(key, *speeds, percent(row.share), *[_error_cell(row.error)] * has_errors)
    console.print("", table if answer.rows else f"No {kind} was large enough to be kept.")
    below = getattr(answer, f"unlisted_below_{answer.order}_per_second") or 0
    if below * answer.stored_seconds >= MIN_SHOWN_BOUND:
        console.print(f"\nEvery other {kind} was below {compact(below)} {answer.order} a second.")


def _named(key: str, name: str | None) -> str:
    return printable(f'{key} "{name}"' if name else key)


def _error_cell(error: float | None) -> str:
    return f"±{percent(error)}" if error and error >= MIN_SHOWN_ERROR else ""


def _hour_range(start: str) -> str:
    """Writes an hour as a range that the commands take."""
    time = local_time(start)
    return f"{time:%Y-%m-%dT%H:%M}..{(time.hour + 1) % 24:02}:{time:%M}"


def print_host(console: Console, answer: Host, *, has_range: bool) -> None:
    span, total = span_in_words(parse_time(answer.since), parse_time(answer.until)), answer.total
    console.print(f"{answer.address}, {span}.", *answer.notes, sep="\n")
    for side in SIDES:
        packets, bits, below = _side(total, side)
        if packets:
            words = format_rates(packets, bits)
        elif side in answer.not_observed:
            words = "Not observed, since this watch takes only the other direction; leave out --watch"
        else:
            words = f"below {compact(below)} packets a second" if below else "not recorded"
        console.print(f"{side.capitalize()}: {words}.")
    where = "In this range" if has_range else "In the whole memory"
    if answer.first_seen and answer.last_seen:
        console.print(f"{where}, it is first seen at {with_zone(answer.first_seen)},")
        console.print(f"and last at {with_zone(answer.last_seen)}.")
    else:
        console.print(f"{where}, the sample has none of its traffic.")
    console.print(f"Its episodes: {', '.join(map(str, answer.episodes)) or 'none'}.")
    for heading, exchanges in ("Peer", answer.peers), ("Service", answer.services):
        if exchanges:
            console.print("", _exchange_table(heading, exchanges))
    table = plain_table("From", ">Sent packets/s", ">Bits/s", ">Received packets/s", ">Bits/s")
    # Steps that read the same, as those without traffic do, take one line.
    for cells, rows in groupby(answer.timeline, lambda row: _host_cells(row, answer.not_observed)):
        table.add_row(date_and_time(next(rows).since), *cells)
    if any(_side(total, side)[0] for side in SIDES):
        console.print("", table)
    if not has_range:
        console.print("\nFor more than the last five minutes, add a range such as all.")


def _side(row: HostRow, side: str) -> list[Any]:
    """Returns a direction's packets and bits a second, and the bound on its packets."""
    return [getattr(row, f"{side}_{name}_per_second") for name in ("packets", "bits", "below_packets")]


def _host_cells(row: HostRow, not_observed: Sequence[str]) -> list[str]:
    cells = []
    for side in SIDES:
        packets, bits, below = _side(row, side)
        missing = "not observed" if side in not_observed else "not recorded"
        cells += [_rate_cell(packets, below) or missing, _rate_cell(bits)]
    return cells


def _exchange_table(heading: str, rows: Sequence[Exchange]) -> Table:
    unit = "bits" if any(row.bits_per_second for row in rows) else "packets"
    has_services, has_errors = bool(rows[0].services), any(_error_cell(row.error) for row in rows)
    columns = f">Sent {unit}/s", ">Received", *[">Error"] * has_errors, *["Services"] * has_services
    table = plain_table(heading, *columns)
    for row in rows:
        speeds = (_rate_cell(getattr(row, f"{side}_{unit}_per_second")) for side in SIDES)
        rest = [_error_cell(row.error)] * has_errors + [", ".join(row.services)] * has_services
        table.add_row(_named(row.key, row.name), *speeds, *rest)
    return table


def _rate_cell(rate: float | None, below: float | None = None) -> str:
    return compact(rate) if rate else f"below {compact(below)}" if below else ""


def print_comparison(console: Console, answer: dict[str, Any]) -> None:
    for side in "ab":
        packets, bits = answer[f"{side}_packets_per_second"], answer[f"{side}_bits_per_second"]
        console.print(
            f"{side.upper()} is {answer[side]}{f': {format_rates(packets, bits)}' if packets else ''}."
        )
    console.print(*answer["notes"], "", sep="\n")
    unit, by = answer["order"], answer["by"] if "," not in answer["by"] else "combination"
    before, after = answer[f"a_{unit}_per_second"], answer[f"b_{unit}_per_second"]
    if answer["selection"]:
        console.print(f"Only {answer['selection']} is counted.")
    if before and after:
        console.print(f"B has {after / before:,.2f} times the {unit.removesuffix('s')} rate of A.")
    console.print(f"The distance is {answer['distance']:.2f}: 0 is the same mix, and 1 is no {by} in common.")
    for title, changes in ("Gained in B", answer["gained"]), ("Lost in B", answer["lost"]):
        table = plain_table(
            title,
            ">Share of A",
            ">Share of B",
            *[f">{unit.capitalize()}/s in A", ">in B"] * bool(before or after),
        )
        for change in changes:
            shares = (f"{change[side]:.2%}" if change[side] or answer["exact"] else "" for side in "ab")
            speeds = (
                _rate_cell(
                    change[f"{side}_{unit}_per_second"], answer[f"{side}_unlisted_below_{unit}_per_second"]
                )
                for side in "ab" * bool(before or after)
            )
            table.add_row(_named(change["key"], change["name"]), *shares, *speeds)
        if changes:
            console.print("", table)


def print_block_matches(console: Console, answer: dict[str, Any]) -> None:
    console.print(
        f"Looked for {answer['query']}.\nSearched {format_count(answer['blocks'], 'block')} of {answer['memory']}."
    )
    for note in answer["notes"]:
        console.print(note)
    if not answer["matches"]:
        console.print(f"No other time, apart from that beside it, has a {answer['by']} in common with it.")
        return
    if not any(match["is_similar"] for match in answer["matches"]):
        console.print("Nothing similar was found. Even these, the nearest, are as far as unrelated traffic.")
    table = plain_table(">#", f"From ({zone_name()})", ">Length", ">Before the latest", ">Distance")
    for number, match in enumerate(answer["matches"], 1):
        time = f"{weekday(match['since'])[:3]} {date_and_time(match['since'])}"
        length = format_duration((parse_time(match["until"]) - parse_time(match["since"])) / SECOND)
        age = format_duration(match["age_seconds"]) if match["age_seconds"] >= 0 else "after it"
        table.add_row(str(number), time, length, age, f"{match['distance']:.3f}")
    console.print("", table, f"\nDistance 0 is the same mix, and 1 is no {answer['by']} in common.")
