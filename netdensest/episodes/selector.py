"""What all selectors share. A selector says which packets belong to an episode, and counts them.

Each window's totals first join the quiet period. When the episode is seen to be active, the quiet period becomes
part of it, and waits for the next review, which decides anew which sources are responsible.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import ClassVar, NamedTuple

import numpy as np

from netdensest.describe.attribution import Attribution
from netdensest.describe.episode_headers import address_keys
from netdensest.detect.floods.keys import FloodKey
from netdensest.detect.header_buffer import HeaderSample
from netdensest.detect.recent import WindowStats
from netdensest.detect.scale import Exclusion
from netdensest.detect.source_table import SourceTable
from netdensest.episodes.constants import (
    END_AFTER_MISSED_SAMPLES,
    END_AFTER_QUIET_SECONDS,
    MAX_END_AFTER_QUIET_SECONDS,
    MAX_PEAK_ERROR,
    MAX_REVIEW_WINDOWS,
    MIN_REVIEW_WINDOWS,
    PEAK_SPAN_SECONDS,
    PRESENT_SECONDS,
    QUIET_SETTLING_WINDOWS,
    SPOOFED_SAMPLES_PER_SOURCE,
    UNREVIEWED_WINDOWS,
)
from netdensest.episodes.signatures import MAX_SIGNATURE_SOURCES, busiest
from netdensest.windows.counts import NO_SOURCES, SourceCounts
from netdensest.windows.prefixes import Grouping

MAX_CANDIDATES = 4 * MAX_SIGNATURE_SOURCES  # the sources that may belong to an episode, and are counted
MIN_CANDIDATES = 512  # however many watches share the memory
RATE_SECONDS = 1000  # rates are kept as whole packets per so many seconds


class SourceLookup(NamedTuple):
    """The source table, with the grouping that turns a sampled packet's address into its key."""

    table: SourceTable
    grouping: Grouping

    def keys(self, sample: np.ndarray) -> np.ndarray:
        return address_keys(sample, "source", self.grouping)


class Observation(NamedTuple):
    """One window as a selector sees it."""

    stats: WindowStats
    sample: HeaderSample
    new_sources: int  # that no later episode explains
    later: Sequence["TrafficSelector"]  # of the open episodes that began after its own
    taken: Sequence[FloodKey]  # whose packets belong to other episodes


@dataclass
class SourceTotals:
    """The packets that an episode's candidates sent in some windows, with the totals of those windows."""

    sources: SourceCounts
    returned: SourceCounts  # of the missing
    packets: int  # of the whole windows
    samples: int
    windows: int = 1
    seconds: float = 0.0  # kept for single windows only, as is the next
    packets_per_sample: float = 1.0  # that each observation behind `sources` stands for

    @classmethod
    def sum(cls, parts: Sequence["SourceTotals"]) -> "SourceTotals":
        return cls(
            SourceCounts.sum([part.sources for part in parts]),
            SourceCounts.sum([part.returned for part in parts]),
            sum(part.packets for part in parts),
            sum(part.samples for part in parts),
            sum(part.windows for part in parts),
        )


@dataclass
class PeakRate:
    """The highest packet rate over consecutive spans of a second, or longer ones where samples are too few."""

    highest: float = 0.0
    packets: float = 0.0  # of the span that is being gathered
    seconds: float = 0.0

    def add(self, packets: float, seconds: float, packets_per_sample: float) -> None:
        """Add a window. Sampling gives its count the variance `packets` * (`packets_per_sample` - 1)."""
        self.packets += packets
        self.seconds += seconds
        is_precise = packets_per_sample - 1 <= MAX_PEAK_ERROR**2 * self.packets
        if self.seconds >= PEAK_SPAN_SECONDS and (is_precise or self.packets <= 0):
            self.highest = max(self.highest, self.packets / self.seconds)
            self.packets = self.seconds = 0.0


@dataclass
class PresentRate:
    """The packet rate of the last few seconds."""

    packets: list[float] = field(default_factory=list)  # of each window, the latest last
    seconds: list[float] = field(default_factory=list)

    def add(self, packets: float, seconds: float) -> None:
        self.packets.append(packets)
        self.seconds.append(seconds)
        while sum(self.seconds[1:]) >= PRESENT_SECONDS:
            del self.packets[0], self.seconds[0]

    def absorb(self, other: "PresentRate") -> None:
        """Add other packets of the same windows."""
        for age, packets in enumerate(other.packets[::-1][: len(self.packets)], 1):
            self.packets[-age] += packets

    @property
    def packets_per_second(self) -> float:
        return max(sum(self.packets) / sum(self.seconds), 0.0) if self.seconds else 0.0


@dataclass(eq=False)
class TrafficSelector(ABC):
    """The time that an episode covers, and what has been counted in it."""

    max_review_windows: ClassVar[int] = MAX_REVIEW_WINDOWS

    began: float  # in seconds of traffic, as is `ended`
    ended: float  # the end of the last window in which it was active
    evidence: SourceTotals = field(default_factory=lambda: SourceTotals.sum([]))  # of the reviewed windows
    unlisted: int = 0  # candidates seen once, for which there was no room
    unreviewed: list[SourceTotals] = field(default_factory=list)
    quiet_period: list[SourceTotals] = field(default_factory=list)
    attribution: Attribution = field(default_factory=Attribution)
    peak_rate: PeakRate = field(default_factory=PeakRate)
    present_rate: PresentRate = field(default_factory=PresentRate)
    missing: SourceCounts = NO_SOURCES  # that went quiet, with their usual packets per RATE_SECONDS

    @abstractmethod
    def observe(self, window: Observation, lookup: SourceLookup) -> bool:
        """Count a window, and return whether the episode's traffic is in it."""

    @abstractmethod
    def explained_new_sources(self, count: int) -> int:
        """Return how many of the latest window's new sources the episode could have brought."""

    @abstractmethod
    def selects(self, sample: np.ndarray, lookup: SourceLookup) -> np.ndarray:
        """Return a mask of the sampled packets that may belong to the episode."""

    @abstractmethod
    def own_packets(self, selected: np.ndarray, usual: np.ndarray, lookup: SourceLookup) -> np.ndarray:
        """Return the selected packets less what normal traffic, of which `usual` is a sample, explains."""

    @abstractmethod
    def own_packets_in(self, totals: SourceTotals) -> float:
        """Return the packets that the episode has added to one window."""

    @abstractmethod
    def exclusion(self, until: int | None) -> Exclusion:
        """Return the sources that the source signals are to leave out."""

    @abstractmethod
    def _attribute(self, reviewed: Sequence[SourceTotals], table: SourceTable, *, is_over: bool) -> None:
        """Update `attribution`, now that these windows have joined the evidence."""

    @property
    @abstractmethod
    def has_new_sources(self) -> bool:
        """Whether the sources that are new from its start on are mostly its own."""

    @property
    @abstractmethod
    def claimed_keys(self) -> np.ndarray:
        """The ascending keys of the sources that belong to it, however long they have been known."""

    @property
    def candidates(self) -> SourceCounts:
        return self.evidence.sources

    @property
    def seconds(self) -> float:
        return self.ended - self.began

    @property
    def reviewed_seconds(self) -> float:
        return self.seconds - sum(totals.seconds for totals in self.unreviewed)

    @property
    def packets_per_sample(self) -> float:
        return self.evidence.packets / self.evidence.samples if self.evidence.samples else 1.0

    @property
    def gained_share(self) -> float:
        return min(self.attribution.packets / max(self.evidence.packets, 1), 1.0)

    @property
    def packets_per_second(self) -> float:
        """The mean rate of its packets above the baseline."""
        return float(self.attribution.packets / self.reviewed_seconds) if self.reviewed_seconds > 0 else 0.0

    @property
    def peak_packets_per_second(self) -> float:
        return max(self.peak_rate.highest, self.packets_per_second)

    @property
    def is_mostly_spoofed(self) -> bool:
        """Whether its sources hardly ever return."""
        samples = self.attribution.packets / self.packets_per_sample
        return self.has_new_sources and samples < SPOOFED_SAMPLES_PER_SOURCE * self.attribution.sources

    @property
    def end_after_seconds(self) -> float:
        """The quiet seconds that end it. They are more if it is so thin that such pauses come by chance."""
        samples = self.attribution.packets / self.packets_per_sample
        by_chance = END_AFTER_MISSED_SAMPLES * self.seconds / samples if samples else 0
        return max(END_AFTER_QUIET_SECONDS, min(by_chance, MAX_END_AFTER_QUIET_SECONDS))

    @property
    def _windows_after(self) -> list[SourceTotals]:
        """The windows since its end, once its sources have had time to stop."""
        return self.quiet_period[QUIET_SETTLING_WINDOWS:] if self.evidence.packets else []

    def _stopped_candidates(self, clearing_share: float) -> SourceCounts:
        """Leave out the bystanders: those that go on sending after the end, with this part of their share or more."""
        candidates = self.candidates
        if not self._windows_after:
            return candidates
        after = SourceTotals.sum(self._windows_after)
        shares = after.sources.counts_of(candidates.keys) / after.packets
        return candidates.take(shares <= candidates.counts * (clearing_share / self.evidence.packets))

    @property
    def is_due_for_review(self) -> bool:
        """Whether to attribute it anew. That is done often at first, when each window adds much."""
        waiting = len(self.unreviewed) - UNREVIEWED_WINDOWS
        if waiting >= min(max(self.evidence.windows / 4, MIN_REVIEW_WINDOWS), self.max_review_windows):
            return True
        return waiting > 0 and len(self.unreviewed[0].sources) * waiting > MAX_CANDIDATES

    def extend(self, now: float) -> None:
        """Record that it has lasted through the quiet period, until `now`."""
        self.ended = now
        self.unreviewed += self.quiet_period
        self.quiet_period = []

    def review(self, table: SourceTable, *, leave: int = 0, is_over: bool = False) -> None:
        """Attribute it anew. The last `leave` windows, in which another event may start, wait for the next review."""
        count = len(self.unreviewed) - leave
        reviewed, self.unreviewed = self.unreviewed[:count], self.unreviewed[count:]
        self.evidence = SourceTotals.sum([self.evidence, *reviewed])
        self.limit_candidates(MAX_CANDIDATES)
        self._attribute(reviewed, table, is_over=is_over)
        is_first = not self.present_rate.seconds
        for totals in reviewed:
            packets = self.own_packets_in(totals)
            self.peak_rate.add(packets, totals.seconds, totals.packets_per_sample)
            if is_first:
                self.present_rate.add(packets, totals.seconds)

    def limit_candidates(self, most: int) -> None:
        kept = busiest(self.candidates, most)
        self.unlisted += len(self.candidates) - len(kept)
        self.evidence.sources = kept


def rates(sources: SourceCounts, seconds: float) -> SourceCounts:
    """Convert the packets of so many seconds to packets per `RATE_SECONDS`."""
    return sources.with_counts(np.ceil(sources.counts * (RATE_SECONDS / seconds)).astype(np.int64))
