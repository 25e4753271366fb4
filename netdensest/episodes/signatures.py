"""Signatures: the sources of past episodes and named patterns, by which new traffic is recognised."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from netdensest.describe.groups import share
from netdensest.episodes.constants import (
    MIN_PATTERN_SHARE,
    MIN_RECURRENCE_DAYS,
    MIN_RECURRENCE_SIMILARITY,
    MIN_SIMILARITY,
    RECURRENCE_TOLERANCE_SECONDS,
    SIMILARITY_TOLERANCE,
)
from netdensest.episodes.incidents import IncidentIndex
from netdensest.episodes.same_traffic import has_sources
from netdensest.episodes.silences import Silence, covered_rows
from netdensest.history.archive.conversation_filter import MIN_NAMED_SHARE, NamedTraffic
from netdensest.history.archive.conversations import conversations_of
from netdensest.kernels.ordered import indices_in
from netdensest.records import PatternShare, Recurrence, Resemblance
from netdensest.settings.units import DAY, SECOND, parse_time
from netdensest.windows.counts import SourceCounts
from netdensest.windows.windower import Window

MAX_SIGNATURE_SOURCES = 100_000  # in a signature
MAX_REMEMBERED_SOURCES = 3_000_000  # sources, in the signatures of all unnamed episodes
MAX_LISTED_RECURRENCES = 7
SIGNATURE_OVERHEAD_SOURCES = 1000  # counted for each, which bounds the number of small signatures
MAX_SHARE_FACTOR = 4  # times its part in a pattern, up to which a source counts toward the pattern's share
SHARE_SLACK_SAMPLES = 2  # that a source may have beyond that by chance
SHARE_ITERATIONS = 4  # of the estimate of that share, each of which lowers the limits for the next


@dataclass(frozen=True)
class Signature:
    """The sources of a named pattern or of a past episode, with their packets."""

    sources: SourceCounts
    name: str | None
    episode: int | None
    time: str | None
    is_expected: bool = False

    @cached_property
    def began(self) -> int:
        return parse_time(self.time) if self.time else 0


def busiest(sources: SourceCounts, most: int = MAX_SIGNATURE_SOURCES) -> SourceCounts:
    """Return at most so many of the busiest sources. Those that tie at the cut are all left out."""
    if len(sources) <= most:
        return sources
    return sources.take(sources.counts > np.partition(sources.counts, -most - 1)[-most - 1])


def similarity(present: SourceCounts, samples: float, past: SourceCounts) -> float:
    """Return how alike two sets of sources are, from 0 to 1.

    It is the geometric mean of two shares: of the present packets that come from the past's sources, and of the
    past's packets whose sources are back, as far as so few samples could show it.
    """
    indices = indices_in(past.keys, present.keys)
    if samples <= 0 or not (indices >= 0).any():
        return 0.0
    contained = present.shares[indices >= 0].sum()
    visible = past.shares @ -np.expm1(-samples * past.shares)
    return float(np.sqrt(contained * min(1, past.shares[indices[indices >= 0]].sum() / visible)))


def explained_share(pattern: SourceCounts, window: SourceCounts, samples: int) -> float:
    """Return the share of the window's packets that come from the pattern's sources.

    Each source counts only as far as its part in the pattern makes likely, so a busy ordinary host adds little.
    """
    indices = indices_in(window.keys, pattern.keys)
    seen, parts = window.shares[indices[indices >= 0]], pattern.shares[indices >= 0]
    explained = seen.sum()
    for _ in range(SHARE_ITERATIONS):
        limits = MAX_SHARE_FACTOR * explained * parts + SHARE_SLACK_SAMPLES / samples
        explained = np.minimum(seen, limits).sum()
    return float(explained)


class SignatureIndex:
    """The patterns, past episodes and silences that an episode is compared with. All watches share one."""

    def __init__(self) -> None:
        self.patterns: list[Signature] = []
        self.selections: list[NamedTraffic] = []  # the patterns that select traffic, and have no sources
        self.episodes: list[Signature] = []  # oldest first
        self.incidents = IncidentIndex()
        self.silences: list[Silence] = []
        self.unseen_onsets: list[tuple[int, int]] = []  # of the losses that a stop of the input explains
        self.next_number = 1
        self.max_sources = MAX_REMEMBERED_SOURCES  # lower under a small limit on memory

    @property
    def is_expected(self) -> dict[str, bool]:
        """For the name of each pattern of either kind, whether it is expected."""
        return {each.name or "": each.is_expected for each in self.patterns} | {
            each.name: each.is_expected for each in self.selections
        }

    def selecting(self, own: np.ndarray) -> Resemblance | None:
        """Return the pattern that selects most of these headers, with the share that it selects."""
        shares = [
            (share(own, covered_rows(own, [each.selection])), each.name)
            for each in self.selections
            if len(own)
        ]
        best, name = max(shares, default=(0, ""))
        return Resemblance(None, name, None, round(best, 3)) if best >= MIN_NAMED_SHARE else None

    def is_unseen(self, time: int) -> bool:
        """Whether traffic that vanished at this time may go on, because a part of the input stopped about then."""
        return any(since <= time <= until for since, until in self.unseen_onsets)

    def remember(self, episode: Signature) -> None:
        """Keep an episode's signature in place of its earlier one, and drop the oldest if there are too many."""
        self.episodes = [*(known for known in self.episodes if known.episode != episode.episode), episode]
        size = sum(len(known.sources) + SIGNATURE_OVERHEAD_SOURCES for known in self.episodes)
        while size > min(self.max_sources, MAX_REMEMBERED_SOURCES) and len(self.episodes) > 1:
            size -= len(self.episodes.pop(0).sources) + SIGNATURE_OVERHEAD_SOURCES

    def resemblance(self, present: SourceCounts, samples: float, left_out: set[int]) -> Resemblance | None:
        """Return the pattern or past episode whose sources are most like these, if any is like them."""
        others = [known for known in self.patterns + self.episodes if known.episode not in left_out]
        scores = [similarity(present, samples, known.sources) for known in others]
        bar = max(MIN_SIMILARITY, max(scores, default=0) - SIMILARITY_TOLERANCE)
        for known, score in zip(others, scores, strict=True):
            if score >= bar:
                return Resemblance(known.episode, known.name, known.time, round(score, 3))
        return None

    def shares_sources(self, sources: SourceCounts, episode: int) -> bool:
        """Whether any of the sources is in this episode too."""
        return any(
            known.episode == episode and len(sources.among(known.sources.keys)) for known in self.episodes
        )

    def episode_of(self, sources: SourceCounts) -> int | None:
        """Return the number of the latest past episode whose sources send most of these packets."""
        for known in reversed(self.episodes):
            if has_sources(sources, known.sources):
                return known.episode
        return None

    def expects(self, present: SourceCounts, samples: float, packets: float) -> bool:
        """Whether an episode of so many packets resembles an expected pattern, and is mostly that."""
        return any(
            similarity(present, samples, known.sources) >= MIN_SIMILARITY
            and 2 * present.counts_of(known.sources.keys).sum() >= packets
            for known in self.patterns
            if known.is_expected
        )

    def recurrence(self, present: SourceCounts, samples: float, began: int) -> Recurrence | None:
        """Find the earlier days on which the same sources made an episode at about this hour."""
        days: dict[int, int] = {}
        for known in self.episodes:
            day, offset = divmod(began - known.began + DAY // 2, DAY)
            is_at_this_hour = day > 0 and abs(offset - DAY // 2) <= RECURRENCE_TOLERANCE_SECONDS * SECOND
            if (
                is_at_this_hour
                and known.episode
                and similarity(present, samples, known.sources) >= MIN_RECURRENCE_SIMILARITY
            ):
                days[day] = known.episode
        return (
            Recurrence(len(days), sorted(days.values())[-MAX_LISTED_RECURRENCES:])
            if len(days) >= MIN_RECURRENCE_DAYS
            else None
        )

    def shares(self, window: Window) -> list[PatternShare]:
        """Return the share of a window's packets that each pattern explains or selects."""
        if not self.patterns and not self.selections:
            return []
        shares = [
            (explained_share(known.sources, window.sources, window.samples), known.name or "")
            for known in self.patterns
        ]
        if self.selections and len(window.headers):
            rows = conversations_of(window.headers)
            shares += [
                (share(window.headers, each.selection.matches(rows)), each.name) for each in self.selections
            ]
        return [
            PatternShare(name, round(part, 4))
            for part, name in sorted(shares, reverse=True)
            if part >= MIN_PATTERN_SHARE
        ]
