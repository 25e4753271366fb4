"""Serves a session over HTTP: the routes for metrics and health, and the JSON documents of the page and the report."""

import logging
import time
from collections.abc import Sequence
from contextlib import ExitStack
from functools import cache
from typing import Any

from netdensest.history.archive.view import ArchiveView
from netdensest.metrics.values import ServiceMetrics, WatchMetrics
from netdensest.query.memory import Memory
from netdensest.records import EpisodeRecord, Record, WindowRecord
from netdensest.render import watchlist
from netdensest.render.run_stats import MAX_KEPT_EPISODES
from netdensest.render.silences import silence_sentence
from netdensest.render.text import printable
from netdensest.render.traffic import overview_lines
from netdensest.render.watch_state import recent_majors
from netdensest.service.scrape import read_watch_metrics, update_service_metrics
from netdensest.service.session import Session
from netdensest.service.session_summary import SessionSummary
from netdensest.service.watch_runner import WatchRunner
from netdensest.settings.time_words import zone_name
from netdensest.settings.watches import Watch
from netdensest.storage.block_index import BlockIndex
from netdensest.web import views
from netdensest.web.documents import WatchDocuments
from netdensest.web.server import Request, Response, Server
from netdensest.web.site import Site, is_loopback

log = logging.getLogger(__name__)

UNHEALTHY_AFTER_SECONDS = 30  # without a heartbeat of the daemon, /healthz fails


class WebInterface:
    """The web interface of a session.

    Its owner keeps `problem` and `heartbeat` up to date. The routes run on the server's threads.
    """

    def __init__(self, session: Session) -> None:
        self.problem: str | None = "starting"  # why the session is not ready; None once it is
        # The monotonic time at which both threads of the daemon were last seen running; None in a replay.
        self.heartbeat: float | None = None
        self._session = session
        self._summary = SessionSummary(session)
        self.site = Site(self._watches_document, self._documents, self._memory)
        self._index: BlockIndex | None = None  # of the watch that was looked at last

    def serve(self, resources: ExitStack, service_metrics: ServiceMetrics) -> None:
        """Start the HTTP server, unless `listen` is off. It runs until `resources` is closed.

        This also sets `session.observe`, so that each record updates the metrics.
        """
        session, settings = self._session, self._session.settings
        if not settings.listen.is_on:
            return
        # A replay seldom needs these, and they take memory.
        from prometheus_client import CONTENT_TYPE_PLAIN_0_0_4

        from netdensest.metrics.registry import Metrics

        def scrape() -> tuple[ServiceMetrics, dict[str | None, WatchMetrics]]:
            update_service_metrics(service_metrics, session, is_input_up=self.problem is None)
            return service_metrics, read_watch_metrics(session)

        metrics = Metrics(scrape)

        def observe(runner: WatchRunner, record: Record, seconds: float) -> None:
            runner.metrics.observe(record)
            if isinstance(record, WindowRecord):
                metrics.observe(record, seconds)

        def count_error() -> None:
            service_metrics.http_errors_total += 1

        session.observe = observe
        routes = {
            "/metrics": lambda _: Response(metrics.page(), CONTENT_TYPE_PLAIN_0_0_4),
            "/healthz": self._health,
            "/readyz": self._readiness,
        }
        server = resources.enter_context(
            Server(settings.listen, {**routes, **(self.site.routes() if settings.page else {})}, count_error)
        )
        host, port = server.socket.getsockname()[:2]
        log.info("serving http://%s/%s", settings.listen.with_port(port), "" if settings.page else "metrics")
        if settings.page and not is_loopback(host):
            log.warning(
                "anyone who can reach this port can see the addresses on the page; --no-page switches the page off"
            )

    def _watches_document(self) -> dict[str, Any]:
        """Build the document that lists all watches and exporters."""
        session = self._session
        rows, exporters = self._summary.sorted_watch_rows(), self._summary.exporter_rows()
        return {
            "input": printable(session.name),
            "verdict": watchlist.verdict(rows) if rows else "",
            "problem": printable(self.problem) if self.problem else self._summary.input_stop(),
            "silences": list(map(silence_sentence, session.silences)),
            "warnings": self._summary.warnings(),
            "timezone": zone_name(),
            "worst": next(
                (each for each in self._summary.watch_statuses() if each.watch and each.open_episodes), None
            ),
            "watches": rows,
            "exporters": exporters,
            "exporter_table": list(watchlist.exporter_cells(exporters)),
        }

    def _documents(self, watch: str | None) -> WatchDocuments | None:
        """Return the documents of a watch, or None if there is no such watch.

        Without a name, this is the unnamed watch, or else the one in the worst state.
        """
        session, runners = self._session, self._session.watch_set.by_name
        if watch is None and None not in runners and (rows := self._summary.sorted_watch_rows()):
            watch = rows[0].watch
        if not (runner := runners.get(watch)):
            return None
        records, patterns = self._summary.episodes_by_watch()[watch], session.watch_set.signatures.patterns
        return WatchDocuments(
            status=lambda: self._status(runner, records),
            episodes=lambda: views.episodes(
                records[-MAX_KEPT_EPISODES:], patterns, session.intake.cutter.grouping
            ),
            memory=cache(lambda: self._memory(watch) or Memory(ArchiveView.empty(), session.settings)),
            points=runner.stats.detailed_points,
            tick=runner.analysis.settings.window,
        )

    def _memory(self, watch: str | None) -> Memory | None:
        """Return the memory of a watch or of the whole input, or None if there is none."""
        watch_set, settings = self._session.watch_set, self._session.settings
        if runner := watch_set.by_name.get(watch):
            folder, archive = runner.folder, runner.analysis.archive
        elif watch is None and (whole := watch_set.input_memory):
            folder, archive = whole.folder, whole.archive
        else:
            return None
        index = self._index
        if folder and (not index or index.folder != folder):  # only the disk has all the blocks
            index = self._index = BlockIndex(folder)

        @cache
        def episodes() -> list[EpisodeRecord]:
            by_watch = self._summary.episodes_by_watch()
            records = by_watch[watch] if watch else [record for each in by_watch.values() for record in each]
            return sorted(records, key=lambda record: record.episode)

        return Memory(
            index.view(archive.settings.remember) if folder and index else ArchiveView.of(archive),
            archive.settings,
            next((each for each in settings.watches if each.name == watch), Watch(watch)) if watch else None,
            episodes,
            watch_set.signatures.selections,
            watch_set.signatures.patterns,
            is_in_daemon=True,
        )

    def _status(self, runner: WatchRunner, episodes: Sequence[EpisodeRecord]) -> dict[str, Any]:
        session, status = self._session, self._summary.watch_status(runner, episodes)
        if (problem := self.problem or self._summary.input_stop()) and status.state != "major":
            status.state, status.sentence = "waiting", printable(f"{problem[0].upper()}{problem[1:]}.")
        totals = None if session.is_live or runner.name else self._summary.totals()
        return {
            **views.headline(status, recent_majors(episodes, session.now())),
            **views.run_status(runner.status(), runner.stats, runner.analysis.settings, totals),
            "input": printable(session.name),
            "skipped": session.intake.skipped,
            "warnings": self._summary.warnings(),
            "overview": list(overview_lines(totals)) if totals else [],
        }

    def _health(self, _: Request) -> Response:
        stalled = self.heartbeat is not None and time.monotonic() - self.heartbeat > UNHEALTHY_AFTER_SECONDS
        return Response(b"processing has stalled\n", status=503) if stalled else Response(b"ok\n")

    def _readiness(self, _: Request) -> Response:
        problem = self.problem
        return (
            Response(f"{problem}\n".encode(errors="replace"), status=503) if problem else Response(b"ready\n")
        )
