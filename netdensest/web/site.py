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


class Site:
    def __init__(self, documents: Mapping[str, Callable[[], dict[str, Any]]]) -> None:
        """`documents` builds each of the API's documents, by its name."""
        self._documents = documents
        self._cache: dict[str, tuple[float, Response]] = {}
        self._building = threading.Lock()

    def report(self) -> bytes:
        return page({name: build() for name, build in self._documents.items()})

    def routes(self) -> Routes:
        def front_page() -> Response:
            return Response(page(), "text/html; charset=utf-8", headers={"X-Frame-Options": "DENY"})

        api: dict[str, Callable[[], Response]] = {
            f"/api/{name}": partial(self._document, name) for name in self._documents
        }
        return {path: partial(_guarded, answer) for path, answer in {"/": front_page, **api}.items()}

    def _document(self, name: str) -> Response:
        with self._building:
            if name not in self._cache or time.monotonic() > self._cache[name][0]:
                began = time.monotonic()
                response = Response(msgspec.json.encode(self._documents[name]()), "application/json")
                self._cache[name] = (
                    time.monotonic() + max(FRESH_FOR, LEISURE * (time.monotonic() - began)),
                    response,
                )
            return self._cache[name][1]


def _guarded(answer: Callable[[], Response], request: Request) -> Response:
    """A foreign name that leads to loopback is a web site trying to read the page (DNS rebinding)."""
    return (
        FOREIGN_HOST
        if is_loopback(request.local_address) and not _names_this_machine(request.host)
        else answer()
    )


def _names_this_machine(host: str) -> bool:
    try:
        name = urlsplit(f"//{host}").hostname or ""
        return name == "localhost" or is_loopback(name) or ip_address(name).is_unspecified
    except ValueError:
        return False


def is_loopback(address: str) -> bool:
    parsed = ip_address(address)
    return (getattr(parsed, "ipv4_mapped", None) or parsed).is_loopback
