"""Runs the analysis of one watch, and keeps what the disk, the page and the metrics need of it."""

import time
from pathlib import Path

from netdensest.history.archive.block_archive import MAX_BLOCK_WIDTHS
from netdensest.history.query import Query
from netdensest.metrics.values import WatchMetrics
from netdensest.pipeline import Analysis, AnalysisStatus, Results
from netdensest.records import WindowRecord
from netdensest.render.run_stats import TIMELINE_POINTS, RunStats
from netdensest.settings.memory_budget import MemoryBudget
from netdensest.storage.blocks import BlockFiles
from netdensest.storage.checkpoint import WatchCheckpoint
from netdensest.storage.encoding import from_stored
from netdensest.storage.folder import StateFolder, comparability_settings
from netdensest.windows.cutter import NoTraffic
from netdensest.windows.windower import Window

MIN_TIMELINE_POINTS = 32  # however many watches there are
MIN_MERGED_POINTS = 512  # a shorter timeline holds only the latest time, and the blocks give the rest
NOTABLE_SILENCE_SECONDS = 12  # a shorter one is never reported, as a thin window may take 10 s to close
UNUSUAL_SILENCE_FACTOR = 2  # times the longest usual pause of the link


class WatchRunner:
    """One watch's analysis, with its statistics, its metrics and its files. `name` is None for the unnamed watch.

    The rest of the service learns of a watch's state from `status`.
    """

    def __init__(self, analysis: Analysis, timeline_age: int | None, budget: MemoryBudget) -> None:
        """The timeline drops what is older than `timeline_age` nanoseconds."""
        self.name, self.analysis, settings = analysis.watch, analysis, analysis.settings
        self.analysis.fit(budget, budget.history_bytes(0, 0) // budget.watches)
        self.metrics = WatchMetrics.unmeasured()
        timeline_points = max(int(TIMELINE_POINTS * budget.table_share), MIN_TIMELINE_POINTS)
        if timeline_points < MIN_MERGED_POINTS:
            timeline_age = timeline_points * MAX_BLOCK_WIDTHS[0]
        self.stats = RunStats(timeline_age and timeline_age // settings.window, timeline_points)
        self.last_window_at = time.monotonic()
        self.latest = 0  # the start of the latest window, in nanoseconds of the traffic's time
        self.folder: Path | None = None
        self._blocks: BlockFiles | None = None
        # The end of the windows that its checkpoint has, but that the input brings again.
        self._skip_until = 0

    def restore(self, state: StateFolder, input_sequence: int | None) -> bool:
        """Load the watch's checkpoint and archive, and return whether it had a checkpoint.

        `input_sequence` is that of the checkpoint from which the input goes on, or None if it cannot.
        """
        self.folder, archive = state.of(self.name), self.analysis.archive
        stored = state.load(self.folder, self.analysis.settings)
        self._blocks = BlockFiles(self.folder)
        archive.restore(self._blocks.read())
        archive.unsaved = []  # from now on, the archive lists its new blocks for `_write_blocks`
        self.latest = archive.retention_clock.last
        if stored:
            saved = from_stored(WatchCheckpoint, stored)
            self.analysis.restore(saved.analysis)
            self._blocks.report_missing(saved.block_files, archive)
            if input_sequence is not None and saved.sequence > input_sequence:
                self._skip_until = self.status().judged_until
        return bool(stored)

    def status(self) -> AnalysisStatus:
        return self.analysis.status()

    def process(self, event: Window | NoTraffic, query: Query | None) -> Results:
        if (event.until if isinstance(event, NoTraffic) else event.start) < self._skip_until:
            return Results()
        if isinstance(event, NoTraffic):
            return self.keep(self.analysis.silence(event.since, event.until))
        self._skip_until = 0
        self.last_window_at, self.latest = time.monotonic(), event.start
        return self.keep(self.analysis.process(event, query or Query(event.sources)))

    def unusual_silence(self) -> float:
        """Return the seconds since the last window if that is unusually long for this watch, and otherwise 0."""
        seconds, pause = time.monotonic() - self.last_window_at, self.status().longest_usual_pause
        usual = max(self._window_seconds, UNUSUAL_SILENCE_FACTOR * pause)
        return seconds if seconds > NOTABLE_SILENCE_SECONDS + usual else 0

    @property
    def _window_seconds(self) -> float:
        """The width of the latest window, or 0 before the first."""
        return self.stats.recent[-1].seconds if self.stats.recent else 0

    def keep(self, results: Results) -> Results:
        """Add the results to the run's statistics, and write any new archive blocks. Returns the results unchanged."""
        for record in results.records:
            if isinstance(record, WindowRecord):
                self.stats.add_window(record)
        for snapshot in results.snapshots:
            self.stats.add_episode(snapshot.record)
        self._write_blocks()
        return results

    def _write_blocks(self) -> None:
        if self._blocks and self.analysis.archive.unsaved:
            self._blocks.write(self.analysis.archive)

    def snapshot(self, sequence: int, *, is_copy: bool = True) -> WatchCheckpoint | None:
        """Archive the unfinished blocks, and return a checkpoint, or None if there is no state folder."""
        self.analysis.remember_open_blocks()
        self._write_blocks()
        if not self._blocks:
            return None
        settings = comparability_settings(self.analysis.settings)
        analysis = self.analysis.snapshot(is_copy=is_copy)
        return WatchCheckpoint(settings, analysis, sequence, self._blocks.listing())

    def read_metrics(self, packets: int, patterns: list[str]) -> WatchMetrics:
        """Bring the metrics up to date for a scrape. `packets` is the intake's count for this watch."""
        metrics, status = self.metrics, self.status()
        metrics.packets_total = packets
        metrics.history_windows, metrics.history_bytes = status.history_windows, status.history_bytes
        metrics.history_early_evictions_total = status.evicted_early
        metrics.long_history_windows = status.long_history_windows
        metrics.learning_progress, metrics.scales_ready = status.learning_progress, status.scales_ready
        metrics.memory_write_failures_total = self._blocks.failures if self._blocks else 0
        metrics.update_detection(status.is_learning, status.open_episodes, status.blind)
        metrics.update_patterns(patterns, only_seen=bool(self.name))
        metrics.update_archive(self.analysis.archive, status.lookbacks)
        metrics.update_silence(time.monotonic() - self.last_window_at, self._window_seconds)
        return metrics
