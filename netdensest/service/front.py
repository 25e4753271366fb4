"""A session as it is seen from outside: the metrics, the page and its API, the report and the summary."""

import logging
import time
from collections.abc import Iterator, Mapping
from contextlib import ExitStack
from dataclasses import replace
from typing import Any

from prometheus_client import CONTENT_TYPE_PLAIN_0_0_4
from rich.console import Console

from netdensest.outputs import summary, watchlist
from netdensest.outputs.digest import MOST_EPISODES, Digest
from netdensest.outputs.metrics import Metrics
from netdensest.outputs.text import REASONS, printable
from netdensest.outputs.traffic import overview_lines
from netdensest.outputs.vitals import ServiceVitals, Vitals
from netdensest.records import Record, WindowRecord
from netdensest.service.post import Post
from netdensest.service.session import Session
from netdensest.web import views
from netdensest.web.likeness import likeness
from netdensest.web.server import Request, Response, Server
from netdensest.web.site import Site, is_loopback

log = logging.getLogger(__name__)

STALLED_AFTER = 30  # seconds


class Front:
    def __init__(self, session: Session) -> None:
        self.vitals = ServiceVitals()
        self.problem: str | None = "starting"  # why the session is not ready
        self.heartbeat: float | None = None  # when the daemon's loops last turned
        self._session = session
        self.site = Site(self._watches, self._documents)

    def serve(self, resources: ExitStack) -> None:
        settings, metrics = self._session.settings, Metrics(self._read_vitals)
        if not settings.listen.is_on:
            return

        def observe(post: Post, record: Record, seconds: float) -> None:
            post.vitals.observe(record)
            if isinstance(record, WindowRecord):
                metrics.observe(record, seconds)

        self._session.observe = observe
        routes = {
            "/metrics": lambda _: Response(metrics.page(), CONTENT_TYPE_PLAIN_0_0_4),
            "/healthz": self._health,
            "/readyz": self._readiness,
        }
        server = resources.enter_context(
            Server(settings.listen, {**routes, **(self.site.routes() if settings.page else {})})
        )
        host, port = server.socket.getsockname()[:2]
        log.info("serving http://%s/%s", settings.listen.with_port(port), "" if settings.page else "metrics")
        if settings.page and not is_loopback(host):
            log.warning("the page shows addresses to all who can reach this port; --no-page switches it off")

    def print_summary(self, console: Console) -> None:
        session = self._session
        skipped = self._session.intake.skipped
        warnings = self._session.intake.doubts.sentences()
        if post := session.posts.by_name.get(None):
            summary.print_summary(console, post.digest, skipped, session.settings, self._overview(), warnings)
        else:
            watchlist.print_watches(
                console, self._digests(), self._rows(), skipped, self._overview(), warnings
            )

    def summary_lines(self) -> Iterator[str]:
        session = self._session
        if post := session.posts.by_name.get(None):
            yield from (summary.accounting(post.digest, session.intake.skipped), *self._overview())
            yield from (summary.verdict(post.digest), *summary.advice(post.digest, session.settings))
        else:
            rows = self._rows()
            yield from (
                watchlist.accounting(rows, session.intake.skipped),
                *self._overview(),
                watchlist.verdict(rows),
            )

    def status_line(self) -> str:
        session, rows = self._session, self._rows()
        records = [r for post in session.posts.by_name.values() for r in post.analysis.tracker.open_records]
        mood = ", ".join(f"in {record.severity} episode {record.episode}" for record in records[:8])
        if post := session.posts.by_name.get(None):
            is_learning = post.analysis.tracker.is_blind
            last = post.digest.recent[-1] if post.digest.recent else None
            figures = [summary.accounting(post.digest, session.intake.skipped)]
            figures += [f"distance {last.nearest.distance:.2f}"] if last and last.nearest else []
        else:
            is_learning = all(row.state != "normal" for row in rows)
            figures = [watchlist.accounting(rows, session.intake.skipped)]
        dropped = [f"{self.vitals.dropped_packets_total:,.0f} dropped"] * bool(
            self.vitals.dropped_packets_total
        )
        return printable(
            "; ".join([self.problem or mood or ("learning" if is_learning else "normal"), *figures, *dropped])
        )

    def _overview(self) -> list[str]:
        """Watches may overlap, and then their sum is no rate of anything."""
        totals = self._session.overview.totals()
        if self._session.settings.watches:
            totals.packets_per_second = totals.bits_per_second = None
        return list(overview_lines(totals))

    def _digests(self) -> dict[str, Digest]:
        return {name: post.digest for name, post in self._session.posts.by_name.items() if name}

    def _exporters(self) -> list[watchlist.ExporterRow]:
        flows = self._session.intake.flows
        return (
            [watchlist.ExporterRow.of(each) for each in list(flows.exporters.known.values())] if flows else []
        )

    def _rows(self) -> list[watchlist.WatchRow]:
        return watchlist.watch_rows(self._digests(), self._exporters())

    def _watches(self) -> dict[str, Any]:
        session, rows, exporters = self._session, self._rows(), self._exporters()
        return {
            "input": printable(session.name),
            "verdict": watchlist.verdict(rows) if rows else "",
            "problem": self.problem and printable(self.problem),
            "watches": rows,
            "exporters": exporters,
            "exporter_table": list(watchlist.exporter_cells(exporters)),
        }

    def _documents(self, watch: str | None) -> Mapping[str, Any] | None:
        """How to build each document of a watch; without a name, of the worst."""
        session, posts = self._session, self._session.posts.by_name
        if watch is None and None not in posts and (rows := self._rows()):
            watch = rows[0].watch
        if not (post := posts.get(watch)):
            return None
        analysis = post.analysis

        def episodes() -> dict[str, Any]:
            stored = session.recorder.past if session.recorder else []
            records = {
                record.episode: record for record in stored if record.watch == watch
            } | post.digest.episodes
            patterns = analysis.tracker.catalogue.patterns
            return views.episodes(
                list(records.values())[-MOST_EPISODES:], patterns, session.intake.cutter.grouping
            )

        return {
            "status": lambda: self._status(post),
            "timeline": lambda: views.timeline(post.digest.detailed_points(), analysis.memory),
            "episodes": episodes,
            "likeness": lambda: likeness(analysis.memory),
        }

    def _status(self, post: Post) -> dict[str, Any]:
        session, silence = self._session, self.heartbeat - post.last_window_at if self.heartbeat else 0
        return views.status(post.analysis, post.digest, self.problem, silence) | {
            "input": printable(session.name),
            "watch": post.name,
            "skipped": session.intake.skipped,
            "warnings": list(map(printable, session.intake.doubts.sentences())),
            "overview": [] if session.is_live or post.name else self._overview(),
        }

    def _read_vitals(self) -> tuple[ServiceVitals, dict[str | None, Vitals]]:
        session = self._session
        vitals = self.vitals
        intake = self._session.intake
        cutters = self._session.intake.cutters
        vitals.input_up, vitals.input_doubts_total = self.problem is None, dict(intake.doubts.counts)
        vitals.skipped_packets_total = dict.fromkeys(REASONS, 0) | dict(intake.skipped)
        vitals.pattern_expected = {p.name: p.is_expected for p in session.posts.catalogue.patterns if p.name}
        vitals.watches, vitals.watches_refused = (
            (len(cutters), len(intake.router.refused)) if intake.router else (0, 0)
        )
        if alerts := session.alerts:
            vitals.webhook_failures_total, vitals.notify_failures_total = map(
                alerts.failures, ("webhook", "notify")
            )
            vitals.alerts_waiting = alerts.waiting
        if flows := intake.flows:
            unspread = sum(cutter.player.unspread for cutter in cutters.values())
            vitals.flow_datagrams_total = dict(flows.datagrams)
            vitals.flow_templates = flows.domains.templates
            vitals.flow_problems_total = {**flows.problems, "unspread_records": unspread}
            vitals.note_exporters(list(flows.exporters.known.values()))
        if state := session.state:
            vitals.checkpoint_failures_total = state.failures
            vitals.checkpoint_timestamp_seconds = state.saved_at
            vitals.record_failures_total = session.recorder.failures if session.recorder else 0
        posts = session.posts.by_name
        return vitals, {
            name: posts[name].read_vitals(cutter.packets)
            if name in posts
            else replace(Vitals.unmeasured(), packets_total=cutter.packets, learning=1)
            for name, cutter in cutters.items()
        }

    def _health(self, _: Request) -> Response:
        stalled = self.heartbeat is not None and time.monotonic() - self.heartbeat > STALLED_AFTER
        return Response(b"processing has stalled\n", status=503) if stalled else Response(b"ok\n")

    def _readiness(self, _: Request) -> Response:
        problem = self.problem
        return (
            Response(f"{problem}\n".encode(errors="replace"), status=503) if problem else Response(b"ready\n")
        )
