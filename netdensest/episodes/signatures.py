"""The sources that mark an event, and how an event or a pattern is recognised by them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from netdensest.episodes.what.precedents import Precedents
from netdensest.kernels.ordered import places_in
from netdensest.records import PatternShare, Recurrence, Resemblance
from netdensest.settings.units import DAY, MINUTE, parse_time
from netdensest.windows.counts import SourceCounts

MOST_SOURCES = 100_000  # in a signature
MOST_REMEMBERED = 3_000_000  # sources, in the signatures of all unnamed episodes
LEAST_SIMILARITY = 0.4
AS_GOOD = 0.1  # within this of the best similarity, a name and then an earlier time is preferred
SAME_SOURCES, SAME_HOUR, RECURRING = 0.7, 75 * MINUTE, 2  # a similarity, a leeway, and earlier days
LISTED = 7
LEAST_PATTERN_SHARE = 0.01


@dataclass(frozen=True)
class Known:
    """A named pattern or a past episode."""

    sources: SourceCounts
    name: str | None
    episode: int | None
    time: str | None
    is_expected: bool = False

    @cached_property
    def began(self) -> int:
        return parse_time(self.time) if self.time else 0


def strongest(sources: SourceCounts, most: int = MOST_SOURCES) -> SourceCounts:
    """At most so many. A flood's sources all tie at one packet, and are all left out."""
    if len(sources) <= most:
        return sources
    return sources.take(sources.counts > np.partition(sources.counts, -most - 1)[-most - 1])


def similarity(present: SourceCounts, samples: float, past: SourceCounts) -> float:
    """The geometric mean of two shares: of the present packets that come from the past's sources, and
    of the past's packets whose sources are back, as far as so few samples could show it."""
    places = places_in(past.keys, present.keys)
    if samples <= 0 or not (places >= 0).any():
        return 0.0
    contained = present.shares[places >= 0].sum()
    visible = past.shares @ -np.expm1(-samples * past.shares)
    return float(np.sqrt(contained * min(1, past.shares[places[places >= 0]].sum() / visible)))


def explained_share(pattern: SourceCounts, window: SourceCounts, samples: int) -> float:
    """The share of the window's packets that come from the pattern's sources, each source counted only
    as far as its part in the pattern makes likely. A busy ordinary host in the pattern adds little."""
    places = places_in(window.keys, pattern.keys)
    seen, parts = window.shares[places[places >= 0]], pattern.shares[places >= 0]
    share = seen.sum()
    for _ in range(4):
        share = np.minimum(seen, 4 * share * parts + 2 / samples).sum()
    return float(share)


class Catalogue:
    """All that can be recognised, and the numbering of episodes. All watches share one."""

    def __init__(self) -> None:
        self.patterns: list[Known] = []
        self.episodes: list[Known] = []  # oldest first
        self.precedents = Precedents()
        self.next_number = 1

    def remember(self, episode: Known) -> None:
        self.episodes = [*(known for known in self.episodes if known.episode != episode.episode), episode]
        while sum(len(known.sources) + 1000 for known in self.episodes) > MOST_REMEMBERED:
            del self.episodes[0]

    def resemblance(self, present: SourceCounts, samples: float, episode: int) -> Resemblance | None:
        others = [known for known in self.patterns + self.episodes if known.episode != episode]
        scores = [similarity(present, samples, known.sources) for known in others]
        bar = max(LEAST_SIMILARITY, max(scores, default=0) - AS_GOOD)
        for known, score in zip(others, scores, strict=True):
            if score >= bar:
                return Resemblance(known.episode, known.name, known.time, round(score, 3))
        return None

    def expects(self, present: SourceCounts, samples: float, packets: float) -> bool:
        """Whether an episode of so many packets resembles an expected pattern, and is mostly that."""
        return any(
            similarity(present, samples, known.sources) >= LEAST_SIMILARITY
            and 2 * present.counts_of(known.sources.keys).sum() >= packets
            for known in self.patterns
            if known.is_expected
        )

    def recurrence(self, present: SourceCounts, samples: float, began: int) -> Recurrence | None:
        """The same sources at about this hour on earlier days. An hour's leeway allows for summer time."""
        days: dict[int, int] = {}
        for known in self.episodes:
            day, offset = divmod(began - known.began + DAY // 2, DAY)
            is_at_this_hour = day > 0 and abs(offset - DAY // 2) <= SAME_HOUR
            if (
                is_at_this_hour
                and known.episode
                and similarity(present, samples, known.sources) >= SAME_SOURCES
            ):
                days[day] = known.episode
        return Recurrence(len(days), sorted(days.values())[-LISTED:]) if len(days) >= RECURRING else None

    def shares(self, window: SourceCounts, samples: int) -> list[PatternShare]:
        if not self.patterns:
            return []
        shares = [
            (explained_share(known.sources, window, samples), known.name or "") for known in self.patterns
        ]
        return [
            PatternShare(name, round(share, 4))
            for share, name in sorted(shares, reverse=True)
            if share >= LEAST_PATTERN_SHARE
        ]
