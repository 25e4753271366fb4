"""Answers `top`: the heaviest sources, targets, services or hours. The structures, field for field, are its JSON."""

from typing import Literal

import numpy as np
from msgspec import Struct

from netdensest.errors import InputError
from netdensest.history.archive.talkers import Dimension, key_name
from netdensest.history.archive.view import ArchiveView
from netdensest.query.period import Period, Totals, rates, upper_bound
from netdensest.query.ranges import coverage_notes, step_edges, stored_period, unrecorded_notes
from netdensest.settings.units import HOUR, rfc3339

Order = Literal["packets", "bits"]

MIN_ROWS = 10  # of `top`, unless a limit is given
ALWAYS_LISTED_SHARE = 0.009  # so that a key with 1% is listed, whatever the error of its estimate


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
