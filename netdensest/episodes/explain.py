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
LEAST_MISSED = 16  # samples that a source would have sent, for its absence to mean anything
PREFIXES = Grouping(24, 48)
NEWNESS_SAMPLES = 1000
CANDIDATES_AT_ONCE = 256


def rises(present: SourceCounts, packets: int, usual: SourceCounts, grouping: Grouping) -> list[SourceChange]:
    """`present` may be a part of the `packets` seen."""
    found = _changes(present, present.counts / packets, usual.shares_of(present.keys), grouping)
    return [SourceChange(*change) for change in found]


def falls(
    present: SourceCounts, samples: int, surge: float, usual: SourceCounts, grouping: Grouping
) -> list[SourceChange]:
    """A `surge` of the volume dilutes everyone's share, and that alone is no loss."""
    shares, expected = present.shares_of(usual.keys), usual.shares / max(surge, 1)
    has_fallen = (expected * samples >= LEAST_MISSED) & (expected >= CHANGE * shares)
    found = _changes(usual, usual.shares * has_fallen, shares, grouping)
    return [SourceChange(source, share, usual_share) for source, usual_share, share in found]


def by_prefix(sources: SourceCounts, grouping: Grouping) -> SourceCounts:
    return SourceCounts.of([prefix_grouping(grouping)(sources.as_batch())])


def prefix_grouping(grouping: Grouping) -> Grouping:
    return Grouping(
        min(PREFIXES.ipv4_length, grouping.ipv4_length), min(PREFIXES.ipv6_length, grouping.ipv6_length)
    )


def as_prefixes(changes: list[SourceChange]) -> list[PrefixChange]:
    return [PrefixChange(change.source, change.share, change.usual_share) for change in changes]


def new_source_share(present: SourceCounts, history: History, until: int) -> float:
    """The share of the packets whose sources are in no window up to that time, from a subsample."""
    unseen, earlier = Query(present).draw(NEWNESS_SAMPLES, np.random.default_rng(0)), history.all(until)
    for at in range(0, len(earlier), CANDIDATES_AT_ONCE):
        unseen = unseen[
            ~history.store.probabilities(earlier[at : at + CANDIDATES_AT_ONCE], unseen).any(axis=0)
        ]
    return len(unseen) / NEWNESS_SAMPLES


def _changes(
    sources: SourceCounts, high: np.ndarray, low: np.ndarray, grouping: Grouping
) -> Iterator[tuple[str, float, float]]:
    changes = (high - low) * (high >= CHANGE * low)
    for i in largest(changes, TOP):
        if changes[i] > LEAST_CHANGE * changes.max():
            yield grouping.name(sources.address(i)), round(float(high[i]), 6), round(float(low[i]), 6)
