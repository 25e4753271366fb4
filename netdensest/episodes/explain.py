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


def rises(present: SourceCounts, packets: int, usual: SourceCounts, grouping: Grouping) -> list[SourceChange]:
    """`present` may be a part of the `packets` seen."""
    found = _changes(present, present.counts / packets, usual.shares_of(present.keys), grouping)
    return [SourceChange(*change) for change in found]


def falls(
    missing: SourceCounts, shares: np.ndarray, usual_shares: np.ndarray, grouping: Grouping
) -> list[SourceChange]:
    found = _changes(missing, usual_shares, shares, grouping)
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
    return len(history.store.absent(earlier, unseen)) / NEWNESS_SAMPLES


def _changes(
    sources: SourceCounts, high: np.ndarray, low: np.ndarray, grouping: Grouping
) -> Iterator[tuple[str, float, float]]:
    changes = (high - low) * (high >= CHANGE * low)
    for i in largest(changes, TOP):
        if changes[i] > LEAST_CHANGE * changes.max():
            yield grouping.name(sources.address(i)), round(float(high[i]), 6), round(float(low[i]), 6)
