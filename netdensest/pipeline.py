"""Wires the stages of the analysis for one watch. `windows/intake.py` has made the input into windows.

Window ──▶ match ──▶ store ──▶ roll up ──▶ detect and follow ──▶ archive ──▶ Results
           history   history   windows     detect, episodes      history
"""

from copy import deepcopy
from dataclasses import dataclass

import msgspec

from netdensest.detect.constants import SCALE_TICKS
from netdensest.detect.novelty import Distance, distance_to_normal
from netdensest.episodes.record_builder import EpisodeSnapshot
from netdensest.episodes.signatures import SignatureIndex
from netdensest.episodes.tracker import Tracker, TrackerState
from netdensest.history.archive.block_archive import BlockArchive, roll_up_widths
from netdensest.history.archive.lookback import LookbackTracker
from netdensest.history.archive.summary import MIN_RESOLUTION, RESOLUTION
from netdensest.history.archive.talkers import MAX_KEYS, MIN_MAX_KEYS
from netdensest.history.history import History, HistoryState
from netdensest.history.matcher import check_method_speed, find_nearest
from netdensest.history.query import Query
from netdensest.records import KINDS, Nearest, Record, WindowRecord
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
    tracker: TrackerState


class Results(msgspec.Struct):
    """What one step of the analysis produced."""

    window: WindowRecord | None
    snapshots: list[EpisodeSnapshot]  # of each episode that changed, whether or not that is announced

    @property
    def records(self) -> list[Record]:
        """The records to publish: the window's, and then those of the episodes that are announced."""
        records: list[Record] = [self.window] if self.window else []
        for snapshot in self.snapshots:
            if snapshot.is_announced:
                records.append(snapshot.record)
        return records


class Analysis:
    """Turns one watch's windows into records. It does no I/O and never reads the wall clock."""

    def __init__(
        self, settings: Settings, signatures: SignatureIndex | None = None, watch: str | None = None
    ) -> None:
        self.watch = watch
        self.counts_talkers = True  # for the archive; a run that neither stores nor shows it can do without
        self.history = History(settings.history, settings.memory_limit, settings.long_history)
        self.roll_up = roll_up_for(settings)
        self.archive = BlockArchive(settings, self.roll_up.widths)
        self.lookbacks = LookbackTracker(self.archive)
        self.tracker = Tracker(settings, self.history, self.archive, signatures or SignatureIndex(), watch)
        self.reconfigure(settings)

    def process(self, window: Window, query: Query) -> Results:
        """Take the next window through every stage."""
        self.tracker.reset_wanted |= window.resets_baseline
        record, distance = self._match(window, query)
        self.history.add(window, query)
        before, blocks = self._roll_up(window)
        snapshots = self._judge(record, window, distance, before, blocks)
        self._remember(record, window, before, blocks)
        return Results(record, snapshots)

    def remember_open_blocks(self) -> None:
        """Archive the unfinished blocks, so that a stop leaves no gap. Each is replaced once it is complete."""
        for block in self.roll_up.open_blocks():
            self.lookbacks.add(block, is_open=True)

    def silence(self, since: int, until: int) -> Results:
        """Note that a live link has sent nothing between these times."""
        return Results(None, self.tracker.silence(since, until))

    def retire(self) -> Results:
        """End the open episodes, because the watch is gone."""
        return Results(None, self.tracker.retire())

    def fit(self, budget: MemoryBudget, history_bytes: int) -> None:
        """Keep within one watch's part of the budget, and limit the history to so many bytes."""
        share, even_share = budget.table_share, budget.even_share
        self.history.budget_share, self.history.memory_limit = share, history_bytes
        self.roll_up.max_sources = max(
            int(MAX_PART_SOURCES * share), min(budget.window_sources // budget.watches // 2, MIN_PART_SOURCES)
        )
        if budget.is_tight and share < SMALL_DETECTOR_SHARE:
            self.tracker.state.link.detector.shrink()
        self.archive.max_bytes = budget.archive_bytes
        # These two decide what is written to disk, so the limit on memory does not lower them.
        self.archive.resolution = max(int(RESOLUTION * even_share), MIN_RESOLUTION)
        self.archive.talkers.max_keys = max(int(MAX_KEYS * even_share), MIN_MAX_KEYS)

    def reconfigure(self, settings: Settings) -> None:
        check_method_speed(settings)
        self.settings = self.tracker.records.settings = self.archive.settings = settings

    @property
    def ticks_per_window(self) -> int | None:
        """The fixed width with which it has learned, which is 1 unless it is one of many watches. None if it is new."""
        link, tick = self.tracker.state.link, self.settings.window
        if link.novelty.windows < SETTLING_WINDOWS:
            return None
        lengths = {(stats.block.end - stats.block.start) // tick for stats in link.recent.windows}
        return lengths.pop() if len(lengths) == 1 and max(lengths).bit_count() == 1 else 1

    def snapshot(self, *, is_copy: bool = True) -> AnalysisState:
        """Unless it `is_copy`, the result is valid only until the next window."""
        parts = self.roll_up, self.tracker.state
        return AnalysisState(self.history.snapshot(), *(deepcopy(parts) if is_copy else parts))

    def restore(self, saved: AnalysisState) -> None:
        self.history.restore(saved.history)
        self.roll_up, self.tracker.state = saved.roll_up, saved.tracker

    def _match(self, window: Window, query: Query) -> tuple[WindowRecord, Distance | None]:
        """Return the window's record with its nearest past window, and its distance to the nearest normal one."""
        history, settings, now = self.history, self.settings, self.history.clock(window)
        candidates = history.candidates(now, settings.min_age)
        match = find_nearest(history, candidates, window, query, settings, history.previous_finalists)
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
            patterns=self.tracker.signatures.shares(window.sources, window.samples),
            bytes=window.bytes,
            watch=self.watch,
        )
        return record, distance_to_normal(history, match, window, query, settings)

    def _roll_up(self, window: Window) -> tuple[list[Block], list[Block]]:
        """Return the blocks that close before the window, and then its own block with those that it completes."""
        block = Block.of(window)
        if window.is_partial:
            return [], [block]
        return self.roll_up.close_before(block.end), [block, *self.roll_up.add(block)]

    def _judge(
        self,
        record: WindowRecord,
        window: Window,
        distance: Distance | None,
        before: list[Block],
        blocks: list[Block],
    ) -> list[EpisodeSnapshot]:
        tracker, novelty, record.learning = self.tracker, 0.0, self.tracker.is_learning
        if window.is_partial or not window.is_judged:  # to the signals, it is a gap
            tracker.state.link.clock.interrupt()
            snapshots, record.blind = list[EpisodeSnapshot](), dict.fromkeys(KINDS, "learning")
        else:
            novelty, snapshots = tracker.step(window, distance, before, blocks)
            record.blind = tracker.state.link.blind
        record.novelty, record.novel = round(novelty, 2), novelty >= tracker.threshold
        if open_records := tracker.open_records:
            record.episodes = [each.episode for each in open_records]
            record.episode = max(record.episodes)
        return snapshots

    def _remember(
        self, record: WindowRecord, window: Window, before: list[Block], blocks: list[Block]
    ) -> None:
        archive, is_kept = self.archive, False
        for block in before:
            is_kept |= self.lookbacks.add(block)
        archive.observe_window(record, window.start)
        if self.counts_talkers and (blocks[0].scale in archive.scales or not window.is_partial):
            archive.talkers.add_window(window)
        for block in blocks:
            is_kept |= block.scale in archive.scales and self.lookbacks.add(block)
        if is_kept:
            record.lookback = self.lookbacks.latest or msgspec.UNSET
