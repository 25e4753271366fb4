"""One watch at work: its analysis, and what is kept of it for the disk, the page and the metrics."""

import time
from pathlib import Path
from typing import Any

from netdensest.episodes.signatures import Catalogue
from netdensest.history.query import Query
from netdensest.outputs.digest import POINTS, Digest
from netdensest.outputs.vitals import Vitals
from netdensest.pipeline import Analysis
from netdensest.records import Record
from netdensest.settings import Settings
from netdensest.storage.blocks import BlockFiles
from netdensest.storage.folder import StateFolder, shape_of
from netdensest.windows.cutter import Event, Silence


class Post:
    def __init__(
        self, name: str | None, settings: Settings, catalogue: Catalogue, horizon: int | None, room: float
    ) -> None:
        """The timeline forgets what is older than `horizon`."""
        self.name, self.analysis, self.vitals = name, Analysis(settings, catalogue, name), Vitals.unmeasured()
        self.analysis.history.warns = name is None
        self.digest = Digest(horizon and horizon // settings.window, max(int(POINTS * room), POINTS // 64))
        self.last_window_at = time.monotonic()
        self.latest = 0  # the time of its traffic
        self.folder: Path | None = None
        self._blocks: BlockFiles | None = None

    def restore(self, state: StateFolder) -> dict[str, Any]:
        """Returns its checkpoint."""
        self.folder, memory = state.of(self.name), self.analysis.memory
        if saved := state.load(self.folder, self.analysis.settings):
            self.analysis.restore(saved["analysis"])
        self._blocks = BlockFiles(self.folder)
        memory.restore(self._blocks.read())
        memory.unsaved, self.latest = [], memory.calendar.last
        return saved

    def process(self, event: Event, query: Query | None) -> list[Record]:
        if isinstance(event, Silence):
            return self.keep(self.analysis.silence(event.since, event.until))
        self.last_window_at, self.latest = time.monotonic(), event.start
        return self.keep(self.analysis.process(event, query or Query(event.sources)))

    def keep(self, records: list[Record]) -> list[Record]:
        for record in (*records, *(step.record for step in self.analysis.progress if not step.is_news)):
            self.digest.add(record)
        if self._blocks and self.analysis.memory.unsaved:
            self._blocks.write(self.analysis.memory)
        return records

    def snapshot(self) -> dict[str, Any]:
        self.analysis.remember_open_blocks()
        self.analysis.progress = []
        self.keep([])
        return (
            {"settings": shape_of(self.analysis.settings), "analysis": self.analysis.snapshot()}
            if self.folder
            else {}
        )

    def read_vitals(self, packets: int) -> Vitals:
        vitals, history, tracker = self.vitals, self.analysis.history, self.analysis.tracker
        vitals.packets_total = packets
        vitals.history_windows, vitals.history_bytes = len(history), history.store.nbytes
        vitals.history_early_evictions_total = history.evicted_early
        vitals.long_history_windows = len(history.long_memory.numbers)
        vitals.learning_progress, vitals.scales_ready = tracker.learning_progress
        vitals.memory_write_failures_total = self._blocks.failures if self._blocks else 0
        vitals.note_verdicts(tracker.is_learning, tracker.open_records, tracker.known.lookout.blind)
        vitals.note_patterns(
            [p.name for p in tracker.catalogue.patterns if p.name], only_seen=bool(self.name)
        )
        vitals.note_memory(self.analysis.memory, self.analysis.retrospect.latest)
        vitals.note_silence(
            time.monotonic() - self.last_window_at,
            self.digest.recent[-1].seconds if self.digest.recent else 0,
        )
        return vitals
