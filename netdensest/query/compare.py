"""Answers `compare` for two samples of traffic: their distance, their rates, and which keys gained and lost."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from netdensest.history.archive.summary import RESOLUTION, BlockSummary, source_name
from netdensest.query.breakdown import breakdown
from netdensest.query.dimensions import SOURCE, joined_label
from netdensest.query.memory import Memory
from netdensest.query.period import Period, rates, significant, upper_bound
from netdensest.query.sums import BYTES, COLUMN_OF, PACKETS, VARIANCE, Sums
from netdensest.query.traffic import BY_SOURCES, Aspect, TrafficRef
from netdensest.windows.counts import SourceCounts, largest
from netdensest.windows.prefixes import Grouping

TOP_KEYS = 10  # listed as gaining, and as losing
# A summary's shares are turned into counts of this many packets, which loses no precision.
NOMINAL_PACKETS = 2**40
MIN_SHARE_CHANGE = 1e-6  # shares are reported to six decimals
UNITS = {PACKETS: "packets", BYTES: "bits"}
CSV_COLUMNS = (
    "change", "key", "a", "b", "a_packets_per_second", "b_packets_per_second", "a_bits_per_second",
    "b_bits_per_second", "name",
)  # fmt: skip


class _Shares(NamedTuple):
    """The shares of each key in A and in B, as a line for the packets and one for the bytes."""

    a: np.ndarray
    b: np.ndarray
    # This gives a key's labels, and the name of its pattern.
    describe: Callable[[int], tuple[dict[str, str], str | None]]


def compare(
    memory: Memory, a: TrafficRef, b: TrafficRef, by: str, aspect: Aspect, grouping: Grouping
) -> dict[str, Any]:
    """Returns the comparison as a JSON document. It is exact for sources that do not come from the archive."""
    is_estimate, column = bool(a.estimated or b.estimated), COLUMN_OF[aspect.order]
    shares = (
        _source_shares(memory, a, b, grouping) if aspect.is_by_sources else _sum_shares(memory, a, b, column)
    )
    sides: dict[str, float | None] = {}
    for side, ref in ("a", a), ("b", b):
        means = rates(ref.totals) if ref.totals else (None, None)
        for (each, unit), rate in zip(UNITS.items(), means, strict=True):
            unlisted = rate and _unlisted_rate(ref, each, is_estimate)
            sides[f"{side}_{unit}_per_second"] = rate
            sides[f"{side}_unlisted_below_{unit}_per_second"] = unlisted

    def change(i: int) -> dict[str, Any]:
        labels, name = shares.describe(i)
        row: dict[str, Any] = labels | dict.fromkeys((by, "key"), joined_label(labels)) | {"name": name}
        for side, own in ("a", shares.a), ("b", shares.b):
            row[side] = round(own.item(column, i), 6)
            for each, unit in UNITS.items():
                rate = own.item(each, i) * (sides[f"{side}_{unit}_per_second"] or 0)
                row[f"{side}_{unit}_per_second"] = significant(rate) or None
        return row

    gains = shares.b[column] - shares.a[column]
    distance = a.summary.distance(b.summary) if is_estimate else np.abs(gains).sum() / 2
    if aspect.selection and a.totals and b.totals:  # a selection's shares do not show whether it grew
        first, second = (sides[f"{side}_{aspect.order}_per_second"] or 0 for side in "ab")
        gains = (shares.b[column] * second - shares.a[column] * first) / (max(first, second) or 1)
        distance = distance if bool(first) == bool(second) else 1
    return {
        "a": a.label,
        "b": b.label,
        "by": by,
        "order": aspect.order,
        "selection": aspect.selection,
        "distance": round(min(float(distance), 1), 4 if is_estimate else 6),
        "exact": not is_estimate,
        **sides,
        "gained": [change(i) for i in largest(gains, TOP_KEYS) if gains[i] > MIN_SHARE_CHANGE],
        "lost": [change(i) for i in largest(-gains, TOP_KEYS) if -gains[i] > MIN_SHARE_CHANGE],
        "notes": [f"{side}: {note}" for side, ref in (("A", a), ("B", b)) for note in ref.notes],
    }


def _source_shares(memory: Memory, a: TrafficRef, b: TrafficRef, grouping: Grouping) -> _Shares:
    first, second = a.sources, b.sources
    if is_estimate := bool(a.estimated or b.estimated):
        names = np.concatenate([a.summary.names, b.summary.names])
        first, second = (
            BlockSummary(s.keys, s.counts, names).sources(NOMINAL_PACKETS) for s in (a.summary, b.summary)
        )
    both = SourceCounts.sum([first, second])
    patterns = _source_patterns(memory, a) | _source_patterns(memory, b)

    def describe(i: int) -> tuple[dict[str, str], str | None]:
        label = source_name(both, i, grouping, names) if is_estimate else grouping.name(both.address(i))
        return {SOURCE.name: label}, patterns.get(label)

    before, after = (np.array([each.shares_of(both.keys), np.zeros(len(both))]) for each in (first, second))
    return _Shares(before, after, describe)


def _source_patterns(memory: Memory, ref: TrafficRef) -> dict[str, str | None]:
    """Returns the pattern's name for each source of stored traffic that has one."""
    if not ref.is_whole_link or len(memory.names) == 1:
        return {}
    sums = breakdown(memory, Period.of(memory.view, ref.since, ref.until), *BY_SOURCES).sums
    return {
        sums.labels(memory, row)[SOURCE.name]: sums.name(memory, row) for row in sums.keys[-1].nonzero()[0]
    }


def _sum_shares(memory: Memory, a: TrafficRef, b: TrafficRef, column: int) -> _Shares:
    assert a.sums is not None and b.sums is not None
    both = Sums.added(a.sums.by, [a.sums, b.sums], len(a.sums) + len(b.sums)).named(memory, column)
    order = (hashes := both.hashes()).argsort()

    def shares_of(ref: TrafficRef, sums: Sums) -> np.ndarray:
        assert ref.totals
        shares = np.zeros((VARIANCE, len(both)))
        totals = ref.totals.packets or 1, ref.totals.bytes or 1
        shares[:, order[hashes[order].searchsorted(sums.hashes())]] = (sums.counts[:, :VARIANCE] / totals).T
        return shares

    return _Shares(
        shares_of(a, a.sums), shares_of(b, b.sums), lambda i: (both.labels(memory, i), both.name(memory, i))
    )


def _unlisted_rate(ref: TrafficRef, column: int, is_estimate: bool) -> float | None:
    """Returns the packets or the bits a second that a key stays below if its share is given as 0."""
    assert ref.totals
    if ref.sums is not None:
        most = (ref.sums.unsampled + ref.sums.dropped)[column]
    else:
        most = is_estimate * (ref.totals.packets // RESOLUTION) if column == PACKETS else np.inf
    if column == PACKETS:
        return upper_bound(most, ref.totals.seconds)
    return upper_bound(8 * most, ref.totals.seconds) if 0 < most < np.inf else None
