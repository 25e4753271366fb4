"""Silences, which keep the episodes of a target, a source or a watch from alerting anybody for a while."""

from collections.abc import Sequence
from ipaddress import ip_network

import numpy as np
from msgspec import Struct

from netdensest.capture.prefix_set import PrefixSet
from netdensest.records import EpisodeRecord
from netdensest.settings.units import MINUTE

MAX_WATCH_LAG = MINUTE  # by which one watch's time may be behind the time at which a silence began
MIN_SILENCED_SHARE = 0.8  # of an episode's packets, that silences must select or that must answer those


class Silence(Struct, frozen=True):
    """An operator's wish not to be told of some traffic. The names of the fields are part of the stored format."""

    id: int
    duration: int  # nanoseconds
    target: str | None = None
    source: str | None = None
    watch: str | None = None
    reason: str = ""
    since: int | None = None  # the traffic's time in nanoseconds; None until a run has read it

    @property
    def until(self) -> int | None:
        return None if self.since is None else self.since + self.duration

    def is_active(self, time: int) -> bool:
        return self.since is None or self.since - MAX_WATCH_LAG <= time < self.since + self.duration


def is_silenced(record: EpisodeRecord, own: np.ndarray, silences: Sequence[Silence]) -> bool:
    """Whether these silences of its watch cover nearly all of an episode, of whose packets `own` is a sample.

    An attack that also hits something else is not silenced.
    """
    if any(not silence.target and not silence.source for silence in silences):
        return True
    if not silences or not len(own):
        return _has_silenced_sources(record, silences)
    sources, targets = (own["high"], own["low"]), (own["to_high"], own["to_low"])
    forward, backward = (
        np.any([_within(s.source, *first) & _within(s.target, *second) for s in silences], axis=0)
        for first, second in ((sources, targets), (targets, sources))
    )
    least = MIN_SILENCED_SHARE * own["packets"].sum()
    return bool(own["packets"] @ (forward | backward) >= least and 2 * own["packets"] @ forward >= least)


def _within(prefix: str | None, high: np.ndarray, low: np.ndarray) -> np.ndarray:
    if prefix is None:
        return np.ones(len(high), bool)
    return PrefixSet([ip_network(prefix)]).contains(high.copy(), low.copy())


def _has_silenced_sources(record: EpisodeRecord, silences: Sequence[Silence]) -> bool:
    """Judge an episode that has no packets, such as a loss, by the sources that its record lists."""
    prefixes = [ip_network(silence.source) for silence in silences if silence.source and not silence.target]
    listed = [ip_network(each.source) for each in record.top_sources or record.lost_sources]
    covered = sum(any(map(source.overlaps, prefixes)) for source in listed)
    return bool(covered and covered >= MIN_SILENCED_SHARE * len(listed))
