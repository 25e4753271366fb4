"""Answers `compare` for two samples of traffic: their distance, their rates, and which keys gained and lost."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from netdensest.history.archive.summary import RESOLUTION, BlockSummary, source_name
from netdensest.history.archive.talkers import NO_TABLE, Dimension, key_name
from netdensest.query.period import rates, upper_bound
from netdensest.query.traffic import TrafficRef
from netdensest.windows.counts import SourceCounts, largest
from netdensest.windows.prefixes import Grouping

TOP_KEYS = 10  # listed as gaining, and as losing
# A summary's shares are turned into counts of this many packets, which loses no precision.
NOMINAL_PACKETS = 2**40
MIN_SHARE_CHANGE = 1e-6  # shares are reported to six decimals
CSV_COLUMNS = "change", "key", "a", "b", "a_packets_per_second", "b_packets_per_second"


class _Shares(NamedTuple):
    """The share of each key in A and in B, and a function that names the key at an index."""

    a: np.ndarray
    b: np.ndarray
    name: Callable[[int], str]


def compare(a: TrafficRef, b: TrafficRef, by: Dimension, grouping: Grouping) -> dict[str, Any]:
    """Returns the comparison as a JSON document. It is exact for sources that do not come from the archive."""
    is_estimate = bool(a.archived or b.archived) or by != "source"
    shares = _source_shares(a, b, grouping) if by == "source" else _table_shares(a, b, by)
    sides = {}
    for side, ref in ("a", a), ("b", b):
        packets, bits = rates(ref.totals) if ref.totals else (None, None)
        sides[f"{side}_packets_per_second"], sides[f"{side}_bits_per_second"] = packets, bits
        sides[f"{side}_unlisted_below_packets_per_second"] = packets and _unlisted_rate(ref, is_estimate)

    def change(i: int) -> dict[str, Any]:
        row: dict[str, Any] = dict.fromkeys((by, "key"), shares.name(i))
        for side, share in ("a", shares.a.item(i)), ("b", shares.b.item(i)):
            total = sides[f"{side}_packets_per_second"]
            row[side], row[f"{side}_packets_per_second"] = (
                round(share, 6),
                float(f"{share * total:.5g}") if total and share else None,
            )
        return row

    gains = shares.b - shares.a
    # The keys that were too small to be kept count as one, so the distance may be too low but not too high.
    distance = (np.abs(gains).sum() + abs(gains.sum())) / 2
    return {
        "a": a.label,
        "b": b.label,
        "by": by,
        "distance": round(min(float(distance), 1), 4 if is_estimate else 6),
        "exact": not is_estimate,
        **sides,
        "gained": [change(i) for i in largest(gains, TOP_KEYS) if gains[i] > MIN_SHARE_CHANGE],
        "lost": [change(i) for i in largest(-gains, TOP_KEYS) if -gains[i] > MIN_SHARE_CHANGE],
        "notes": [f"{side}: {note}" for side, ref in (("A", a), ("B", b)) for note in ref.notes],
    }


def _source_shares(a: TrafficRef, b: TrafficRef, grouping: Grouping) -> _Shares:
    first, second = a.sources, b.sources
    if is_estimate := bool(a.archived or b.archived):
        names = np.concatenate([a.summary.names, b.summary.names])
        first, second = (
            BlockSummary(s.keys, s.counts, names).sources(NOMINAL_PACKETS) for s in (a.summary, b.summary)
        )
    both = SourceCounts.sum([first, second])
    return _Shares(
        first.shares_of(both.keys),
        second.shares_of(both.keys),
        lambda i: source_name(both, i, grouping, names) if is_estimate else grouping.name(both.address(i)),
    )


def _table_shares(a: TrafficRef, b: TrafficRef, by: Dimension) -> _Shares:
    first, second = ((ref.table or NO_TABLE).rows for ref in (a, b))
    rows = np.concatenate([first, second])
    keys, places = np.unique(np.stack([rows["high"], rows["low"]], axis=1), axis=0, return_inverse=True)
    before, after = (
        np.bincount(own, part["packets"], len(keys)) / (ref.totals.packets if ref.totals else 1)
        for own, part, ref in zip(
            np.split(places.ravel(), [len(first)]), (first, second), (a, b), strict=True
        )
    )
    return _Shares(before, after, lambda i: key_name(by, *keys[i].tolist()))


def _unlisted_rate(ref: TrafficRef, is_estimate: bool) -> float:
    """Returns a rate that a key stays below if its share is given as 0."""
    assert ref.totals
    packets = ref.table.max_unlisted if ref.table else is_estimate * (ref.totals.packets // RESOLUTION)
    return upper_bound(packets, ref.totals.seconds)
