"""A small read-only HTTP server that slow clients cannot hold up."""

import contextlib
import logging
import socket
import socketserver
import threading
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from http.server import BaseHTTPRequestHandler
from typing import Any
from urllib.parse import parse_qs

from netdensest.errors import InputError
from netdensest.settings.addresses import Endpoint

log = logging.getLogger(__name__)

MAX_CLIENTS = 64  # when one more connects, the oldest connection is closed
CLIENT_TIMEOUT_SECONDS = 10  # for each read or write on a connection
SHUTDOWN_POLL_SECONDS = 0.1  # how long stopping the server may take


@dataclass(frozen=True)
class Request:
    """What a route may know of a request: its Host header, the address that it arrived at, and its query."""

    host: str
    local_address: str
    query: Mapping[str, str]


@dataclass(frozen=True)
class Response:
    """A route's complete answer."""

    body: bytes
    content_type: str = "text/plain; charset=utf-8"
    status: int = 200
    headers: Mapping[str, str] = field(default_factory=dict)


Routes = Mapping[str, Callable[[Request], Response]]


class Server(socketserver.ThreadingTCPServer):
    """Serves `routes` with a thread per connection. It binds when created, and serves inside a `with` block."""

    allow_reuse_address = daemon_threads = True
    request_queue_size = 128

    def __init__(self, endpoint: Endpoint, routes: Routes, count_error: Callable[[], None]) -> None:
        """`count_error` is called for each request that fails unexpectedly."""
        self._routes, self._count_error = routes, count_error
        self._failed_paths: set[str] = set()  # each is logged once, so that no client can fill the log
        self._clients: list[socket.socket] = []
        try:
            self.address_family, address = endpoint.resolve()
            super().__init__(address, _Handler)
        except OSError as error:
            raise InputError(
                f"cannot listen on {endpoint}: {error.strerror}; choose another --listen HOST:PORT, or --listen off"
            ) from None

    def __enter__(self) -> "Server":
        threading.Thread(
            target=self.serve_forever, args=[SHUTDOWN_POLL_SECONDS], name="http", daemon=True
        ).start()
        return self

    def __exit__(self, *_: object) -> None:
        self.shutdown()
        self.server_close()

    def answer(self, path: str, request: Request) -> Response:
        if path not in self._routes:
            return Response(b"not found; try /metrics\n", status=404)
        try:
            return self._routes[path](request)
        except Exception as error:  # the other routes and the analysis go on
            self._count_error()
            if path not in self._failed_paths:
                self._failed_paths.add(path)
                log.error("a request for %s met an unexpected error, %r; please report it", path, error)
            return Response(b"an unexpected error occurred; the log has more\n", status=500)

    def verify_request(self, request: Any, client_address: Any) -> bool:
        """Accepts every connection, and closes the oldest one if there are then too many."""
        self._clients = [client for client in self._clients if client.fileno() >= 0] + [request]
        if len(self._clients) > MAX_CLIENTS:
            with contextlib.suppress(OSError):
                self._clients.pop(0).shutdown(socket.SHUT_RDWR)
        return True


class _Handler(BaseHTTPRequestHandler):
    server: Server
    timeout = CLIENT_TIMEOUT_SECONDS
    server_version, sys_version = "netdensest", ""

    def handle(self) -> None:
        with contextlib.suppress(OSError):  # the client went away
            super().handle()

    def do_GET(self) -> None:
        path, _, query = self.path.partition("?")
        # A parameter that is repeated means the same as one with commas between its values.
        parameters = {name: ",".join(values) for name, values in parse_qs(query).items()}
        request = Request(self.headers.get("Host", ""), self.connection.getsockname()[0], parameters)
        response = self.server.answer(path, request)
        self.send_response(response.status)
        self.send_header("Content-Type", response.content_type)
        self.send_header("Content-Length", str(len(response.body)))
        for name, value in {
            "X-Content-Type-Options": "nosniff",
            "Cache-Control": "no-store",
            **response.headers,
        }.items():
            self.send_header(name, value)
        self.end_headers()
        if self.command == "GET":
            self.wfile.write(response.body)

    do_HEAD = do_GET

    def log_message(self, format: str, *args: Any) -> None:
        pass
