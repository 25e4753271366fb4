"""Silences, which keep the episodes of a target, a source or a watch from alerting anybody for a while."""

from collections.abc import Sequence
from ipaddress import ip_network
from typing import NamedTuple

import numpy as np
from msgspec import Struct

from netdensest.capture.headers import take_rows
from netdensest.capture.prefix_set import PrefixSet
from netdensest.describe.groups import is_in_prefixes
from netdensest.describe.targets import victims
from netdensest.errors import UsageError
from netdensest.history.archive.conversation_filter import ConversationFilter
from netdensest.history.archive.conversations import conversations_of
from netdensest.records import EpisodeRecord
from netdensest.settings.options import PREFIX, Option
from netdensest.settings.units import MINUTE, Duration
from netdensest.settings.watches import check_watch_name

MAX_WATCH_LAG = MINUTE  # by which one watch's time may be behind the time at which a silence began
MIN_COVERED_SHARE = 0.03  # of an episode's packets; if silences cover less, they make no difference
MIN_SILENCED_SHARE = 0.8  # that they must cover, if no victim stands out among the other packets
MIN_SELECTED_SHARE = 0.4  # of the selected packets and their answers together, that must be selected ones
MIN_UNCOVERED_SAMPLES = 12  # of a victim outside the silences, for it to be more than chance
MAX_REASON_CHARS = 500
DURATION = Option("for", Duration, False, None, "", "", "1s", "365d")


class Silence(Struct, frozen=True):
    """An operator's wish not to be told of some traffic. The names of the fields are part of the stored format."""

    id: int
    duration: int  # nanoseconds
    target: str | None = None
    source: str | None = None
    watch: str | None = None
    reason: str = ""
    since: int | None = None  # the traffic's time in nanoseconds; None until a run has read it

    @classmethod
    def parse(
        cls, duration: str, target: str | None, source: str | None, watch: str | None, reason: str
    ) -> "Silence":
        """Read a silence as a user typed it, or raise a UsageError. It has no number yet."""
        if len(reason) > MAX_REASON_CHARS:
            raise UsageError(f"--reason takes at most {MAX_REASON_CHARS} characters")
        if watch is not None:
            check_watch_name(watch)
        return cls(
            0,
            int(DURATION.read(duration, "--for")),
            None if target is None else str(PREFIX.read(target, "--target")),
            None if source is None else str(PREFIX.read(source, "--source")),
            watch,
            reason,
        )

    @property
    def until(self) -> int | None:
        return None if self.since is None else self.since + self.duration

    @property
    def selection(self) -> ConversationFilter:
        return ConversationFilter(
            source=(self.source,) if self.source else (), target=(self.target,) if self.target else ()
        )

    def is_active(self, time: int) -> bool:
        return self.since is None or self.since - MAX_WATCH_LAG <= time < self.since + self.duration


class OwnPackets(NamedTuple):
    """A sample of the packets that an episode's record describes."""

    rows: np.ndarray
    share: float = 1.0  # of the episode's packets; it is less if the others are muted
    is_muted: bool = False  # silences or expected patterns cover them


def covered_rows(sample: np.ndarray, selections: Sequence[ConversationFilter]) -> np.ndarray:
    """Return which rows are selected, or are answers to those. Answers are never far more than the selected."""
    rows = conversations_of(sample)
    forward = np.any([each.matches(rows) for each in selections], axis=0)
    backward = np.any([each.reversed().matches(rows) for each in selections], axis=0)
    either = forward | backward
    are_answers = sample["packets"] @ forward >= MIN_SELECTED_SHARE * sample["packets"] @ either
    return either if are_answers else forward


def uncovered_victims(sample: np.ndarray, selections: Sequence[ConversationFilter]) -> np.ndarray:
    """Return the rows that no selection covers, as far as they go to targets that stand out among those."""
    rest = take_rows(sample, ~covered_rows(sample, selections))
    least = MIN_UNCOVERED_SAMPLES / max(rest["samples"].sum(), 1)
    targets = PrefixSet([network for network, part in victims(rest) if part >= least] if len(rest) else [])
    return take_rows(rest, is_in_prefixes(rest, "target", targets))


def has_silenced_sources(record: EpisodeRecord, silences: Sequence[Silence]) -> bool:
    """Judge an episode that has no packets, such as a loss, by the sources that its record lists."""
    prefixes = [ip_network(silence.source) for silence in silences if silence.source and not silence.target]
    listed = [ip_network(each.source) for each in record.top_sources or record.lost_sources]
    covered = sum(any(map(source.overlaps, prefixes)) for source in listed)
    return bool(covered and covered >= MIN_SILENCED_SHARE * len(listed))
