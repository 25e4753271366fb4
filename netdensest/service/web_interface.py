"""Serves a session over HTTP: its metrics, its health and its console."""

import logging
import ssl
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager, suppress

from netdensest.metrics.values import ServiceMetrics, WatchMetrics
from netdensest.records import Record, WindowRecord
from netdensest.service.scrape import read_watch_metrics, update_service_metrics
from netdensest.service.session import Session
from netdensest.service.session_source import SessionSource
from netdensest.service.watch_runner import WatchRunner
from netdensest.settings.tls import tls_context
from netdensest.web.route import Access, Reply, Route
from netdensest.web.scope import Refusal
from netdensest.web.source import Source

log = logging.getLogger(__name__)

UNHEALTHY_AFTER_SECONDS = 30  # without a heartbeat of the daemon, /healthz fails


@contextmanager
def serving(
    source: Source,
    routes: Sequence[Route],
    tls: ssl.SSLContext | None,
    count_error: Callable[[], None] = lambda: None,
    is_behind: Callable[[], bool] = lambda: False,
) -> Iterator[None]:
    """Serve these routes, and the console of `source` unless `page` is off, while the context is open."""
    # A replay seldom needs these, and they take memory.
    from netdensest.web.access import Gate, is_loopback
    from netdensest.web.app import Application
    from netdensest.web.routes import with_console
    from netdensest.web.server import Server

    settings, gate = source.settings, Gate(source)
    application = Application(
        with_console(routes, gate) if settings.page else routes, gate, count_error, is_behind
    )
    with closing(application), Server(settings.listen, application.asgi, tls) as server:
        host, port = server.address
        scheme, path = "https" if tls else "http", "" if settings.page else "metrics"
        log.info("serving %s://%s/%s", scheme, settings.listen.with_port(port), path)
        with suppress(Refusal):  # the gate has logged why
            if not gate.users() and settings.page and not is_loopback(host):
                log.warning(
                    "anyone who can reach this port can see the addresses in the console; "
                    "`netdensest user add` makes it need a token, and a daemon's --no-page switches it off"
                )
            elif gate.users() and not tls and not is_loopback(host):
                log.warning("tokens cross the network in the clear; set tls_certificate and tls_key")
        yield


class WebInterface:
    """The web interface of a session.

    Its owner keeps `problem` and `heartbeat` up to date. The routes run on the server's threads.
    """

    def __init__(self, session: Session) -> None:
        self.problem: str | None = "starting"  # why the session is not ready; None once it is
        # The monotonic time at which both threads of the daemon were last seen running; None in a replay.
        self.heartbeat: float | None = None
        self._session = session
        self._tls: ssl.SSLContext | None = None  # with the latest certificate

    def serve(
        self,
        resources: ExitStack,
        service_metrics: ServiceMetrics,
        is_behind: Callable[[], bool] = lambda: False,
    ) -> None:
        """Start the HTTP server, unless `listen` is off. It runs until `resources` is closed.

        Questions give way while the analysis `is_behind`.
        """
        if not self._session.settings.listen.is_on:
            return

        def count_error() -> None:
            service_metrics.http_errors_total += 1

        self.load_certificate()
        if self._tls:  # each handshake takes the latest certificate
            self._tls.sni_callback = lambda connection, *_: setattr(connection, "context", self._tls)
        source, routes = (
            SessionSource(self._session, lambda: self.problem),
            self._monitoring_routes(service_metrics),
        )
        resources.enter_context(serving(source, routes, self._tls, count_error, is_behind))

    def load_certificate(self) -> None:
        """Read the certificate's files, which may have been renewed."""
        self._tls = tls_context(self._session.settings)

    def _monitoring_routes(self, service_metrics: ServiceMetrics) -> list[Route]:
        """Return the routes for metrics and health, and set `session.observe`, so that records update the metrics."""
        from prometheus_client import CONTENT_TYPE_PLAIN_0_0_4

        from netdensest.metrics.registry import Metrics

        session = self._session

        def scrape() -> tuple[ServiceMetrics, dict[str | None, WatchMetrics]]:
            update_service_metrics(service_metrics, session, is_input_up=self.problem is None)
            return service_metrics, read_watch_metrics(session)

        metrics = Metrics(scrape)

        def observe(runner: WatchRunner, record: Record, seconds: float) -> None:
            runner.metrics.observe(record)
            service_metrics.observe(record)
            if isinstance(record, WindowRecord):
                metrics.observe(record, seconds)

        def page(*_: object) -> Reply:
            return Reply(metrics.page(), CONTENT_TYPE_PLAIN_0_0_4)

        session.observe = observe
        return [
            Route(
                "GET", "/metrics", "The metrics for Prometheus", page, Access.METRICS_READERS, work="metrics"
            ),
            Route(
                "GET", "/healthz", "Whether processing goes on", self._health, Access.EVERYBODY, work="health"
            ),
            Route(
                "GET",
                "/readyz",
                "Whether the input is open",
                self._readiness,
                Access.EVERYBODY,
                work="health",
            ),
        ]

    def _health(self, *_: object) -> Reply:
        stalled = self.heartbeat is not None and time.monotonic() - self.heartbeat > UNHEALTHY_AFTER_SECONDS
        return Reply(b"processing has stalled\n", status=503) if stalled else Reply(b"ok\n")

    def _readiness(self, *_: object) -> Reply:
        problem = self.problem
        return Reply(f"{problem}\n".encode(errors="replace"), status=503) if problem else Reply(b"ready\n")
