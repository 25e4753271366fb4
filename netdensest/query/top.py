"""Answers `top`: the heaviest values of some dimensions, or hours. The structures, field for field, are its JSON."""

import numpy as np
from msgspec import Struct

from netdensest.history.archive.conversation_filter import EVERYTHING, ConversationFilter
from netdensest.query.breakdown import Breakdown, breakdown
from netdensest.query.dimensions import Dimension, dimensions_of, joined_label, plain_names
from netdensest.query.memory import Memory
from netdensest.query.period import rates, significant, upper_bound
from netdensest.query.ranges import coverage_notes, step_edges, stored_period
from netdensest.query.sums import BYTES, COLUMN_OF, MIN_KEPT_KEYS, PACKETS, VARIANCE, Order, relative_error
from netdensest.settings.units import HOUR, MINUTE, SECOND, rfc3339

BY_HOUR = "hour"
MIN_ROWS = 10  # of `top`, unless a limit is given
ALWAYS_LISTED_SHARE = 0.009  # so that a key with 1% is listed, whatever the error of its estimate
KEPT_KEYS_PER_ROW = 4  # of each chunk, for each row that is asked for
PERCENTILE_STEP = 5 * MINUTE  # as in billing
BOUND_ERRORS = 2  # standard errors that are added to an estimate, for a bound


class TopRow(Struct):
    """The mean rates of a value or an hour, and its share of the packets or of the bits."""

    key: str
    packets_per_second: float | None
    bits_per_second: float | None
    share: float
    error: float | None = None  # the relative standard error, in the unit of the order; None if it is unknown
    name: str | None = None  # of the pattern that most of it belongs to
    keys: dict[str, str] = {}  # the value in each dimension


class Top(Struct):
    """The heaviest keys of a period."""

    since: str
    until: str
    by: str
    order: Order
    selection: ConversationFilter
    stored_seconds: float  # the time that the rates are a mean of
    packets_per_second: float | None  # of all that is selected
    bits_per_second: float | None
    p95_bits_per_second: float | None
    rows: list[TopRow]
    # Every other key had less than these. They are None if no useful bound is known.
    unlisted_below_packets_per_second: float | None
    unlisted_below_bits_per_second: float | None
    notes: list[str]


def top(
    memory: Memory,
    since: int,
    until: int,
    by: str,
    order: Order,
    limit: int | None,
    selection: ConversationFilter = EVERYTHING,
) -> Top:
    """Return the `limit` heaviest keys or, without a limit, at least ten and all that have 1%."""
    whole = stored_period(memory.view, since, until)
    max_keys = max(MIN_KEPT_KEYS, KEPT_KEYS_PER_ROW * (limit or 0))
    found = breakdown(memory, whole, top_dimensions(by), order, selection, max_keys)
    return top_of(memory, found, by, order, limit, selection, coverage_notes(whole, since, until))


def top_dimensions(by: str) -> tuple[Dimension, ...]:
    return () if plain_names(by) == BY_HOUR else dimensions_of(by, BY_HOUR)


def top_of(
    memory: Memory,
    found: Breakdown,
    by: str,
    order: Order,
    limit: int | None,
    selection: ConversationFilter,
    notes: list[str],
) -> Top:
    """Return the answer that a breakdown gives."""
    period, totals = found.period, found.totals()
    if len(period.blocks):
        totals.check_known(order)
    rows, bounds = list[TopRow](), list[float | None]([None, None])
    if totals.packets and not found.sums.by:
        rows = hour_rows(found, order)[: limit or MIN_ROWS]
    elif totals.packets:
        rows, bounds = _key_rows(memory, found, order, limit)
    return Top(
        rfc3339(period.since),
        rfc3339(period.until),
        plain_names(by),
        order,
        selection,
        round(totals.seconds, 3),
        *rates(totals),
        _p95_bits_per_second(found) if totals.bytes is not None else None,
        rows,
        bounds[PACKETS],
        bounds[BYTES],
        notes + found.notes,
    )


def _key_rows(
    memory: Memory, found: Breakdown, order: Order, limit: int | None
) -> tuple[list[TopRow], list[float | None]]:
    """Return the rows, and the bounds on the packets and the bits a second of the other keys."""
    sums, totals, column = found.sums, found.totals(), COLUMN_OF[order]
    shares = sums.counts[:, column] / (totals.amount(order) or 1)
    ranked = sums.ranking(column)
    count = limit or max(MIN_ROWS, int(np.count_nonzero(shares >= ALWAYS_LISTED_SHARE)))
    rows = []
    for row in ranked[:count].tolist():
        counts, labels = sums.counts[row], sums.labels(memory, row)
        own = rates(totals.with_counts(counts[PACKETS], counts[BYTES]))
        share, error = round(min(shares.item(row), 1), 6), relative_error(counts, column)
        rows.append(TopRow(joined_label(labels), *own, share, error, sums.name(memory, row), labels))
    rest = sums.counts[ranked[count:]]
    errors = np.nan_to_num(rest[:, VARIANCE:]).clip(0) ** 0.5
    highest = (rest[:, :VARIANCE] + BOUND_ERRORS * errors).max(0, initial=0)
    most = np.maximum(highest, sums.unsampled) + sums.dropped
    # A bound that is above the first row says nothing.
    is_useful = most < sums.counts[ranked[0], :VARIANCE] if rows else np.isfinite(most)
    return rows, [
        upper_bound(factor * most[each], totals.seconds) if is_useful[each] else None
        for each, factor in ((PACKETS, 1), (BYTES, 8))
    ]


def hour_rows(found: Breakdown, order: Order) -> list[TopRow]:
    """Return a row for each hour of the local clock that has traffic, the one with the most first."""
    period, column = found.period, COLUMN_OF[order]
    edges, total = step_edges(period.since - HOUR, period.until, HOUR), found.by_block[:, column].sum()
    rows = []
    for part in period.split(edges):
        start = rfc3339(int(edges[np.searchsorted(edges, part.since // 2 + part.until // 2, "right") - 1]))
        if (counts := found.by_block[part.blocks].sum(axis=0))[PACKETS]:
            share, error = round(float(counts[column] / (total or 1)), 6), relative_error(counts, column)
            rows.append(TopRow(start, *rates(found.totals(part)), share, error, None, {BY_HOUR: start}))
    return sorted(rows, key=lambda row: -row.share)


def _p95_bits_per_second(found: Breakdown) -> float | None:
    """Return the rate that a twentieth of the time exceeds, in steps of five minutes or of one longer block."""
    blocks, view = found.period.blocks, found.period.view
    if not len(blocks):
        return None
    sinces, ends, seconds = (column[blocks] for column in view.observed)
    step = np.maximum(np.array(view.widths)[view.heads["tier"][blocks]], PERCENTILE_STEP)
    steps = np.unique((ends - 1) // step * step, return_inverse=True)[1]
    seconds = np.bincount(
        steps, np.minimum(seconds, (ends - np.maximum(sinces, found.period.since)) / SECOND)
    )
    bits = 8 * np.bincount(steps, found.by_block[blocks, BYTES]) / seconds
    return significant(np.quantile(bits, 0.95, weights=seconds, method="inverted_cdf"))
