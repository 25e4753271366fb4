"""Selects an episode's packets by who sends them. It serves where no target and vector stand out."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from netdensest.capture.headers import NO_HEADERS, take_rows
from netdensest.describe.answers import without_refusals
from netdensest.describe.attribution import (
    Attribution,
    BackgroundArrivals,
    EpisodeSpan,
    attribute_crowd,
    attribute_to_gainers,
)
from netdensest.describe.episode_headers import is_among, without_background, without_stray_targets
from netdensest.detect.recent import WindowStats
from netdensest.detect.scale import Exclusion
from netdensest.detect.source_table import SourceTable
from netdensest.episodes.activity import Cusum, NewSourceActivity, SourceActivity
from netdensest.episodes.constants import (
    CLEARING_SHARE,
    CLEARING_SHARE_IN_CROWD,
    END_AFTER_QUIET_SECONDS,
    MIN_DISTURBING_LOST_SOURCES,
    MIN_SPOOFED_SHARE,
    SPOOFED_SAMPLES_PER_SOURCE,
)
from netdensest.episodes.selector import (
    RATE_SECONDS,
    Observation,
    SourceLookup,
    SourceTotals,
    TrafficSelector,
)
from netdensest.kernels.ordered import indices_in
from netdensest.windows.counts import NO_SOURCES, SourceCounts


@dataclass(eq=False)
class SourceSelector(TrafficSelector):
    """The sources that alarms have named, the new sources of a crowd, or the sources that have gone quiet."""

    alarmed: float = 0.0  # the onset of its latest alarm, in seconds of traffic
    allowed: SourceCounts = NO_SOURCES  # the baseline of each source that an alarm named, per RATE_SECONDS
    lost_sources: int = 0  # an estimate of all that went quiet, persistent or not
    follows_missing: bool = False  # it lasts for as long as the missing sources stay away
    background: BackgroundArrivals | None = None  # of a crowd, as is the next
    new_source_activity: NewSourceActivity | None = None
    activity: SourceActivity = field(default_factory=SourceActivity)
    absence: Cusum = field(default_factory=Cusum)

    @property
    def has_new_sources(self) -> bool:
        return self.new_source_activity is not None

    @property
    def claimed_keys(self) -> np.ndarray:
        return self.allowed.keys

    def observe(self, window: Observation, lookup: SourceLookup) -> bool:
        self._gather(window.stats, window.later)
        is_active = self._is_active_in(window.stats, window.new_sources)
        if is_active and self.new_source_activity:
            self.new_source_activity.add(window.new_sources, window.stats.seconds)
        return is_active

    def explained_new_sources(self, count: int) -> int:
        if self.new_source_activity:
            return self.new_source_activity.explained(count)
        # After a loss, the sources that changed their addresses meanwhile come back as new, most of them at once.
        return min(count, self.lost_sources // len(self.quiet_period)) if self.quiet_period else 0

    def exclusion(self, until: int | None) -> Exclusion:
        disturbs = self.has_new_sources or self.lost_sources >= MIN_DISTURBING_LOST_SOURCES
        return Exclusion(
            self.candidates.keys, self.attribution.followed.keys, self.missing.keys, disturbs, until
        )

    def selects(self, sample: np.ndarray, lookup: SourceLookup) -> np.ndarray:
        keys = lookup.keys(sample)
        is_selected = is_among(keys, self.allowed.keys) | is_among(keys, self.attribution.followed.keys)
        if self.has_new_sources:
            entries = lookup.table.entries_of(keys)
            is_selected |= (entries["since"] > self.began) | (entries["packets"] == 0)
        return is_selected

    def own_packets(self, selected: np.ndarray, usual: np.ndarray, lookup: SourceLookup) -> np.ndarray:
        selected = without_refusals(selected)
        attribution, keys = self.attribution, lookup.keys(selected)
        if not attribution.packets:
            return NO_HEADERS
        followed = attribution.followed
        is_own = is_among(keys, followed.keys)
        bystander_share = attribution.bystander_share if self.background else 0.0
        if attribution.packets - followed.packets > MIN_SPOOFED_SHARE * attribution.packets:
            once = SPOOFED_SAMPLES_PER_SOURCE * self.packets_per_sample
            is_own |= lookup.table.entries_of(keys)["packets"] < once
            others = self.candidates.without(followed.keys).counts
            seen_once = others[others < once].sum() + self.unlisted * self.packets_per_sample
            bystander_share = max(
                1 - attribution.packets / (followed.packets + seen_once + 1), bystander_share
            )
        usual = take_rows(usual, ~is_among(lookup.keys(usual), followed.keys))
        own = without_background(
            take_rows(selected, is_own) if is_own.any() else selected, bystander_share, usual
        )
        return without_stray_targets(own) if self.background else own

    def recount(
        self, windows: Sequence[WindowStats], later: Sequence[TrafficSelector], table: SourceTable
    ) -> int:
        """Count these windows anew, because the sources have changed. Return the index of the last active one."""
        self.quiet_period, self.attribution, self.activity = [], Attribution(), SourceActivity()
        for stats in windows:
            self._gather(stats, later)
        totals = self.quiet_period

        def review_until(last: int) -> None:
            self.evidence, self.unlisted, self.ended = SourceTotals.sum([]), 0, windows[last].now
            self.unreviewed, self.quiet_period = totals[: last + 1], totals[last + 1 :]
            self.review(table)

        review_until(len(windows) - 1)
        active = [
            index for index, stats in enumerate(windows) if self._is_active_in(stats, stats.new_sources)
        ]
        if active and active[-1] + 1 < len(windows):
            review_until(active[-1])
        return max(active, default=len(windows) - 1)

    def release(self, keys: np.ndarray) -> None:
        """Give up these sources, which a later episode has turned out to own."""
        for totals in (self.evidence, *self.unreviewed, *self.quiet_period):
            totals.sources = totals.sources.without(keys)

    def _gather(self, stats: WindowStats, later: Sequence[TrafficSelector]) -> None:
        """Add the window to the quiet period, less the sources of later episodes."""
        block = stats.block
        is_candidate = indices_in(self.allowed.keys, block.sources.keys) >= 0
        if self.has_new_sources:
            until = min((other.began for other in later if other.has_new_sources), default=np.inf)
            is_candidate |= (stats.since > self.began) & (stats.since <= until)
        sources = block.sources.take(is_candidate)
        for other in later:
            sources = sources.without(other.claimed_keys)
        returned = self.missing.with_counts(block.sources.counts_of(self.missing.keys))
        packets, samples = block.packets, block.samples
        totals = SourceTotals(sources, returned, packets, samples, 1, stats.seconds, packets / samples)
        self.quiet_period.append(totals)

    def _is_active_in(self, stats: WindowStats, new_sources: int) -> bool:
        sources, seconds, attribution = stats.block.sources, stats.seconds, self.attribution
        indices = indices_in(attribution.followed.keys, sources.keys)
        is_followed, is_active = indices >= 0, False
        if crowd := self.new_source_activity:
            if is_active := crowd.sees_new_sources(new_sources, seconds):
                crowd.active_at = max(crowd.active_at, stats.now)
            is_followed &= stats.since <= crowd.active_at  # those that come later are too often bystanders
        allowed = self.allowed.counts_of(sources.keys[is_followed]) * (seconds / RATE_SECONDS)
        samples = (sources.counts[is_followed] - allowed) * (stats.block.samples / sources.packets)
        weights = attribution.weights[indices[is_followed]]
        is_active |= self.activity.sees_packets(samples, weights, attribution.bystander_share)
        if self.follows_missing and len(self.missing) and self.evidence.packets:
            expected = -np.expm1(
                self.missing.counts * (-seconds / RATE_SECONDS / self.packets_per_sample)
            ).sum()
            returned = np.count_nonzero(sources.counts_of(self.missing.keys))
            is_active |= self.absence.is_active(float(expected / 2 - returned))
        return is_active

    def _attribute(self, reviewed: Sequence[SourceTotals], table: SourceTable, *, is_over: bool) -> None:
        clearing = CLEARING_SHARE_IN_CROWD if self.background else CLEARING_SHARE
        candidates = self._stopped_candidates(clearing) if is_over else self.candidates
        evidence = self.evidence
        if self.background:
            window_seconds = self.seconds / (evidence.windows + len(self.unreviewed))
            seconds_after = END_AFTER_QUIET_SECONDS if is_over and self._windows_after else 0
            span = EpisodeSpan(
                self.began, self.seconds, window_seconds, self.packets_per_sample, seconds_after
            )
            new = attribute_crowd(candidates, self.unlisted, self.allowed.keys, table, self.background, span)
            windows = evidence.windows * self.packets_per_sample
            self.activity.rescale(
                self.attribution.activity(candidates, windows), new.activity(candidates, windows)
            )
            self.attribution = new
        else:
            self.attribution = attribute_to_gainers(candidates)

    def own_packets_in(self, totals: SourceTotals) -> float:
        """The candidates that are not followed are all taken to be equally responsible."""
        followed = self.attribution.followed
        others = self.candidates.packets + self.unlisted * self.packets_per_sample - followed.packets
        responsible_share = min((self.attribution.packets - followed.packets) / max(others, 1), 1)
        certain = int(totals.sources.counts @ (indices_in(followed.keys, totals.sources.keys) >= 0))
        return float(certain + responsible_share * (totals.sources.packets - certain))
