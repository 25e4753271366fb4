"""Describes an episode's sources: those whose share rose or fell most, how many are new, and which may be listed."""

from collections.abc import Iterator, Sequence

import numpy as np

from netdensest.capture.prefix_set import prefix_set
from netdensest.describe.episode_headers import address_keys
from netdensest.describe.groups import is_in_prefixes
from netdensest.history.history import History
from netdensest.history.query import Query
from netdensest.records import Direction, PrefixChange, SourceChange
from netdensest.settings.addresses import Prefix
from netdensest.windows.counts import SourceCounts, largest
from netdensest.windows.prefixes import Grouping

TOP = 10  # sources or prefixes in a list
MIN_CHANGE_FACTOR = 2.5  # a share must change by this factor to be named
MIN_CHANGE_SHARE = 0.01  # as a part of the largest change; smaller ones are the noise around it
PREFIXES = Grouping(24, 48)
NEWNESS_SAMPLES = 1000  # packets that are drawn to estimate the share of new sources
# Where those draws start, in [0, 1). Any value would do, but another would change the records.
FIRST_DRAW = 0.6369616873214543

Changes = tuple[list[SourceChange], list[PrefixChange]]


def gained_sources(
    present: SourceCounts, packets: int, usual: SourceCounts, grouping: Grouping, usual_weight: float
) -> Changes:
    """Return the sources and prefixes that gained most. `present` is a part of the `packets` seen.

    A usual share counts `usual_weight` times against a source. With the ratio of the link's rates, this compares each
    source's rates, so one that sent most of the link before can still gain.
    """

    def at(level: Grouping) -> Iterator[tuple[str, float, float]]:
        sources = _regrouped(present, grouping, level)
        return _changes(
            sources,
            sources.counts / packets,
            _regrouped(usual, grouping, level).shares_of(sources.keys),
            level,
            usual_weight,
        )

    return [SourceChange(*c) for c in at(grouping)], [PrefixChange(*c) for c in at(_prefixes(grouping))]


def lost_sources(
    missing: SourceCounts, usual_packets: float, present: SourceCounts, packets: int, grouping: Grouping
) -> Changes:
    """Return the sources and prefixes whose share fell most.

    `missing` is a part of the `usual_packets`, and `present` is what those sources have of the `packets` seen.
    """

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
    """Return the share of the packets whose sources are in no window up to that time, from a subsample."""
    unseen, earlier = Query(present).draw(NEWNESS_SAMPLES, FIRST_DRAW), history.all(until)
    return len(history.store.absent(earlier, unseen)) / NEWNESS_SAMPLES


def _changes(
    sources: SourceCounts, high: np.ndarray, low: np.ndarray, grouping: Grouping, low_weight: float = 1
) -> Iterator[tuple[str, float, float]]:
    changes = (high - low_weight * low) * (high >= MIN_CHANGE_FACTOR * low_weight * low)
    for i in largest(changes, TOP):
        if changes[i] > MIN_CHANGE_SHARE * changes.max():
            yield grouping.name(sources.address(i)), round(float(high[i]), 6), round(float(low[i]), 6)


def direction(own: np.ndarray, own_networks: Sequence[Prefix]) -> Direction | None:
    """Return whether most of the packets enter or leave the operator's networks, or None if that is not known."""
    if not own_networks or not len(own):
        return None
    inside = prefix_set(tuple(own_networks))
    is_from, is_to = (is_in_prefixes(own, end, inside) for end in ("source", "target"))
    half = own["packets"].sum() / 2
    if own["packets"] @ (is_to & ~is_from) > half:
        return "in"
    return "out" if own["packets"] @ (is_from & ~is_to) > half else None


def outside(sources: SourceCounts, networks: Sequence[Prefix]) -> SourceCounts:
    """Return the sources that lie in none of the networks."""
    batch = sources.as_batch()
    return sources.take(~prefix_set(tuple(networks)).contains(batch.high, batch.low))


def without_receivers(sources: SourceCounts, own: np.ndarray, grouping: Grouping) -> SourceCounts:
    """Leave out the sources that receive more of the episode's bytes than they send: they only answer."""
    octets = own["packets"] * np.maximum(own["size"], 1)
    senders, receivers = (address_keys(own, end, grouping) for end in ("source", "target"))
    hosts, which = np.unique(np.append(senders, receivers), return_inverse=True)
    return sources.without(hosts[np.bincount(which, np.append(octets, -octets)) < 0])
