"""What a replay and the daemon share: the pipeline, its state folder, and those who watch it."""

import logging
import time
from contextlib import ExitStack, closing
from typing import Any

from prometheus_client import CONTENT_TYPE_PLAIN_0_0_4

from netdensest.alerts.destinations import destinations
from netdensest.alerts.dispatch import Dispatch
from netdensest.errors import InputError
from netdensest.history.query import Query
from netdensest.outputs.digest import MOST_EPISODES, Digest
from netdensest.outputs.metrics import Metrics, Vitals
from netdensest.outputs.story import story
from netdensest.pipeline import Analysis, Intake
from netdensest.records import Record, WindowRecord
from netdensest.settings import Settings
from netdensest.settings.units import counted
from netdensest.storage.atlas import AsnDatabase
from netdensest.storage.blocks import BlockFiles
from netdensest.storage.folder import StateFolder
from netdensest.storage.recorder import Recorder
from netdensest.web import views
from netdensest.web.likeness import likeness
from netdensest.web.server import Request, Response, Server
from netdensest.web.site import Site, is_loopback
from netdensest.windows.windower import Window

log = logging.getLogger(__name__)

STALLED_AFTER = 30  # seconds


def _atlas(settings: Settings) -> AsnDatabase | None:
    return AsnDatabase(settings.asn_database) if settings.asn_database else None


class Session:
    def __init__(
        self,
        settings: Settings,
        name: str = "",
        *,
        flows: bool = False,
        horizon: int | None = None,
        is_live: bool = False,
    ) -> None:
        """`name` is that of the input; the timeline forgets what is older than `horizon`."""
        self.settings, self.name = settings, name
        self.intake = Intake(settings, flows=flows, headers=True)
        self.analysis = Analysis(settings)
        self.analysis.tracker.atlas = _atlas(settings)
        self.digest = Digest(self.intake.cutter.grouping, horizon and horizon // settings.window)
        self.metrics = Metrics(self._update_vitals)
        self.site = Site(
            {
                "status": self._status,
                "timeline": self._timeline,
                "episodes": self._episodes,
                "likeness": lambda: likeness(self.analysis.memory),
            }
        )
        self.state: StateFolder | None = None
        self.bookmark: dict[str, Any] = {}  # the daemon's place in its input
        self.recorder: Recorder | None = None
        self._templates: list[Any] = []  # of flows, as loaded
        self._blocks: BlockFiles | None = None
        self._destinations, self._is_live = destinations(settings), is_live
        self._alerts: Dispatch | None = None
        self._is_served = False
        self.problem: str | None = "starting"  # why the session is not ready
        self.last_window_at = time.monotonic()
        self.heartbeat: float | None = None  # when the daemon's loops last turned

    def open(self, resources: ExitStack, *, serve: bool) -> None:
        """Take the state folder and the port, and restore the analysis."""
        settings = self.settings
        if settings.state_dir:
            self.state = resources.enter_context(closing(StateFolder(settings)))
        if serve and settings.listen.is_on:
            self._is_served = True
            routes = {"/metrics": self._metrics, "/healthz": self._health, "/readyz": self._readiness}
            server = resources.enter_context(
                Server(settings.listen, {**routes, **(self.site.routes() if settings.page else {})})
            )
            host, port = server.socket.getsockname()[:2]
            log.info(
                "serving http://%s/%s", settings.listen.with_port(port), "" if settings.page else "metrics"
            )
            if settings.page and not is_loopback(host):
                log.warning(
                    "the page shows addresses to all who can reach this port; --no-page switches it off"
                )
        saved = self.state.load() if self.state else {}
        if saved:
            self.analysis.restore(saved["analysis"])
            self.bookmark, self._templates = saved["input"], saved["templates"]
            if self.intake.flows:
                self.intake.flows.domains.restore(self._templates)
            log.info("restored %s from %s", counted(len(self.analysis.history), "window"), settings.state_dir)
        if self.state:
            memory, self._blocks = self.analysis.memory, BlockFiles(self.state.path)
            memory.restore(self._blocks.read())
            memory.unsaved = []
            self.recorder = resources.enter_context(
                closing(Recorder(self.state.path, self.analysis.tracker, memory))
            )
        alerts = Dispatch(
            self.state.path if self.state else None,
            "" if self._is_live else self.name,
            is_replay=not self._is_live,
        )
        self._alerts = resources.enter_context(closing(alerts))
        alerts.configure(settings, self._destinations)
        if self.recorder:
            for end in self.recorder.interrupted:
                log.info("%s", story(end))
                alerts.send(end)
            self.recorder.sync()

    def process(self, window: Window, query: Query) -> list[Record]:
        started, self.last_window_at = time.perf_counter(), time.monotonic()
        self.digest.overview.add(window)
        return self._publish(self.analysis.process(window, query), started)

    def silence(self, since: int, until: int) -> list[Record]:
        return self._publish(self.analysis.silence(since, until), time.perf_counter())

    def _publish(self, records: list[Record], started: float) -> list[Record]:
        for record in records:
            if self._is_served:
                self.metrics.observe(record, time.perf_counter() - started)
            self.digest.add(record)
            if not isinstance(record, WindowRecord) and self._alerts:
                self._alerts.send(record)
        for progress in self.analysis.progress:
            if not progress.is_news:
                self.digest.add(progress.record)
        self._save_blocks()
        if self.recorder:
            self.recorder.sync(self.analysis.progress)
        return records

    def reconfigure(self, settings: Settings) -> None:
        atlas, self._destinations = _atlas(settings), destinations(settings)
        if self._alerts:
            self._alerts.configure(settings, self._destinations)
        self.analysis.reconfigure(settings)
        self.analysis.tracker.atlas = atlas
        self.intake.reconfigure(settings)
        self.settings = settings

    def _save_blocks(self) -> None:
        if self._blocks and self.analysis.memory.unsaved:
            self._blocks.write(self.analysis.memory)

    def checkpoint(self) -> None:
        self.analysis.remember_open_blocks()
        self._save_blocks()
        if self.state:
            templates = self.intake.flows.domains.snapshot() if self.intake.flows else self._templates
            self.state.save(
                {"analysis": self.analysis.snapshot(), "input": self.bookmark, "templates": templates}
            )

    def check_saved(self) -> None:
        if self.state and not self.state.wait():
            raise InputError(f"the state was not saved in {self.state.path}; free some space there")

    def _update_vitals(self, vitals: Vitals) -> None:
        windower, history = self.intake.cutter.windower, self.analysis.history
        vitals.packets_total, vitals.skipped_packets_total = (
            self.intake.cutter.packets,
            dict(windower.skipped),
        )
        vitals.input_doubts_total = dict(self.intake.doubts.counts)
        vitals.history_windows, vitals.history_bytes = len(history), history.store.nbytes
        vitals.history_early_evictions_total = history.evicted_early
        tracker = self.analysis.tracker
        vitals.long_history_windows = len(history.long_memory.numbers)
        vitals.note_verdicts(tracker.is_learning, tracker.open_records, tracker.known.lookout.blind)
        vitals.note_patterns({p.name: p.is_expected for p in tracker.catalogue.patterns if p.name})
        vitals.learning_progress, vitals.scales_ready = tracker.learning_progress
        vitals.note_memory(self.analysis.memory, self.analysis.retrospect.latest)
        vitals.memory_write_failures_total = self._blocks.failures if self._blocks else 0
        if alerts := self._alerts:
            vitals.webhook_failures_total, vitals.notify_failures_total = map(
                alerts.failures, ("webhook", "notify")
            )
            vitals.alerts_waiting = alerts.waiting
        vitals.record_failures_total = self.recorder.failures if self.recorder else 0
        vitals.note_silence(
            time.monotonic() - self.last_window_at,
            self.digest.recent[-1].seconds if self.digest.recent else 0,
        )
        vitals.input_up = self.problem is None
        if flows := self.intake.flows:
            vitals.flow_datagrams_total = dict(flows.datagrams)
            vitals.flow_problems_total = {
                **flows.problems,
                "unspread_records": self.intake.cutter.player.unspread,
            }
            vitals.flow_templates = flows.domains.templates
        if self.state:
            vitals.checkpoint_failures_total = self.state.failures
            vitals.checkpoint_timestamp_seconds = self.state.saved_at

    def _status(self) -> dict[str, Any]:
        return views.status(
            self.name,
            self.problem,
            self.digest,
            dict(self.intake.cutter.windower.skipped),
            self.analysis.tracker.open_records,
            self.settings,
            self.analysis.tracker.learning_progress,
            self.analysis.retrospect.latest,
            silence=self.heartbeat - self.last_window_at if self.heartbeat else 0,
            warnings=self.intake.doubts.sentences(),
            with_overview=not self.heartbeat,
        )

    def _timeline(self) -> dict[str, Any]:
        return views.timeline(self.digest.detailed_points(), self.analysis.memory)

    def _episodes(self) -> dict[str, Any]:
        stored = self.recorder.past if self.recorder else []
        records = {record.episode: record for record in stored} | self.digest.episodes
        patterns = self.analysis.tracker.catalogue.patterns
        return views.episodes(list(records.values())[-MOST_EPISODES:], patterns, self.intake.cutter.grouping)

    def _metrics(self, _: Request) -> Response:
        return Response(self.metrics.page(), CONTENT_TYPE_PLAIN_0_0_4)

    def _health(self, _: Request) -> Response:
        stalled = self.heartbeat is not None and time.monotonic() - self.heartbeat > STALLED_AFTER
        return Response(b"processing has stalled\n", status=503) if stalled else Response(b"ok\n")

    def _readiness(self, _: Request) -> Response:
        problem = self.problem
        return (
            Response(f"{problem}\n".encode(errors="replace"), status=503) if problem else Response(b"ready\n")
        )
