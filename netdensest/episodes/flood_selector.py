"""Selects an episode's packets by target and vector. It counts them in the sampled headers."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import ClassVar

import numpy as np

from netdensest.capture.headers import take_rows
from netdensest.describe.attribution import Attribution, BackgroundArrivals, EpisodeSpan, attribute_crowd
from netdensest.describe.episode_headers import source_counts, without_background
from netdensest.detect.floods.keys import ANSWER, SELECTED, FloodKey, relations, selected_by, without_keys
from netdensest.detect.header_buffer import HeaderSample
from netdensest.detect.scale import Exclusion
from netdensest.detect.source_table import SourceTable
from netdensest.episodes.activity import Cusum
from netdensest.episodes.constants import (
    CLEARING_SHARE_IN_CROWD,
    EXPLAINED_NEW_SOURCE_FACTOR,
    FLOOD_RETURN_ROWS,
    FLOOD_RETURN_SECONDS,
    MAX_FLOOD_REVIEW_WINDOWS,
    MIN_FEW_SENDERS_SHARE,
    MIN_HEAVY_SENDER_SHARE,
    MIN_NEW_SOURCES_PER_WINDOW,
    MIN_RESPONDER_SHARE,
    NEW_SOURCE_DECAY,
    USUAL_SENDER_FACTOR,
)
from netdensest.episodes.selector import Observation, SourceLookup, SourceTotals, TrafficSelector
from netdensest.windows.counts import NO_SOURCES, SourceCounts


@dataclass(eq=False, kw_only=True)
class FloodSelector(TrafficSelector):
    """The packets of one or more keys, and their usual rate, which is frozen at the start."""

    max_review_windows: ClassVar[int] = MAX_FLOOD_REVIEW_WINDOWS

    keys: list[FloodKey]
    baseline: float  # packets a second
    margin: float  # above the baseline, at which it is still active
    background: BackgroundArrivals  # the new sources among the usual selected packets
    usual_senders: SourceCounts  # of those, with their packets a second
    has_usual_senders: bool  # the link's usual sources send it, so only the heavy ones are named
    activity: Cusum = field(default_factory=Cusum)
    responders: SourceCounts = NO_SOURCES  # that answer its packets
    selected_packets: float = 0.0  # in the reviewed windows
    new_sources: float = 0.0  # an estimate, for all its windows
    latest_new_sources: float = 0.0  # the most in one of the latest windows, decaying

    @property
    def has_new_sources(self) -> bool:
        return self.latest_new_sources >= MIN_NEW_SOURCES_PER_WINDOW

    @property
    def claimed_keys(self) -> np.ndarray:
        return self.candidates.keys

    def observe(self, window: Observation, lookup: SourceLookup) -> bool:
        sample = window.sample
        senders, responders = self.count(
            sample, window.stats.block.packets / window.stats.block.samples, window.taken, lookup
        )
        new_senders = self._estimate_new(senders, sample.now, lookup.table)
        new_sources = new_senders + self._estimate_new(responders, sample.now, lookup.table)
        self.new_sources += new_senders
        self.latest_new_sources = max(new_sources, NEW_SOURCE_DECAY * self.latest_new_sources)

        surplus = senders.packets - (self.baseline + self.margin) * sample.seconds
        return self.activity.is_active(
            surplus, max(FLOOD_RETURN_ROWS * _packets_per_row(sample), FLOOD_RETURN_SECONDS * self.margin)
        )

    def count(
        self, sample: HeaderSample, packets_per_sample: float, taken: Sequence[FloodKey], lookup: SourceLookup
    ) -> tuple[SourceCounts, SourceCounts]:
        """Add a window to the quiet period, less the packets of the keys that other episodes have `taken`.

        Return the sources of its packets, and those of the answers to them.
        """
        headers = without_keys(sample.headers, taken)
        found = relations(headers, self.keys)
        senders = source_counts(take_rows(headers, found == SELECTED), lookup.grouping)
        if len(responders := source_counts(take_rows(headers, found == ANSWER), lookup.grouping)):
            both = SourceCounts.sum([self.responders, responders])
            self.responders = both.take(both.counts >= MIN_RESPONDER_SHARE * both.packets)
        samples = max(round(sample.packets / packets_per_sample), 1)
        self.quiet_period.append(
            SourceTotals(
                senders, NO_SOURCES, sample.packets, samples, 1, sample.seconds, _packets_per_row(sample)
            )
        )
        return senders, responders

    def _estimate_new(self, sources: SourceCounts, now: float, table: SourceTable) -> float:
        """Estimate the new sources of a window from the sampled ones.

        A source whose rows stand for ten times the packets that it has sent stands for ten sources.
        """
        if not len(sources):
            return 0.0
        entries = table.entries_of(sources.keys)
        is_new = (entries["since"] == now) | (entries["packets"] == 0)
        return float(
            (sources.counts[is_new] / np.maximum(entries["packets"][is_new], self.packets_per_sample)).sum()
        )

    def absorb(self, other: "FloodSelector", table: SourceTable) -> None:
        """Select the packets of a flood that has just been found too, and add what has been counted of those."""
        self.keys += other.keys
        self.baseline += other.baseline
        self.margin = max(min(self.margin, other.margin), self.baseline)
        self.usual_senders = SourceCounts.sum([self.usual_senders, other.usual_senders])
        self.evidence.sources = SourceCounts.sum([self.candidates, other.candidates])
        earlier_seconds = self.reviewed_seconds - other.seconds
        self.selected_packets += other.selected_packets + other.baseline * earlier_seconds
        self.new_sources += other.new_sources
        self.present_rate.absorb(other.present_rate)
        self._attribute([], table, is_over=False)

    def own_packets_in(self, totals: SourceTotals) -> float:
        return totals.sources.packets - self.baseline * totals.seconds

    def explained_new_sources(self, count: int) -> int:
        return min(count, round(EXPLAINED_NEW_SOURCE_FACTOR * self.latest_new_sources))

    def exclusion(self, until: int | None) -> Exclusion:
        involved, responsible = self.candidates, self.attribution.followed
        if len(self.responders):
            involved, responsible = (
                SourceCounts.sum([each, self.responders]) for each in (involved, responsible)
            )
        return Exclusion(involved.keys, responsible.keys, involved.keys, self.has_new_sources, until)

    def selects(self, sample: np.ndarray, lookup: SourceLookup) -> np.ndarray:
        return selected_by(sample, self.keys)

    def own_packets(self, selected: np.ndarray, usual: np.ndarray, lookup: SourceLookup) -> np.ndarray:
        usual = take_rows(usual, self.selects(usual, lookup))
        return without_background(selected, self._baseline_share, usual)

    @property
    def _baseline_share(self) -> float:
        return min(self.baseline * self.reviewed_seconds / max(self.selected_packets, 1), 1.0)

    def _attribute(self, reviewed: Sequence[SourceTotals], table: SourceTable, *, is_over: bool) -> None:
        """Hold responsible the few that send much more than before, and the new sources that are no bystanders."""
        for totals in reviewed:
            self.selected_packets += totals.sources.packets
        senders, own_share = self.candidates, 1 - self._baseline_share
        allowed = USUAL_SENDER_FACTOR * self.usual_senders.counts_of(senders.keys) * self.reviewed_seconds
        excess = senders.counts - allowed
        heavy = senders.take(excess >= MIN_HEAVY_SENDER_SHARE * self.selected_packets)
        others = senders.without(heavy.keys)
        stopped = self._stopped_candidates(CLEARING_SHARE_IN_CROWD).without(heavy.keys) if is_over else others
        counted = table.entries_of(stopped.keys)["packets"]
        exact = np.maximum(counted, self.packets_per_sample).astype(np.int64)
        window_seconds = self.reviewed_seconds / max(self.evidence.windows, 1)
        span = EpisodeSpan(self.began, self.seconds, window_seconds, self.packets_per_sample, 0)
        crowd = attribute_crowd(stopped.with_counts(exact), 0, NO_SOURCES.keys, table, self.background, span)
        packets = own_share * self.selected_packets
        is_from_few = heavy.packets >= MIN_FEW_SENDERS_SHARE * packets
        light = 0 if is_from_few else own_share * max(len(others) + self.unlisted, self.new_sources)
        self.attribution = replace(
            Attribution() if is_from_few or self.has_usual_senders else crowd,
            sources=len(heavy) + light,
            packets=packets,
        )
        self.attribution.followed = SourceCounts.sum([heavy, self.attribution.followed])
        self.attribution.named = SourceCounts.sum([heavy, self.attribution.named])


def _packets_per_row(sample: HeaderSample) -> float:
    return float(sample.packets / max(sample.headers["samples"].sum(), 1))
