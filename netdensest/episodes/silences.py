"""Silences, which keep the episodes of a target, a source or a watch from alerting anybody for a while."""

from collections.abc import Sequence
from ipaddress import ip_network
from typing import NamedTuple

import numpy as np
from msgspec import Struct

from netdensest.capture.headers import take_rows
from netdensest.capture.prefix_set import PrefixSet
from netdensest.describe.targets import victims
from netdensest.records import EpisodeRecord
from netdensest.settings.units import MINUTE

MAX_WATCH_LAG = MINUTE  # by which one watch's time may be behind the time at which a silence began
MIN_COVERED_SHARE = 0.03  # of an episode's packets; if silences cover less, they make no difference
MIN_SILENCED_SHARE = 0.8  # that they must cover, if no victim stands out among the other packets
MIN_UNCOVERED_SAMPLES = 12  # of a victim outside the silences, for it to be more than chance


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


class OwnPackets(NamedTuple):
    """A sample of the packets that an episode's record describes."""

    rows: np.ndarray
    share: float = 1.0  # of the episode's packets; it is less if silences cover the others
    is_silenced: bool = False


def covered_rows(sample: np.ndarray, silences: Sequence[Silence]) -> np.ndarray:
    """Return which rows the silences select, or are answers to those. Answers are never far more than the selected."""
    sources, targets = (sample["high"], sample["low"]), (sample["to_high"], sample["to_low"])
    forward, backward = (
        np.any([_within(s.source, *first) & _within(s.target, *second) for s in silences], axis=0)
        for first, second in ((sources, targets), (targets, sources))
    )
    are_answers = 2 * sample["packets"] @ forward >= MIN_SILENCED_SHARE * sample["packets"] @ (
        forward | backward
    )
    return forward | backward if are_answers else forward


def uncovered_victims(sample: np.ndarray, silences: Sequence[Silence]) -> np.ndarray:
    """Return the rows that no silence covers, as far as they go to targets that stand out among those."""
    rest = take_rows(sample, ~covered_rows(sample, silences))
    least = MIN_UNCOVERED_SAMPLES / max(rest["samples"].sum(), 1)
    targets = PrefixSet([network for network, part in victims(rest) if part >= least] if len(rest) else [])
    return take_rows(rest, targets.contains(rest["to_high"].copy(), rest["to_low"].copy()))


def _within(prefix: str | None, high: np.ndarray, low: np.ndarray) -> np.ndarray:
    if prefix is None:
        return np.ones(len(high), bool)
    return PrefixSet([ip_network(prefix)]).contains(high.copy(), low.copy())


def has_silenced_sources(record: EpisodeRecord, silences: Sequence[Silence]) -> bool:
    """Judge an episode that has no packets, such as a loss, by the sources that its record lists."""
    prefixes = [ip_network(silence.source) for silence in silences if silence.source and not silence.target]
    listed = [ip_network(each.source) for each in record.top_sources or record.lost_sources]
    covered = sum(any(map(source.overlaps, prefixes)) for source in listed)
    return bool(covered and covered >= MIN_SILENCED_SHARE * len(listed))
