"""The live page with its API, and the report."""

import threading
import time
from collections.abc import Callable, Mapping
from functools import partial
from ipaddress import ip_address
from typing import Any
from urllib.parse import urlsplit

import msgspec

from netdensest.web.page import page
from netdensest.web.server import Request, Response, Routes

FRESH_FOR = 1  # seconds; however many clients ask, a document is built no more often
LEISURE = 50  # and a costly one is kept for so many times what it took
FOREIGN_HOST = Response(
    b"this page is served only as localhost; point any proxy's Host header there\n", status=403
)


DOCUMENTS = "status", "timeline", "episodes", "likeness"
MOST_REPORTED = 24  # watches, whose charts a report holds
MOST_CACHED = 64

Build = Callable[[], dict[str, Any]]


class Site:
    def __init__(self, watches: Build, documents: Callable[[str | None], Mapping[str, Build] | None]) -> None:
        """`watches` builds the overview; `documents` says how to build those of a watch, if there is such a one."""
        self._watches, self._documents = watches, documents
        self._cache: dict[tuple[str, str | None], tuple[float, Response]] = {}
        self._building = threading.Lock()

    def report(self) -> bytes:
        def built(watch: str | None) -> dict[str, Any]:
            return {name: build() for name, build in (self._documents(watch) or {}).items()}

        overview = self._watches()
        by_watch = {row.watch: built(row.watch) for row in overview["watches"][:MOST_REPORTED]}
        return page(({} if by_watch else built(None)) | {"watches": overview, "by_watch": by_watch})

    def routes(self) -> Routes:
        def front_page(_: Request) -> Response:
            return Response(page(), "text/html; charset=utf-8", headers={"X-Frame-Options": "DENY"})

        api: Routes = {f"/api/{name}": partial(self._document, name) for name in (*DOCUMENTS, "watches")}
        return {path: partial(_guarded, answer) for path, answer in {"/": front_page, **api}.items()}

    def _document(self, name: str, request: Request) -> Response:
        key = name, None if name == "watches" else request.query.get("watch")
        with self._building:
            if key not in self._cache or time.monotonic() > self._cache[key][0]:
                began = time.monotonic()
                build = self._watches if name == "watches" else (self._documents(key[1]) or {}).get(name)
                if not build:
                    return Response(b"there is no such watch yet; /api/watches lists them\n", status=404)
                response = Response(msgspec.json.encode(build()), "application/json")
                if len(self._cache) >= MOST_CACHED:
                    self._cache.clear()
                self._cache[key] = (
                    time.monotonic() + max(FRESH_FOR, LEISURE * (time.monotonic() - began)),
                    response,
                )
            return self._cache[key][1]


def _guarded(answer: Callable[[Request], Response], request: Request) -> Response:
    """A foreign name that leads to loopback is a web site trying to read the page (DNS rebinding)."""
    is_foreign = is_loopback(request.local_address) and not _names_this_machine(request.host)
    return FOREIGN_HOST if is_foreign else answer(request)


def _names_this_machine(host: str) -> bool:
    try:
        name = urlsplit(f"//{host}").hostname or ""
        return name == "localhost" or is_loopback(name) or ip_address(name).is_unspecified
    except ValueError:
        return False


def is_loopback(address: str) -> bool:
    parsed = ip_address(address)
    return (getattr(parsed, "ipv4_mapped", None) or parsed).is_loopback
