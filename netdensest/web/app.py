"""The web application. It takes every request through the gate, the parameters, a worker thread and the handler."""

import asyncio
import logging
import re
from collections.abc import Awaitable, Callable, Sequence
from functools import partial
from typing import Any, get_args
from urllib.parse import parse_qs

import msgspec
from starlette import routing
from starlette.applications import Starlette
from starlette.middleware import Middleware
from starlette.middleware.gzip import GZipMiddleware
from starlette.requests import ClientDisconnect, Request
from starlette.responses import Response

from netdensest.errors import NetdensestError, UsageError
from netdensest.render.text import printable
from netdensest.storage.users import SESSION_SECONDS
from netdensest.web.access import SAFE_METHODS, Gate
from netdensest.web.cache import TimedCache
from netdensest.web.page import HTML, page
from netdensest.web.parameters import read_parameters
from netdensest.web.route import JSON, Access, Reply, Route, Work
from netdensest.web.scope import Refusal
from netdensest.web.workers import TimeLimit, WorkerPool

log = logging.getLogger(__name__)

MAX_BODY_BYTES = 16 << 10
RETRY_SECONDS = 2  # after a 503
GZIP_LEVEL = 1
METHODS = [*SAFE_METHODS, "POST", "PUT", "PATCH", "DELETE", "OPTIONS"]
HEADERS = {
    "X-Content-Type-Options": "nosniff",
    "X-Frame-Options": "DENY",
    "Referrer-Policy": "same-origin",
    "Cache-Control": "no-store",
}
STATUS_HEADERS = {401: {"WWW-Authenticate": "Bearer"}, 503: {"Retry-After": str(RETRY_SECONDS)}}
# The commands' messages name flags. These are parameters here.
FLAG_DASHES = re.compile(
    r"(?<!\S)--(?=(by|order|for|reason|watch|host|source|target|service|exporter|interface|asn)\b(?!-data))"
)


class Application:
    """Serves a list of routes. `asgi` is for the server."""

    def __init__(
        self,
        routes: Sequence[Route],
        gate: Gate,
        count_error: Callable[[], None],
        is_analysis_behind: Callable[[], bool] = lambda: False,
    ) -> None:
        """`count_error` is called for each request that fails unexpectedly."""
        self._gate, self._count_error, self._is_analysis_behind = gate, count_error, is_analysis_behind
        self._pools = {work: WorkerPool(work) for work in get_args(Work)}
        self._cache = TimedCache[Reply](lambda reply: len(reply.body))
        # Each route's failure is logged once, so that no client can fill the log.
        self._failed: set[str] = set()
        self._known = [
            self._endpoint(each.path, [each.method], partial(self._answer, each)) for each in routes
        ]
        self.asgi = Starlette(
            routes=[*self._known, self._endpoint("/{rest:path}", METHODS, self._answer_unknown)],
            middleware=[Middleware(GZipMiddleware, compresslevel=GZIP_LEVEL)],
        )

    def close(self) -> None:
        for pool in self._pools.values():
            pool.close()

    def _endpoint(
        self, path: str, methods: list[str], answer: Callable[[Request], Awaitable[Reply]]
    ) -> routing.Route:
        async def respond(request: Request) -> Response:
            try:
                reply = await answer(request)
            except NetdensestError as error:
                reply = _refusal(error, is_front_page=path == "/")
            except ClientDisconnect:
                reply = Reply(b"", status=400)
            except Exception as error:  # the other routes and the analysis go on
                self._count_error()
                if path not in self._failed:
                    self._failed.add(path)
                    log.error("a request for %s met an unexpected error, %r; please report it", path, error)
                reply = Reply(b"an unexpected error occurred; the log has more\n", status=500)
            return self._response(request, reply)

        return routing.Route(path, respond, methods=methods)

    async def _answer(self, route: Route, request: Request) -> Reply:
        scope = self._gate.admit(request, route.access)
        given = await _given(request)
        asked, key = read_parameters(route.parameters, given), (route.path, str(given), tuple(scope.watches))
        if route.is_cached and (reply := self._cache.get(key)):
            return reply
        limit = TimeLimit(self._is_analysis_behind)
        scope.before_reading = limit.check

        def handle() -> Reply:
            limit.begin()
            answer = route.handler(scope, asked)
            return answer if isinstance(answer, Reply) else Reply(msgspec.json.encode(answer), JSON)

        job = partial(self._cache.get_or_make, key, handle) if route.is_cached else handle
        # With the body read, the next message is that the client has gone. A change is made all the same.
        gone = asyncio.ensure_future(request.receive())
        gone.add_done_callback(lambda _: setattr(limit, "is_abandoned", True))
        try:
            return await self._pools[route.work].run(scope.user.name if scope.user else None, job)
        finally:
            limit.is_abandoned = True
            gone.cancel()
            if scope.is_change:
                self._cache.clear()

    async def _answer_unknown(self, request: Request) -> Reply:
        """Refuse a request that fits no route. Only those who may read learn which routes there are."""
        self._gate.admit(request, Access.READERS)
        if any(each.matches(request.scope)[0] is not routing.Match.NONE for each in self._known):
            raise Refusal(405, f"this route does not take {request.method}")
        raise Refusal(404, "not found; try /metrics, or /api/openapi.json for the console's routes")

    def _response(self, request: Request, reply: Reply) -> Response:
        headers = HEADERS | STATUS_HEADERS.get(reply.status, {}) | {"Content-Type": reply.content_type}
        response = Response(reply.body, reply.status, headers)
        if reply.cookie is not None:
            # Behind a proxy, only the browser's Origin tells that it uses HTTPS.
            is_secure = request.scope["scheme"] == "https" or request.headers.get("origin", "").startswith(
                "https:"
            )
            max_age = SESSION_SECONDS if reply.cookie else 0
            response.set_cookie(
                self._gate.cookie_name,
                reply.cookie,
                max_age,
                secure=is_secure,
                httponly=True,
                samesite="strict",
            )
        return response


async def _given(request: Request) -> dict[str, Any]:
    """Return the parameters of the query, the body and the path. A repeated one is joined with commas."""
    body = b""
    async for chunk in request.stream():
        if len(body := body + chunk) > MAX_BODY_BYTES:
            raise Refusal(413, f"a request's body takes at most {MAX_BODY_BYTES:,} bytes")
    if request.method in SAFE_METHODS:
        return _form(request.scope["query_string"], keeps_blanks=False) | request.path_params
    try:
        fields = msgspec.json.decode(body, type=dict) if body.lstrip()[:1] in (b"{", b"[") else _form(body)
    except (msgspec.DecodeError, UnicodeDecodeError, RecursionError):
        raise UsageError('the body is no JSON object; send one such as {"for": "2h"}') from None
    return _form(request.scope["query_string"]) | fields | request.path_params


def _form(text: bytes, *, keeps_blanks: bool = True) -> dict[str, Any]:
    """Return the fields of a query or a form.

    A change keeps its blank fields, since a silence whose target was left out would cover everything.
    """
    fields = parse_qs(text.decode(errors="replace"), keep_blank_values=keeps_blanks)
    return {name: ",".join(values) for name, values in fields.items()}


def _refusal(error: NetdensestError, *, is_front_page: bool) -> Reply:
    """Return the reply for an error.

    The page holds no data, and asks for a token itself. So it is also the body of its own 401.
    """
    if isinstance(error, Refusal):
        status, message = error.status, str(error)
    else:
        status, message = 400 if isinstance(error, UsageError) else 404, FLAG_DASHES.sub("", str(error))
    if is_front_page and status == 401:
        return Reply(page(), HTML, status)
    return Reply(f"{printable(message)}\n".encode(), status=status)
