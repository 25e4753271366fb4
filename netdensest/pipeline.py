"""Wires the stages of the analysis for one watch. `windows/intake.py` has made the input into windows.

each window:  match ──▶ store ──▶ roll up ──▶ its record
              history   history   windows
each step:    judge and learn ──▶ follow episodes ──▶ archive ──▶ their records
              detect              episodes            history
"""

from collections.abc import Callable
from copy import deepcopy
from dataclasses import dataclass, field

import msgspec

from netdensest.detect.constants import SCALE_TICKS
from netdensest.detect.detector import Detector
from netdensest.detect.link import LinkModel
from netdensest.detect.novelty import Distance, distance_to_normal
from netdensest.detect.step import Step, StepWindow
from netdensest.episodes.record_builder import AsnLookup, EpisodeSnapshot, RecordBuilder
from netdensest.episodes.recovery import Recovery
from netdensest.episodes.signatures import SignatureIndex
from netdensest.episodes.tracker import Tracker, TrackerState
from netdensest.history.archive.block_archive import BlockArchive, roll_up_widths
from netdensest.history.archive.conversation_format import HarmlessTraffic
from netdensest.history.archive.conversation_sample import MAX_WATCH_ROWS, MIN_ROWS
from netdensest.history.archive.lookback import LookbackTracker
from netdensest.history.archive.summary import MIN_RESOLUTION, RESOLUTION
from netdensest.history.archive.target_peaks import MAX_ENTRIES, MIN_ENTRIES_PER_WATCH, TargetPeaks
from netdensest.history.history import History, HistoryState
from netdensest.history.matcher import check_method_speed, find_nearest
from netdensest.history.query import Query
from netdensest.records import KINDS, EpisodeStart, Kind, Lookback, Nearest, Readiness, Record, WindowRecord
from netdensest.settings import Settings
from netdensest.settings.memory_budget import MemoryBudget
from netdensest.settings.units import SECOND, rfc3339
from netdensest.windows.blocks import MAX_PART_SOURCES, MIN_PART_SOURCES, Block, RollUp
from netdensest.windows.cutter import SETTLING_WINDOWS
from netdensest.windows.windower import Window

SMALL_DETECTOR_SHARE = 1 / 256  # of a lone watch's tables; with less, the source signals remember less too


def roll_up_for(settings: Settings) -> RollUp:
    """Return an empty roll-up with the block widths that the signals and the archive need."""
    return RollUp(roll_up_widths(settings.window, SCALE_TICKS))


@dataclass
class AnalysisState:
    """All that an `Analysis` keeps across a restart, apart from the blocks, which have files of their own."""

    history: HistoryState
    roll_up: RollUp
    link: LinkModel
    tracker: TrackerState
    target_peaks: TargetPeaks = field(default_factory=TargetPeaks)


class AnalysisStatus(msgspec.Struct, frozen=True):
    """The state of one watch's analysis, for the page, the metrics and the process that runs it."""

    is_learning: bool
    learning_progress: float  # the part of the first learning that is done
    scales_ready: int
    blind: dict[Kind, Readiness]  # the signals that cannot fire
    novel_from: float
    open_episodes: list[EpisodeStart]
    lookbacks: list[Lookback]
    judged_until: int  # the end of the latest window that was judged, in nanoseconds since the epoch; or 0
    observed_seconds: float  # of traffic, that it has learned from
    longest_usual_pause: float  # seconds between two windows
    is_catching_up: bool  # it is reading traffic again whose episodes are on record
    history_windows: int
    long_history_windows: int
    history_bytes: int
    evicted_early: int  # windows that left the history because of the memory limit
    skips_blocks: bool  # the archive holds only some of its blocks in memory, for the same reason


class Results(msgspec.Struct):
    """What one call of the analysis produced."""

    records: list[Record] = []  # to publish, in order
    snapshots: list[EpisodeSnapshot] = []  # of each episode that changed, whether or not that is announced

    def add(self, snapshots: list[EpisodeSnapshot]) -> "Results":
        self.snapshots += snapshots
        self.records += [snapshot.record for snapshot in snapshots if snapshot.is_announced]
        return self


class Analysis:
    """Turns one watch's windows into records. It does no I/O and never reads the wall clock."""

    def __init__(
        self,
        settings: Settings,
        signatures: SignatureIndex | None = None,
        watch: str | None = None,
        *,
        is_live: bool = False,
        keeps_conversations: bool = True,
    ) -> None:
        # A run that neither stores nor shows its archive need not keep conversations.
        self.watch, self._keeps_conversations = watch, keeps_conversations
        self.history = History(
            settings.history, settings.memory_limit, settings.long_history, warns=not watch
        )
        self._roll_up, self._link = roll_up_for(settings), LinkModel()
        self.archive = BlockArchive(settings, self._roll_up.widths)
        self.lookbacks = LookbackTracker(self.archive)
        self._detector = Detector(self._link, self.history, settings)
        self._peaks = self.archive.conversations.peaks = TargetPeaks()
        self._records = RecordBuilder(settings, signatures or SignatureIndex(), watch, peaks=self._peaks)
        self._tracker = Tracker(self._link, self.history, self.archive, self._records, is_live=is_live)
        self.recovery = Recovery(self._tracker, self._link, self.history, self._records)
        self._relearning_wanted, self._acceptances_wanted = False, set[int]()
        self._step: Step | None = None  # that is being gathered
        self._step_records: list[WindowRecord] = []
        self._has_new_lookbacks = False  # that no record has shown
        # This is told of the flood alarms that are found harmless, as the archive is.
        self.on_harmless: Callable[[list[HarmlessTraffic]], None] = lambda _: None
        self.settings = settings

    @property
    def waiting_windows(self) -> int:
        """The number of windows in the step that is being gathered."""
        return len(self._step_records)

    @property
    def is_learning_floods(self) -> bool:
        return self._link.floods.is_learning

    def process(self, window: Window, query: Query) -> Results:
        """Match the next window and add it to the step. If that is complete, or ends before it, judge the step."""
        results = self.close_step() if self._step and not self._step.continues_with(window) else Results()
        self._relearning_wanted |= window.resets_baseline
        record, distance = self._match(window, query)
        self.history.add(window, query)
        each, link, snapshots = self._rolled_up(window, distance), self._link, []
        record.learning = link.novelty.is_learning
        if window.is_partial or not window.is_judged:  # to the signals, it is a gap
            link.clock.interrupt()
            record.blind = dict.fromkeys(KINDS, "learning")
            self._archive_window(record, each)
        else:
            step = self._step = self._step or self._detector.new_step(window)
            self._detector.score(each)
            step.add(each)
            self._step_records.append(record)
            if is_complete := step.is_complete:
                snapshots = self._judge(step)
            novelty = self._detector.shown_novelty(each, self._tracker)
            record.novelty, record.novel = round(novelty, 2), novelty >= self._detector.novel_from
            record.blind = link.blind
            if is_complete:
                self._archive_step(step)
        if open_records := self.recovery.open_records:
            record.episodes = [each.episode for each in open_records]
            record.episode = max(record.episodes)
        if self._has_new_lookbacks:
            record.lookback, self._has_new_lookbacks = self.lookbacks.latest or msgspec.UNSET, False
        results.records.append(record)
        return results.add(snapshots)

    def close_step(self) -> Results:
        """Judge the windows that wait, however few they are. Call this at the end, and before a snapshot."""
        if not (step := self._step):
            return Results()
        snapshots = self._judge(step)
        self._archive_step(step)
        return Results().add(snapshots)

    def silence(self, since: int, until: int) -> Results:
        """Note that a live link has sent nothing between these times."""
        results, tracker, seconds = self.close_step(), self._tracker, (until - since) / SECOND
        if self.recovery.take_silence(seconds):
            tracker.begin(until // self.settings.window, until)
            may_alarm = self.recovery.may_be_loss(seconds) and not self._records.is_loss_unseen(since)
            if alarm := self._detector.wait(since, until, may_alarm=may_alarm):
                tracker.take(alarm)
            tracker.wait(until)
            tracker.update_rates()
        return results.add(self.recovery.pop_snapshots())

    def retire(self) -> Results:
        """End the open episodes, because the watch is gone."""
        results = self.close_step()
        self._tracker.retire()
        return results.add(self.recovery.pop_snapshots())

    def interrupt(self) -> None:
        """Take the time before the next window as a gap, as after a restart. No step may be open."""
        if self._link.clock.last_end is not None:
            self._link.clock.interrupt()

    def request_relearning(self) -> None:
        """Learn what is normal afresh, from the next step on."""
        self._relearning_wanted = True

    def request_acceptance(self, episode: int) -> None:
        """Take an episode's traffic as normal, from the next step on."""
        self._acceptances_wanted.add(episode)

    def remember_open_blocks(self) -> None:
        """Archive the unfinished blocks, so that a stop leaves no gap. Each is replaced once it is complete."""
        for block in self._roll_up.open_blocks():
            self.lookbacks.add(block, is_open=True)

    def fit(self, budget: MemoryBudget, history_bytes: int) -> None:
        """Keep within one watch's part of the budget, and limit the history to so many bytes."""
        share, even_share = budget.table_share, budget.even_share
        self.history.fit(history_bytes, share)
        self._roll_up.max_sources = max(
            int(MAX_PART_SOURCES * share), min(budget.window_sources // budget.watches // 2, MIN_PART_SOURCES)
        )
        if budget.is_tight and share < SMALL_DETECTOR_SHARE:
            self._link.signals.shrink()
        self.archive.max_bytes = budget.archive_bytes
        self._peaks.max_entries = max(int(MAX_ENTRIES * share), MIN_ENTRIES_PER_WATCH)
        # These two decide what is written to disk, so the limit on memory does not lower them.
        self.archive.resolution = max(int(RESOLUTION * even_share), MIN_RESOLUTION)
        if self.watch:
            self.archive.conversations.max_rows = max(int(MAX_WATCH_ROWS * even_share), MIN_ROWS)

    def reconfigure(self, settings: Settings, asn_lookup: AsnLookup | None = None) -> None:
        check_method_speed(settings)
        self.settings = self._detector.settings = self._records.settings = self.archive.settings = settings
        self._records.asn_lookup = asn_lookup

    def status(self) -> AnalysisStatus:
        """Return its present state. Another thread may call this while it runs."""
        link, history = self._link, self.history
        return AnalysisStatus(
            is_learning=link.novelty.is_learning,
            learning_progress=link.learning_progress,
            scales_ready=link.scales_ready,
            blind=link.blind,
            novel_from=self._detector.novel_from,
            open_episodes=self.recovery.open_records,
            lookbacks=self.lookbacks.latest,
            judged_until=link.clock.last_end or 0,
            observed_seconds=link.clock.now,
            longest_usual_pause=link.clock.intervals.p99,
            is_catching_up=self.recovery.is_catching_up,
            history_windows=len(history),
            long_history_windows=len(history.distinct_windows.numbers),
            history_bytes=history.nbytes,
            evicted_early=history.evicted_early,
            skips_blocks=max(self.archive.strides) > 1,
        )

    @property
    def next_episode(self) -> int:
        """The lowest number that none of its episodes has had."""
        return self._tracker.next_number

    @property
    def ticks_per_window(self) -> int | None:
        """The fixed width with which it has learned, which is 1 unless it is one of many watches. None if it is new."""
        link, tick = self._link, self.settings.window
        if link.novelty.windows < SETTLING_WINDOWS:
            return None
        lengths = {(stats.block.end - stats.block.start) // tick for stats in link.recent.windows}
        return lengths.pop() if len(lengths) == 1 and max(lengths).bit_count() == 1 else 1

    def snapshot(self, *, is_copy: bool = True) -> AnalysisState:
        """Return the state for a checkpoint. Unless it `is_copy`, it is valid only until the next window."""
        parts = self._roll_up, self._link, self._tracker.snapshot(), self._peaks
        return AnalysisState(self.history.snapshot(), *(deepcopy(parts) if is_copy else parts))

    def restore(self, saved: AnalysisState) -> None:
        self.history.restore(saved.history)
        self._roll_up = saved.roll_up
        self._link.replace_with(saved.link)
        self._tracker.restore(saved.tracker)
        self._peaks.replace_with(saved.target_peaks)

    def _match(self, window: Window, query: Query) -> tuple[WindowRecord, Distance | None]:
        """Return the window's record with its nearest past window, and its distance to the nearest normal one."""
        history, settings, now = self.history, self.settings, self.history.clock(window)
        until = history.newest_candidate(now, settings.min_age)
        match = find_nearest(
            history, history.candidates(until), window, query, settings, history.previous_finalists
        )
        nearest = None
        if match:
            tick, start, clock, *_ = history.entries.item(match.number)
            nearest = Nearest(tick, rfc3339(start), (now - clock) / SECOND, match.distance)
        record = WindowRecord(
            window=window.tick,
            time=rfc3339(window.start),
            seconds=window.duration / SECOND,
            packets=window.sources.packets,
            sources=len(window.sources.keys),
            operations=match.operations if match else 0,
            nearest=nearest,
            method=match.method if match else None,
            patterns=self._records.signatures.shares(window),
            bytes=window.bytes,
            watch=self.watch,
        )
        if self._step and until >= now - self._step.length:  # its windows are not marked normal yet
            until = now - self._step.length - 1
        return record, distance_to_normal(history, match, window, query, settings, until)

    def _rolled_up(self, window: Window, distance: Distance | None) -> StepWindow:
        block = Block.of(window)
        if window.is_partial:
            return StepWindow(window, distance, block, [], [])
        closed = self._roll_up.close_before(block.end)
        return StepWindow(window, distance, block, closed, self._roll_up.add(block))

    def _judge(self, step: Step) -> list[EpisodeSnapshot]:
        """Give the step to the detector, and its alarms to the tracker. Return what became of episodes."""
        tracker, last = self._tracker, step.windows[-1].window
        self.recovery.before_step(step.windows[0].window, last)
        tracker.begin(last.tick, last.start, last.input_sample)
        if (self._relearning_wanted or self._acceptances_wanted) and not self.recovery.is_catching_up:
            self._take_requests()
        for alarm in self._detector.judge(step, tracker):
            tracker.take(alarm)
        tracker.update_rates()
        if harmless := tracker.pop_harmless():
            self.archive.conversations.note_harmless(harmless)
            self.on_harmless(harmless)
        return self.recovery.pop_snapshots()

    def _take_requests(self) -> None:
        if self._relearning_wanted:
            self._tracker.reset()
            self._detector.relearn()
        for episode in sorted(self._acceptances_wanted):
            self._tracker.accept(episode)
        self._relearning_wanted, self._acceptances_wanted = False, set()

    def _archive_step(self, step: Step) -> None:
        for record, each in zip(self._step_records, step.windows, strict=True):
            self._archive_window(record, each)
        self._step, self._step_records = None, []

    def _archive_window(self, record: WindowRecord, each: StepWindow) -> None:
        archive, window = self.archive, each.window
        for block in each.closed_before:
            self._has_new_lookbacks |= self.lookbacks.add(block)
        archive.observe_window(window, record.novelty, record.nearest)
        if self._keeps_conversations and (0 in archive.scales or not window.is_partial):
            archive.conversations.add_window(window, is_learning=self.is_learning_floods)
        for block in (each.block, *each.completed):
            if block.scale in archive.scales:
                self._has_new_lookbacks |= self.lookbacks.add(block)
