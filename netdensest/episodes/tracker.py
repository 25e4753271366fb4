"""The life cycle of episodes, which is the same for every kind.

state   event                                             next state   record
none    an alarm that no open episode accounts for        open         episode_start
open    its selector counts more than its baseline        open         episode_update, if that matters
open    a flood alarm about the same packets              open         likewise; the flood's selector takes over
open    its selector has been quiet for 10 s              closed       episode_end, calm
open    accept_after has passed, or a user accepts it     none         episode_end, accepted
open    it is not seen again after a restart              closed       episode_end, interrupted
closed  no block that holds it can be judged any more     none
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from netdensest.capture.headers import NO_HEADERS
from netdensest.describe.episode_headers import COLLECT_EVERY_WINDOWS
from netdensest.describe.sample import targets_of
from netdensest.describe.sources import new_source_share
from netdensest.detect.constants import LEARNING_WINDOWS, NOVEL_SPREADS, SCALE_TICKS
from netdensest.detect.floods.detector import Span
from netdensest.detect.floods.keys import FloodKey
from netdensest.detect.link import LinkModel
from netdensest.detect.novelty import Distance
from netdensest.detect.recent import WindowStats
from netdensest.episodes.acceptance import Acceptances
from netdensest.episodes.comparison import compare_with_past
from netdensest.episodes.constants import (
    AUTOMATIC_ACCEPTANCE_SECONDS,
    FILTER_WAIT_SECONDS,
    MAX_OPEN_FLOODS,
    RECORD_EVERY_WINDOWS,
    RESTART_GRACE_WINDOWS,
    RESTART_LOSS_SECONDS,
    RETAINED_COARSE_BLOCKS,
    SEEN_TO_STOP_SECONDS,
    UNREVIEWED_WINDOWS,
)
from netdensest.episodes.episode import Episode
from netdensest.episodes.flood_onset import flood_episode, is_another_vector, is_same_attack, same_packets
from netdensest.episodes.flood_selector import FloodSelector
from netdensest.episodes.grading import current_verdict
from netdensest.episodes.record_builder import (
    EpisodeSnapshot,
    RecordBuilder,
    has_grown,
    has_new_target,
    interrupted,
)
from netdensest.episodes.resumption import CatchUp, OpenOnRecord
from netdensest.episodes.selector import Observation, Selector, SourceLookup
from netdensest.episodes.signatures import SignatureIndex
from netdensest.episodes.silences import Silence
from netdensest.episodes.source_onset import episode_for, silence_episode
from netdensest.episodes.source_selector import SourceSelector
from netdensest.episodes.source_verdict import is_unprecedented
from netdensest.history.archive.block_archive import BlockArchive
from netdensest.history.history import LATEST, History
from netdensest.records import KINDS, EpisodeStart, Reason
from netdensest.settings import Settings
from netdensest.settings.units import SECOND, AcceptAfter, format_duration
from netdensest.windows.blocks import Block
from netdensest.windows.counts import NO_SOURCES
from netdensest.windows.prefixes import Grouping
from netdensest.windows.windower import Window


@dataclass
class TrackerState:
    """All that a tracker keeps across a restart."""

    link: LinkModel = field(default_factory=LinkModel)
    episodes: list[Episode] = field(default_factory=list)  # open, or still in some coarse block
    acceptances: Acceptances = field(default_factory=Acceptances)
    next_number: int = 1


class Tracker:
    """Runs the signals on each window of one watch, and opens, follows and ends its episodes."""

    def __init__(
        self,
        settings: Settings,
        history: History,
        archive: BlockArchive,
        signatures: SignatureIndex,
        watch: str | None,
    ) -> None:
        self.state = TrackerState()
        self.records = RecordBuilder(settings, signatures, watch)
        self.is_live = False
        self.reset_wanted = False
        self.accepts_wanted: set[int] = set()  # episodes' numbers; both requests wait for the next window
        self._history, self._archive = history, archive
        self._snapshots: list[EpisodeSnapshot] = []
        self._silences: list[Silence] | None = None  # that were in force at the last window
        self._catch_up: CatchUp | None = None
        self._has_had_window = self._was_silent = False  # in this run
        self._followed_until = 0  # the last run's latest time that is on record, until this run takes over

    @property
    def settings(self) -> Settings:
        return self.records.settings

    @property
    def signatures(self) -> SignatureIndex:
        return self.records.signatures

    @property
    def threshold(self) -> float:
        """The novelty from which a window is novel."""
        return NOVEL_SPREADS / self.settings.sensitivity

    @property
    def is_learning(self) -> bool:
        return self.state.link.novelty.is_learning

    @property
    def is_blind(self) -> bool:
        return len(self.state.link.blind) == len(KINDS)

    @property
    def learning_progress(self) -> tuple[float, int]:
        """The part of the first learning that is done, and how many scales have thresholds."""
        link = self.state.link
        ready = sum(scale.new_sources.threshold.is_known for scale in link.detector.scales)
        return min(link.novelty.windows / LEARNING_WINDOWS, 1.0), 0 if self.is_learning else ready

    @property
    def open(self) -> list[Episode]:
        episodes = self.state.episodes
        return [episode for episode in episodes if episode.closed_at is None] if episodes else []

    @property
    def open_records(self) -> list[EpisodeStart]:
        if catch_up := self._catch_up:
            return [each.record for each in catch_up.on_record]
        return [episode.record for episode in self.open if episode.record]

    @property
    def is_catching_up(self) -> bool:
        return self._catch_up is not None

    def resume(self, on_record: Sequence[OpenOnRecord], catch_up_until: int) -> None:
        """Make these the episodes that are open. Call this before the first window.

        If the input is read again from the checkpoint on, nothing is reported until `catch_up_until`; otherwise
        that is 0.
        """
        if catch_up_until > (self.state.link.clock.last_end or 0):
            self._catch_up = CatchUp(catch_up_until, on_record, self.signatures)
            self.records.signatures = self._catch_up.scratch_signatures()
        else:
            self._adopt(on_record)

    def _adopt(self, on_record: Sequence[OpenOnRecord]) -> None:
        clock, own, adopted = self.state.link.clock, self.open, []
        for each in on_record:
            if not (episode := each.resumed(own)):
                self._snapshots.append(
                    EpisodeSnapshot(interrupted(each.record), NO_SOURCES, NO_SOURCES, NO_HEADERS, True)
                )
                continue
            clock.now = max(clock.now, episode.selector.ended)
            self._followed_until = max(self._followed_until, each.followed_until)
            adopted.append(episode)
        self.state.episodes += [episode for episode in adopted if episode not in own]
        for episode in own:
            if episode not in adopted:  # its end is on record
                self._close(episode)
        if adopted and not own:
            self._history.pin_normal(until=LATEST)

    def _note_restart(self, *, had_gap: bool, last_end: int | None) -> None:
        """Mark the episodes that may have stopped unseen, between the last run and this one."""
        followed_until = max(self._followed_until, last_end or 0)
        for episode in self.open if had_gap else ():
            episode.is_unconfirmed |= followed_until - episode.ended_at < SEEN_TO_STOP_SECONDS * SECOND

    def step(
        self, window: Window, distance: Distance | None, before: Sequence[Block], blocks: Sequence[Block]
    ) -> tuple[float, list[EpisodeSnapshot]]:
        """Return the window's novelty, and what became of episodes. Call this once it has joined the history.

        `before` are the blocks that closed without it, and `blocks` are its own and those that it completes.
        """
        if (catch_up := self._catch_up) and window.start >= catch_up.until:
            self._catch_up, self.records.signatures, self._snapshots = None, catch_up.signatures, []
            self.state.next_number = catch_up.signatures.next_number
            self._adopt(catch_up.on_record)
            lost = self._snapshots
            novelty, snapshots = self._step(window, distance, before, blocks)
            return novelty, lost + snapshots
        novelty, snapshots = self._step(window, distance, before, blocks)
        return novelty, [] if catch_up else snapshots

    def _step(
        self, window: Window, distance: Distance | None, before: Sequence[Block], blocks: Sequence[Block]
    ) -> tuple[float, list[EpisodeSnapshot]]:
        self._begin(window.tick, window.start)
        if (self.reset_wanted or self.accepts_wanted) and not self._catch_up:
            self._take_requests()
        link, earlier = self.state.link, self.state.link.clock.now
        self._advance(window, before, blocks[0].end)
        now = link.clock.now
        novelty = link.novelty.score(distance.value, window.samples) if distance else 0.0
        stats = link.add(
            window, blocks[0], now - earlier, novelty, self._history.budget_share, is_calm=self._is_calm
        )
        self._follow(stats)
        if span := link.floods.add(window, stats.seconds, self.settings):
            self._judge_floods(span, blocks[0])
        fresh = distance.value if distance and distance.is_fresh else None
        judged = None if fresh is None or self.open else fresh / link.novelty.noise_factor(window.samples)
        for block in blocks:
            self._judge_sources(block, None if block.scale else judged)
        self._end_those_over(now)

        link.novelty.windows += 1
        if any(episode.selector.ended == now for episode in self.open):
            return novelty, self._snapshots
        if fresh is not None:
            link.novelty.learn(fresh, window.samples)
        if judged is None or novelty < self.threshold:  # or a short burst would hide a later attack like it
            self._history.mark_newest_normal()
        return 0.0 if judged is None else novelty, self._snapshots

    def _advance(self, window: Window, before: Sequence[Block], end: int) -> None:
        """Move the clock to the window's end, judge the blocks before it, and end what was over when it began."""
        state, link, last_end = self.state, self.state.link, self.state.link.clock.last_end
        had_gap = link.advance(window, self.settings.window, is_calm=not self.open)
        self._was_silent = False
        if not self._has_had_window:
            self._has_had_window = True
            self._note_restart(had_gap=had_gap or last_end is None, last_end=last_end)
        for block in before:
            self._judge_sources(block)
        if had_gap:  # after a step back of the clock, every block would seem to hold the past episodes
            state.episodes = [e for e in state.episodes if (e.closed_at or 0) <= end]
        self._end_those_over(link.clock.now - window.duration / SECOND)

    def silence(self, since: int, until: int) -> list[EpisodeSnapshot]:
        """Note that the link has sent nothing between these times."""
        self._begin(until // self.settings.window, until)
        link, seconds = self.state.link, (until - since) / SECOND
        clock = link.clock
        if self._catch_up or (
            not self._has_had_window and seconds < RESTART_GRACE_WINDOWS * clock.intervals.median
        ):
            return []
        if not self._has_had_window:
            self._note_restart(had_gap=True, last_end=clock.last_end)
        clock.wait(seconds)
        usual = link.detector.usual_block(since)
        is_only_attack = any(episode.flood_keys and not len(episode.usual) for episode in self.open)
        is_due = clock.is_silent and (self._has_had_window or seconds > RESTART_LOSS_SECONDS)
        is_new, self._was_silent = is_due and not self._was_silent, is_due
        is_known = any(episode.is_silence for episode in self.open)
        if is_new and usual and not (is_known or self.is_learning or is_only_attack):
            longest = format_duration(clock.intervals.p99)
            why = f"no packet at all for {format_duration(seconds)}; usually {longest} at most"
            self._report(silence_episode(why, clock.now - seconds, since, usual))
        for episode in self.open:
            if episode.kind == "loss" and clock.is_silent:
                episode.note_activity(clock.now, until, is_live=self.is_live)
        self._end_those_over(clock.now)
        return self._snapshots

    def retire(self) -> list[EpisodeSnapshot]:
        """End the open episodes, because their watch is gone."""
        self._begin(self.records.tick, self.records.time)
        for episode in self.open:
            self._snapshots.append(self.records.end(episode, self._own_packets(episode), "interrupted"))
            self._close(episode)
        return [] if self._catch_up else self._snapshots

    def _begin(self, tick: int, time: int) -> None:
        """Move to a new time. If a silence has begun or ended, the open episodes' records follow."""
        self.records.tick, self.records.time, self._snapshots = tick, time, []
        if self._silences != (silences := self.records.silences):
            self._silences = silences
            for episode in self.open:
                if silences or (episode.record and episode.record.silenced):
                    self._report(episode)

    def _take_requests(self) -> None:
        state = self.state
        for episode in self.open:
            if self.reset_wanted or (episode.record and episode.record.episode in self.accepts_wanted):
                self._end(episode, "reset" if self.reset_wanted else "accepted")
        for number in self.accepts_wanted:
            state.acceptances.accept(number, math.inf)
        if self.reset_wanted:
            self.state = TrackerState(next_number=state.next_number)
            self._history.forget_normal()
        self.reset_wanted, self.accepts_wanted = False, set()

    @property
    def _is_calm(self) -> bool:
        """Whether the present traffic may serve as a sample of normal traffic."""
        return all(episode.kind == "loss" and not episode.verdict.is_major for episode in self.open)

    @property
    def _lookup(self) -> SourceLookup:
        grouping = Grouping(self.settings.prefix_v4, self.settings.prefix_v6)
        return SourceLookup(self.state.link.detector.source_table, grouping)

    def _taken(self, episode: Episode | None = None) -> list[FloodKey]:
        """Return the keys of the open floods. A flood yields only to those that were opened before it."""
        episodes = self.open
        if episode in episodes and episode.flood_keys:
            episodes = episodes[: episodes.index(episode)]
        return [key for other in episodes for key in other.flood_keys]

    def _own_packets(self, episode: Episode) -> np.ndarray:
        episode.collect_headers(self.state.link.header_buffer, self._taken(episode), self._lookup)
        return episode.own_packets(self._lookup)

    def _follow(self, stats: WindowStats) -> None:
        """Give each open episode its part of the window, the latest episode first."""
        link = self.state.link
        later: list[Selector] = []
        new_sources, repeating = stats.new_sources, stats.repeating_sources
        for episode in reversed(self.open):
            selector, lookup, taken = episode.selector, self._lookup, self._taken(episode)
            explained = selector.explained_new_sources(new_sources)
            if selector.observe(
                Observation(stats, link.header_buffer.samples[-1], new_sources, later, taken), lookup
            ):
                episode.note_activity(stats.now, stats.block.end, is_live=self.is_live)
                episode.peak_novelty = max(episode.peak_novelty, stats.novelty)
            if link.novelty.windows % COLLECT_EVERY_WINDOWS == 0:
                episode.collect_headers(link.header_buffer, taken, lookup)
            if selector.is_due_for_review:
                self._review(episode)
            if self._history.budget_share < 1:
                episode.shrink(self._history.budget_share)
            new_sources -= explained
            repeating *= not selector.has_new_sources
            later.append(selector)
        link.detector.count_new_sources(new_sources, repeating)

    def _review(self, episode: Episode) -> None:
        """Attribute an episode anew, and renew its record if something may have changed."""
        selector, told, link = episode.selector, episode.announced or episode.record, self.state.link
        stage = _stage(selector.evidence.windows)
        selector.review(link.detector.source_table, leave=UNREVIEWED_WINDOWS)
        assert told
        may_have_changed = stage < _stage(selector.evidence.windows) or has_grown(
            told, selector.peak_rate.highest
        )
        if episode.verdict.is_major:
            may_have_changed |= not told.filter and selector.seconds < FILTER_WAIT_SECONDS
        elif not episode.flood_keys:
            may_have_changed |= episode.kind == "loss" or is_unprecedented(episode, link)
        if (
            episode.flood_keys
            and episode.headers
            and has_new_target(told.targets, targets_of(episode.headers.latest))
        ):
            episode.headers.fade()
            may_have_changed = True
        if may_have_changed:
            self._report(episode)

    def _judge_sources(self, block: Block, distance: float | None = None) -> None:
        if block.scale >= len(SCALE_TICKS):  # only the archive has such wide ones
            return
        episodes, link = self.state.episodes, self.state.link
        sensitivity = None if self.is_learning else self.settings.sensitivity
        exclusions = [e.selector.exclusion(e.closed_at) for e in episodes]
        for alarm in link.detector.judge(block, exclusions, distance, sensitivity):
            if episode := episode_for(alarm, episodes, link.recent, link.detector):
                self._report(episode)

    def _judge_floods(self, whole: Span, latest: Block) -> None:
        """Open an episode for each harmful alarm, and learn the rest of the span."""
        link, settings, taken = self.state.link, self.settings, self._taken()
        span = whole.without(taken)
        readings = span.readings(with_host_totals=settings.has_host_limits)
        for alarm in link.floods.alarms(span, readings, settings):
            if self.state.acceptances.covering(alarm.own, alarm.rates.packets, link.clock.now):
                continue
            if flood := flood_episode(alarm, latest, link, self._taken(), self._lookup, settings):
                link.floods.discard_pending(alarm.own)
                link.detector.discard_new_sources()
                self._add_flood(flood)
        if self._taken() != taken:
            span = whole.without(self._taken())
            readings = span.readings()
        link.floods.learn(span, readings, self._history.budget_share)

    def _add_flood(self, flood: Episode) -> None:
        """Make it another vector of an open flood, or the selector of an open episode, or a new episode."""
        assert isinstance(flood.selector, FloodSelector)
        floods = [episode for episode in self.open if episode.flood_keys]
        for episode in reversed(floods):
            if isinstance(episode.selector, FloodSelector) and (
                is_same_attack(flood, episode) or len(floods) >= MAX_OPEN_FLOODS
            ):
                headers = episode.collect_headers(
                    self.state.link.header_buffer, self._taken(episode), self._lookup
                )
                headers.fade()
                headers.collect(
                    flood.collect_headers(self.state.link.header_buffer, self._taken(), self._lookup).selected
                )
                episode.selector.add_keys(flood.selector)
                episode.verdict = episode.verdict if episode.verdict.is_major else flood.verdict
                self._report(episode, must_announce=True)
                return
        for episode in self.open:
            episode.collect_headers(self.state.link.header_buffer, self._taken(episode), self._lookup)
        if same := same_packets(flood, self.open, self._lookup):
            flood.record, flood.announced, flood.peak_novelty = same.record, same.announced, same.peak_novelty
            flood.lookback = same.lookback
            self.state.episodes.remove(same)
            self.state.episodes.append(flood)
        for episode in self.open:
            if isinstance(episode.selector, SourceSelector):
                episode.selector.release(flood.selector.claimed_keys)
        self._report(flood)

    def _report(self, episode: Episode, *, must_announce: bool = False) -> None:
        """Grade an episode, and make its first record or bring its record up to date."""
        own, link = self._own_packets(episode), self.state.link
        compare_with_past(episode, link.recent, self.signatures, self._archive)
        episode.verdict = current_verdict(
            episode, own, link, self.state.acceptances, self.records, is_live=self.is_live
        )
        if episode.record:
            self._snapshots.append(self.records.update(episode, own, must_announce=must_announce))
            return
        if episode.verdict.is_backscatter:  # the packets that provoke it make the episode
            return
        if episode.kind != "loss" and not episode.flood_keys and is_another_vector(own, self._taken()):
            return
        state, history = self.state, self._history
        last_normal = history.mark_abnormal(link.clock.now - episode.selector.began)
        if not self.open:
            history.pin_normal(until=last_normal)
        newness = 0.0
        if not episode.is_silence:
            newness = new_source_share(link.recent.windows[-1].block.sources, history, last_normal)
        number = max(state.next_number, self.signatures.next_number)
        state.next_number = self.signatures.next_number = number + 1
        self._snapshots.append(self.records.start(episode, own, number, newness))
        state.episodes.append(episode)

    def _end_those_over(self, now: float) -> None:
        settings = self.settings
        for episode in self.state.episodes[:]:
            selector = episode.selector
            if not episode.is_open:
                if now - selector.ended > RETAINED_COARSE_BLOCKS * SCALE_TICKS[-1] * settings.window / SECOND:
                    self.state.episodes.remove(episode)
            elif now - selector.ended >= selector.end_after_seconds:
                self._end(episode, "calm")
            elif selector.seconds * SECOND >= (
                settings.accept_after or (math.inf if episode.is_attack else AcceptAfter.AUTOMATIC)
            ):
                self._end(episode, "accepted")

    def _end(self, episode: Episode, reason: Reason) -> None:
        link, selector = self.state.link, episode.selector
        detector = link.detector
        selector.review(detector.source_table, is_over=reason == "calm")
        own = self._own_packets(episode)
        compare_with_past(episode, link.recent, self.signatures, self._archive)
        self._snapshots.append(
            snapshot := self.records.end(
                episode, own, "interrupted" if reason == "calm" and episode.is_unconfirmed else reason
            )
        )
        acceptances, number = self.state.acceptances, snapshot.record.episode
        acceptances.remember(number, episode.flood_keys, own, selector.peak_packets_per_second)
        if reason == "accepted" and episode.is_attack:
            acceptances.accept(number, link.clock.now + AUTOMATIC_ACCEPTANCE_SECONDS)
        self._close(episode)
        if not episode.verdict.is_major and not episode.recurs:
            detector.learn_minor_share(episode.size)
            if episode.kind == "heavy":
                detector.routine.learn(selector.attribution.followed.keys, selector.peak_packets_per_second)
        if reason == "calm":  # its sources are a crowd again if they return
            stopped = selector.attribution.followed
            for other in self.open:
                stopped = stopped.without(other.selector.claimed_keys)
            detector.source_table.forget(stopped.keys)
            return
        self.state.episodes.remove(episode)
        if selector.is_mostly_spoofed:
            link.relearn_sources()
        else:
            detector.suspend()

    def _close(self, episode: Episode) -> None:
        episode.closed_at, episode.selector.quiet_period, episode.headers = self.records.time, [], None
        if not self.open:
            self._history.unpin()


def _stage(windows: int) -> int:
    """Return a number that rises each time an episode's windows double, and later at fixed steps."""
    return min(windows, RECORD_EVERY_WINDOWS).bit_length() + windows // RECORD_EVERY_WINDOWS
