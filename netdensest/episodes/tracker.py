"""The life cycle of episodes, which is the same for every kind.

state   event                                             next state   record
none    an alarm that no open episode accounts for        open         episode_start
open    its selector counts more than its baseline        open         episode_update, if that matters
open    a flood alarm about the same packets              open         likewise; the flood's selector takes over
open    its selector has been quiet for 10 s              closed       episode_end, calm
open    an attack beside expected traffic has stopped     closed       episode_end, calm
open    accept_after has passed, or a user accepts it     none         episode_end, accepted
open    it is not seen after a restart, or input stops    closed       episode_end, interrupted
closed  no block that holds it can be judged any more     none
"""

import math
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from netdensest.capture.headers import take_rows
from netdensest.describe.sources import new_source_share
from netdensest.detect.constants import SCALE_TICKS
from netdensest.detect.detector import Alarm, FloodAlarms, SilenceAlarm
from netdensest.detect.floods.detector import FloodAlarm, Span
from netdensest.detect.floods.keys import FROM_HOST, FloodKey
from netdensest.detect.link import LinkModel
from netdensest.detect.recent import WindowStats
from netdensest.detect.scale import Exclusion
from netdensest.episodes.acceptance import Acceptances
from netdensest.episodes.constants import AUTOMATIC_ACCEPTANCE_SECONDS, RETAINED_COARSE_BLOCKS
from netdensest.episodes.episode import Episode
from netdensest.episodes.flood_onset import flood_episode
from netdensest.episodes.followed import FollowedEpisodes
from netdensest.episodes.grading import beyond_silences, current_verdict
from netdensest.episodes.record_builder import EpisodeSnapshot, RecordBuilder, with_latest_rates
from netdensest.episodes.review import compare_with_past, learn_from_ended, review
from netdensest.episodes.same_traffic import has_targets, is_related
from netdensest.episodes.selector import Observation, TrafficSelector
from netdensest.episodes.silences import OwnPackets, covered_rows
from netdensest.episodes.source_onset import episode_for, silence_episode
from netdensest.history.archive.block_archive import BlockArchive
from netdensest.history.archive.conversation_filter import ConversationFilter
from netdensest.history.archive.conversation_format import HarmlessTraffic
from netdensest.history.history import History
from netdensest.records import Reason
from netdensest.settings.units import SECOND, AcceptAfter
from netdensest.windows.input_sample import InputSample


@dataclass
class TrackerState:
    """All that a tracker keeps across a restart."""

    episodes: list[Episode] = field(default_factory=list)
    acceptances: Acceptances = field(default_factory=Acceptances)
    next_number: int = 1


class Tracker:
    """Turns one watch's alarms into episodes, and makes their records. It is the detector's `ReportedTraffic`."""

    def __init__(
        self,
        link: LinkModel,
        history: History,
        archive: BlockArchive,
        records: RecordBuilder,
        *,
        is_live: bool,
    ) -> None:
        self.episodes = FollowedEpisodes(link, records.grouping)
        self.next_number = 1
        self._link, self._history, self._archive, self._records = link, history, archive, records
        self._is_live = is_live
        self._input_sample: InputSample | None = None  # that came with the latest window
        self._acceptances = Acceptances()
        self._snapshots: list[EpisodeSnapshot] = []
        self._harmless: list[HarmlessTraffic] = []
        self._muted: list[ConversationFilter] | None = None  # as it was at the last step

    def snapshot(self) -> TrackerState:
        return TrackerState(self.episodes.all, self._acceptances, self.next_number)

    def restore(self, saved: TrackerState) -> None:
        self.episodes.all, self._acceptances = saved.episodes, saved.acceptances
        self.next_number = saved.next_number

    # What the pipeline calls

    def begin(self, tick: int, time: int, input_sample: InputSample | None = None) -> None:
        """Date the following records. If what is muted has changed, the open episodes' records follow."""
        self._records.tick, self._records.time, self._input_sample = tick, time, input_sample
        if self._muted != (muted := self._records.muted):
            was_any_muted, self._muted = bool(self._muted), muted
            for episode in self.episodes.open:
                if muted or (episode.record and (episode.record.silenced or was_any_muted)):
                    self._report(episode)

    def take(self, alarm: Alarm) -> None:
        """Open an episode for an alarm, or add the alarm to the episode that it is about."""
        if isinstance(alarm, FloodAlarms):
            self._take_floods(*alarm)
        elif isinstance(alarm, SilenceAlarm):
            # A link that had only an attack's traffic has lost nothing.
            if not any(e.is_silence or (e.flood_keys and not len(e.usual)) for e in self.episodes.open):
                self._report(silence_episode(*alarm))
        elif episode := episode_for(alarm, self.episodes.all, self._link.recent, self._link.signals):
            self._report(episode)

    def wait(self, until: int) -> None:
        """Note that a live link has sent nothing up to this time, which extends the losses."""
        clock = self._link.clock
        for episode in self.episodes.open:
            if episode.kind == "loss" and clock.is_silent:
                episode.note_activity(clock.now, until, is_live=self._is_live)
        self.pass_time(clock.now)

    def accept(self, number: int) -> None:
        """Take the traffic of an open or past episode as normal from now on."""
        for episode in self.episodes.open:
            if episode.record and episode.record.episode == number:
                self._end(episode, "accepted")
        self._acceptances.accept(number, math.inf)

    def reset(self) -> None:
        """End the open episodes and forget the others, because what is normal is learned afresh."""
        for episode in self.episodes.open:
            self._end(episode, "reset")
        self.restore(TrackerState(next_number=self.next_number))

    def retire(self) -> None:
        """End the open episodes, because their watch is gone."""
        self.begin(self._records.tick, self._records.time)
        for episode in self.episodes.open:
            described = self._described(episode, self.episodes.own_packets(episode))
            self._snapshots.append(self._records.end(episode, described, "interrupted"))
            self.close(episode)

    def close(self, episode: Episode) -> None:
        """Stop following an episode whose end is on record."""
        episode.closed_at, episode.selector.quiet_period, episode.headers = self._records.time, [], None
        if not self.is_open:
            self._history.unpin()

    def pop_snapshots(self) -> list[EpisodeSnapshot]:
        """Return what has become of episodes since the last call."""
        snapshots, self._snapshots = self._snapshots, []
        return snapshots

    def pop_harmless(self) -> list[HarmlessTraffic]:
        """Return the flood alarms that have made no episode since the last call."""
        harmless, self._harmless = self._harmless, []
        return harmless

    def update_rates(self) -> None:
        """Bring the rates in the open episodes' records up to date. Nobody is told of that."""
        for episode in self.episodes.open:
            if episode.record:
                episode.record = with_latest_rates(episode.record, episode, self._link.clock.is_silent)

    # What the detector calls

    @property
    def is_open(self) -> bool:
        return bool(self.episodes.open)

    @property
    def is_calm(self) -> bool:
        return all(episode.leaves_traffic_normal for episode in self.episodes.open)

    @property
    def active_until(self) -> float:
        return max((episode.selector.ended for episode in self.episodes.open), default=-1)

    def flood_keys(self) -> list[FloodKey]:
        return self.episodes.taken()

    def exclusions(self) -> list[Exclusion]:
        return [episode.selector.exclusion(episode.closed_at) for episode in self.episodes.all]

    def pass_time(self, now: float, gap_until: int | None = None) -> None:
        settings, episodes = self._records.settings, self.episodes.all
        # After a step back of the clock, every block would seem to hold past episodes.
        if gap_until is not None:
            episodes[:] = [episode for episode in episodes if (episode.closed_at or 0) <= gap_until]
        for episode in episodes[:]:
            selector = episode.selector
            automatic = math.inf if episode.adds_harmful_traffic else AcceptAfter.AUTOMATIC
            if not episode.is_open:
                if now - selector.ended > RETAINED_COARSE_BLOCKS * SCALE_TICKS[-1] * settings.window / SECOND:
                    episodes.remove(episode)
            elif now - selector.ended >= selector.end_after_seconds:
                self._end(episode, "calm")
            elif selector.seconds * SECOND >= (settings.accept_after or automatic):
                self._end(episode, "accepted")

    def follow(self, stats: WindowStats) -> tuple[int, int]:
        """Give each open episode its part of the window, the latest episode first."""
        episodes, later = self.episodes, list[TrafficSelector]()
        new_sources, repeating = stats.new_sources, stats.repeating_sources
        for episode in reversed(episodes.open):
            selector, sample = episode.selector, self._link.header_buffer.samples[-1]
            explained = selector.explained_new_sources(new_sources)
            seen = Observation(stats, sample, new_sources, later, episodes.taken(episode))
            is_active = selector.observe(seen, episodes.lookup)
            selector.present_rate.add(selector.own_packets_in(selector.quiet_period[-1]), stats.seconds)
            if is_active:
                episode.note_activity(stats.now, stats.block.end, is_live=self._is_live)
                episode.peak_novelty = max(episode.peak_novelty, stats.novelty)
            episodes.collect_if_due(episode)
            if selector.is_due_for_review and review(episode, self._link, self._records.muted):
                self._report(episode)
            if self._history.budget_share < 1 and episode.is_open:
                episode.shrink(self._history.budget_share)
            new_sources -= explained
            repeating *= not selector.has_new_sources
            later.append(selector)
        return new_sources, repeating

    # The transitions

    def _take_floods(self, alarms: list[FloodAlarm], span: Span) -> None:
        """Make each harmful attack a part of an open flood, or the selector of an open episode, or a new episode."""
        link, episodes, floods = self._link, self.episodes, list[Episode]()
        for alarm in alarms:
            taken = episodes.taken() + [key for flood in floods for key in flood.flood_keys]
            if is_related(alarm.own, taken):
                continue
            if self._acceptances.covering(alarm.own, alarm.rates.packets, link.clock.now):
                continue
            found = flood_episode(
                alarm, span, link, self._input_sample, taken, episodes.lookup, self._records.settings
            )
            if isinstance(found, Episode):
                link.discard_flood(alarm.own)
                floods.append(found)
            else:
                side: Literal["source", "target"] = "source" if alarm.key.scope == FROM_HOST else "target"
                self._harmless.append(
                    HarmlessTraffic(side, alarm.key.prefix, found, round(alarm.rates.packets))
                )
        for flood in episodes.merged_by_attack(floods):
            if joined := episodes.join_open_flood(flood):
                self._report(joined, must_announce=True)
            else:
                self._report(episodes.claim_packets(flood))

    def _report(self, episode: Episode, *, must_announce: bool = False) -> None:
        """Grade an episode, and make its first record or bring its record up to date."""
        own, link, records = self.episodes.own_packets(episode), self._link, self._records
        compare_with_past(episode, link.recent, records.signatures, self._archive)
        episode.verdict = current_verdict(
            episode, own, link, self._input_sample, self._acceptances, records, is_live=self._is_live
        )
        if episode.record:
            if records.leaves_only_expected(episode, described := self._described(episode, own)):
                self._end(episode, "calm")
            else:
                self._snapshots.append(records.update(episode, described, must_announce=must_announce))
            return
        if episode.verdict.is_backscatter:  # the packets that provoke it make the episode
            return
        if episode.kind != "loss" and not episode.flood_keys and has_targets(own, self.flood_keys()):
            return  # the open flood at that target will take them in
        last_normal = self._history.mark_abnormal(
            link.clock.now - episode.selector.began, link.clock.last_end or 0
        )
        if not self.is_open:
            self._history.pin_normal(until=last_normal)
        newness = 0.0
        if not episode.is_silence:
            newness = new_source_share(link.recent.windows[-1].block.sources, self._history, last_normal)
        number = max(self.next_number, records.signatures.next_number)
        self.next_number = records.signatures.next_number = number + 1
        self._snapshots.append(records.start(episode, self._described(episode, own), number, newness))
        self.episodes.all.append(episode)

    def _described(self, episode: Episode, own: np.ndarray) -> OwnPackets:
        return beyond_silences(episode, own, self._link, self._input_sample, self._records)

    def _end(self, episode: Episode, reason: Reason) -> None:
        """Make an episode's end record, close it, and let the signals learn from it."""
        link, selector, records = self._link, episode.selector, self._records
        selector.review(link.signals.source_table, is_over=reason == "calm")
        own = self.episodes.own_packets(episode)
        compare_with_past(episode, link.recent, records.signatures, self._archive)
        is_unseen = episode.is_unconfirmed or (
            episode.kind != "loss" and records.signatures.is_unseen(episode.ended_at)
        )
        if records.leaves_only_expected(episode, described := self._described(episode, own)):
            described = OwnPackets(take_rows(own, ~covered_rows(own, records.muted)), episode.described_share)
        snapshot = records.end(
            episode, described, "interrupted" if reason == "calm" and is_unseen else reason
        )
        self._snapshots.append(snapshot)
        number = snapshot.record.episode
        self._acceptances.remember(number, episode.flood_keys, own, selector.peak_packets_per_second)
        if reason == "accepted" and episode.adds_harmful_traffic:
            self._acceptances.accept(number, link.clock.now + AUTOMATIC_ACCEPTANCE_SECONDS)
        self.close(episode)
        learn_from_ended(episode, link, self.episodes.open, is_normal_now=reason != "calm")
        if reason != "calm":
            self.episodes.all.remove(episode)
