"""Who makes the difference: the sources and prefixes whose share rose or fell most."""

from collections.abc import Iterator

import numpy as np

from netdensest.history.history import History
from netdensest.history.query import Query
from netdensest.records import PrefixChange, SourceChange
from netdensest.windows.counts import SourceCounts, largest
from netdensest.windows.prefixes import Grouping

TOP = 10
CHANGE = 2.5  # a share must change by this factor to be named
LEAST_CHANGE = 0.01  # as a part of the largest change; smaller ones are the noise around it
PREFIXES = Grouping(24, 48)
NEWNESS_SAMPLES = 1000


Changes = tuple[list[SourceChange], list[PrefixChange]]


def rises(present: SourceCounts, packets: int, usual: SourceCounts, grouping: Grouping) -> Changes:
    """`present` is a part of the `packets` seen."""

    def at(level: Grouping) -> Iterator[tuple[str, float, float]]:
        sources = _regrouped(present, grouping, level)
        return _changes(
            sources,
            sources.counts / packets,
            _regrouped(usual, grouping, level).shares_of(sources.keys),
            level,
        )

    return [SourceChange(*c) for c in at(grouping)], [PrefixChange(*c) for c in at(_prefixes(grouping))]


def falls(
    missing: SourceCounts, usual_packets: float, present: SourceCounts, packets: int, grouping: Grouping
) -> Changes:
    """`missing` is a part of the `usual_packets`, and `present` what those sources have of the `packets` seen."""

    def at(level: Grouping) -> Iterator[tuple[str, float, float]]:
        sources = _regrouped(missing, grouping, level)
        shares = _regrouped(present, grouping, level).counts_of(sources.keys) / packets
        found = _changes(sources, np.minimum(sources.counts / usual_packets, 1), shares, level)
        return ((name, share, usual_share) for name, usual_share, share in found)

    return [SourceChange(*c) for c in at(grouping)], [PrefixChange(*c) for c in at(_prefixes(grouping))]


def _regrouped(sources: SourceCounts, old: Grouping, new: Grouping) -> SourceCounts:
    return sources if new == old else SourceCounts.of([new(sources.as_batch())])


def _prefixes(grouping: Grouping) -> Grouping:
    return Grouping(
        min(PREFIXES.ipv4_length, grouping.ipv4_length), min(PREFIXES.ipv6_length, grouping.ipv6_length)
    )


def new_source_share(present: SourceCounts, history: History, until: int) -> float:
    """The share of the packets whose sources are in no window up to that time, from a subsample."""
    unseen, earlier = Query(present).draw(NEWNESS_SAMPLES, np.random.default_rng(0)), history.all(until)
    return len(history.store.absent(earlier, unseen)) / NEWNESS_SAMPLES


def _changes(
    sources: SourceCounts, high: np.ndarray, low: np.ndarray, grouping: Grouping
) -> Iterator[tuple[str, float, float]]:
    changes = (high - low) * (high >= CHANGE * low)
    for i in largest(changes, TOP):
        if changes[i] > LEAST_CHANGE * changes.max():
            yield grouping.name(sources.address(i)), round(float(high[i]), 6), round(float(low[i]), 6)
