"""The answers of `top` and `host`. These structures, field for field, are their JSON."""

from collections.abc import Iterator, Sequence
from datetime import datetime
from ipaddress import IPv4Address, IPv6Address, ip_network
from typing import Literal

import numpy as np
from msgspec import Struct

from netdensest.errors import InputError
from netdensest.history.archive.talkers import Dimension, key_name
from netdensest.history.archive.usage import Period, Totals, host_traffic
from netdensest.history.archive.view import ArchiveView
from netdensest.records import EpisodeEnd, EpisodeRecord
from netdensest.render.text import span_in_words
from netdensest.render.traffic import is_specific
from netdensest.settings.time_zones import zone_in_use
from netdensest.settings.times import read_range
from netdensest.settings.units import (
    DAY,
    HOUR,
    MINUTE,
    SECOND,
    format_duration,
    nanoseconds,
    parse_time,
    rfc3339,
)

Order = Literal["packets", "bits"]

DEFAULT_RANGE = 5 * MINUTE
MIN_ROWS = 10  # of `top`, unless a limit is given
ALWAYS_LISTED_SHARE = 0.009  # so that a key with 1% is listed, whatever the error of its estimate
MIN_STORED_SHARE = 0.98  # of a range, or the answer says that it is only stored in part
MAX_TIMELINE_ROWS = 30
# The lengths that a step of a timeline may have. Each divides a day, or is whole days.
STEPS = (
    *(seconds * SECOND for seconds in (15, 30)),
    *(minutes * MINUTE for minutes in (1, 2, 3, 5, 10, 15, 30)),
    *(hours * HOUR for hours in (1, 2, 3, 6, 12)),
    *(days * DAY for days in (1, 2, 7, 14, 35)),
)


class TopRow(Struct):
    """The mean rates of an address, a service or an hour, and its share of the packets or of the bits."""

    key: str
    packets_per_second: float | None
    bits_per_second: float | None
    share: float


class Top(Struct):
    """The heaviest keys of a period."""

    since: str
    until: str
    by: str
    order: Order
    stored_seconds: float  # the time that the rates are a mean of
    packets_per_second: float | None  # of the whole link
    bits_per_second: float | None
    rows: list[TopRow]
    unlisted_below_packets_per_second: float | None  # every other key had less
    notes: list[str]


class HostRow(Struct):
    """What a host sent and received in one step of time. A rate is None if it was too small to be kept."""

    since: str
    until: str
    sent_packets_per_second: float | None
    sent_bits_per_second: float | None
    sent_below_packets_per_second: float | None  # only if the rate is None; None if it was not recorded
    received_packets_per_second: float | None
    received_bits_per_second: float | None
    received_below_packets_per_second: float | None


class Host(Struct):
    """The history of an address."""

    address: str
    since: str
    until: str
    first_seen: str | None
    last_seen: str | None
    episodes: list[int]
    total: HostRow
    timeline: list[HostRow]
    notes: list[str]


def asked_range(view: ArchiveView, text: str | None) -> tuple[int, int]:
    """Read a range as a user typed it. "all" is all that is stored, and none is the last few minutes."""
    if text is None:
        return max(view.now - DEFAULT_RANGE, view.first), view.now
    return (view.first, view.now) if text.strip().lower() == "all" else read_range(text, view.now)


def stored_period(view: ArchiveView, since: int, until: int) -> Period:
    """Return the period for a range, or raise InputError if none of it is stored."""
    period = Period.of(view, since, until)
    if not len(period.blocks):
        held = span_in_words(view.first, view.now)
        raise InputError(
            f"no traffic is remembered for {span_in_words(since, until)}; the memory is of {held}"
        )
    return period


def coverage_notes(period: Period, since: int, until: int) -> list[str]:
    """Say so if the range that was asked for is only stored in part."""
    asked, stored = (max(until, period.until) - min(since, period.since)) / SECOND, period.totals.seconds
    if stored >= MIN_STORED_SHARE * asked:
        return []
    return [
        f"The range is only stored in part: {format_duration(stored)} of {format_duration(asked)}. "
        "The rates are those of that part."
    ]


def unrecorded_notes(period: Period, consequence: str) -> list[str]:
    """Say so if some of the period's blocks have no talkers."""
    heads = period.view.heads[period.blocks]
    if not len(old := heads[heads["counted_packets"] == 0]):
        return []
    span = span_in_words(int(old["start"].min()), int(old["end"].max()))
    return [f"Targets were not recorded for {span}, nor were services and bits{consequence}."]


def top(
    view: ArchiveView,
    since: int,
    until: int,
    by: Dimension | Literal["hour"],
    order: Order,
    limit: int | None,
) -> Top:
    """Return the `limit` heaviest keys or, without a limit, at least ten and all that have 1%."""
    whole = period = stored_period(view, since, until)
    if by not in ("source", "hour") or order == "bits":
        period = whole.with_talkers()
    notes = coverage_notes(whole, since, until)
    notes += unrecorded_notes(whole, "" if period is whole else ", so that time is left out")
    totals, rows, below = period.totals, list[TopRow](), None
    if len(period.blocks) and order == "bits" and totals.bytes is None:
        raise InputError("the sizes of these packets are not known; use --order packets")
    if len(period.blocks):
        rows, below = (
            (hour_rows(period, order)[: limit or MIN_ROWS], None)
            if by == "hour"
            else _key_rows(period, by, order, limit)
        )
    return Top(
        rfc3339(period.since),
        rfc3339(period.until),
        by,
        order,
        round(totals.seconds, 3),
        *rates(totals),
        rows,
        below,
        notes,
    )


def _key_rows(period: Period, by: Dimension, order: Order, limit: int | None) -> tuple[list[TopRow], float]:
    (rows, max_unlisted), totals = period.table(by), period.totals
    shares = rows["bytes"] / (totals.bytes or 1) if order == "bits" else rows["packets"] / totals.packets
    ranked = np.argsort(-shares, kind="stable")
    count = limit or max(MIN_ROWS, int(np.count_nonzero(shares >= ALWAYS_LISTED_SHARE)))
    listed = [
        TopRow(
            key_name(by, high, low),
            *rates(Totals(totals.seconds, packets, totals.bytes and octets)),
            round(min(share, 1), 6),
        )
        for (high, low, packets, octets), share in zip(
            rows[ranked[:count]].tolist(), shares[ranked].tolist(), strict=False
        )
    ]
    return listed, upper_bound(
        max_unlisted + float(rows["packets"][ranked[count:]].max(initial=0)), totals.seconds
    )


def hour_rows(period: Period, order: Order) -> list[TopRow]:
    """Return a row for each hour of the local clock, the one with the most traffic first."""
    edges, whole = step_edges(period.since - HOUR, period.until, HOUR), period.totals
    rows = []
    for part in period.split(edges):
        start = int(edges[np.searchsorted(edges, part.since // 2 + part.until // 2, "right") - 1])
        share = (
            (part.totals.bytes or 0) / (whole.bytes or 1)
            if order == "bits"
            else part.totals.packets / whole.packets
        )
        rows.append(TopRow(rfc3339(start), *rates(part.totals), round(share, 6)))
    return sorted(rows, key=lambda row: -row.share)


def host(
    view: ArchiveView, address: IPv4Address | IPv6Address, text: str | None, episodes: Sequence[EpisodeRecord]
) -> Host:
    """Return a host's history in a range. Without one, it is first and last seen in the whole memory."""
    since, until = asked_range(view, text)
    period = stored_period(view, since, until)
    searched = period.blocks if text else np.arange(len(view.heads))
    traffic = host_traffic(view, searched, address)
    seen = view.heads[traffic["packets"].any(axis=0)]
    involved = [record for record in episodes if _names(record, address)]
    return Host(
        str(address),
        rfc3339(period.since),
        rfc3339(period.until),
        rfc3339(int(seen["start"].min())) if len(seen) else None,
        rfc3339(int(seen["end"].max())) if len(seen) else None,
        [record.episode for record in involved if not text or overlaps(record, period.since, period.until)],
        _host_row(period, traffic),
        [_host_row(part, traffic) for part in steps_of(period, MAX_TIMELINE_ROWS)],
        coverage_notes(period, since, until)
        + unrecorded_notes(period, ", so what it received then is unknown"),
    )


def _host_row(period: Period, traffic: np.ndarray) -> HostRow:
    sides: list[float | None] = []
    for own, part in zip(traffic[:, period.blocks], (period, period.with_talkers()), strict=True):
        seconds, packets = part.totals.seconds, float(own["packets"].sum())
        if packets:
            sides += *rates(Totals(seconds, packets, part.totals.bytes and float(own["bytes"].sum()))), None
        else:
            sides += (
                None,
                None,
                upper_bound(float(own["max_unlisted"].sum()), seconds) if len(part.blocks) else None,
            )
    return HostRow(rfc3339(period.since), rfc3339(period.until), *sides)


def _names(record: EpisodeRecord, address: IPv4Address | IPv6Address) -> bool:
    """Whether the address is among an episode's targets or top sources."""
    named = [target.target for target in record.targets if is_specific(target)]
    named += [change.source for change in (*record.top_sources, *record.lost_sources)]
    return any(address in ip_network(name) for name in named)


def overlaps(record: EpisodeRecord, since: int, until: int) -> bool:
    has_ended_before = isinstance(record, EpisodeEnd) and parse_time(record.ended) < since
    return parse_time(record.began) <= until and not has_ended_before


def steps_of(period: Period, max_steps: int) -> Iterator[Period]:
    """Split a period into steps of a round length, which are no shorter than its blocks."""
    widest = period.view.widths[period.view.heads["tier"][period.blocks].max()]
    shortest = max((period.until - period.since) / max_steps, widest)
    step = next((step for step in STEPS if step >= shortest), int(shortest))
    return period.split(step_edges(period.since, period.until, step))


def step_edges(since: int, until: int, step: int) -> np.ndarray:
    """Return times that are a step apart and cover a range. One of them is a local midnight."""
    day = datetime.fromtimestamp(since / SECOND, zone_in_use())
    midnight = nanoseconds(day.replace(hour=0, minute=0, second=0, microsecond=0))
    return np.arange(since - (since - midnight) % step, until + step, step)


def rates(totals: Totals) -> tuple[float | None, float | None]:
    """Return the packets and the bits a second, to five digits."""
    if not totals.seconds:
        return None, None
    bits = None if totals.bytes is None else float(f"{8 * totals.bytes / totals.seconds:.5g}")
    return float(f"{totals.packets / totals.seconds:.5g}"), bits


def upper_bound(packets: float, seconds: float) -> float:
    """Return a rate that is above that of so many packets, and never 0."""
    rate = (packets + 1) / seconds
    digit = 10.0 ** np.floor(np.log10(rate) - 1)
    return float(f"{np.ceil(rate / digit) * digit:.2g}")
