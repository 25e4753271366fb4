"""The routes of the live page and its API, and the report, which is the same page with its data embedded."""

import threading
import time
from collections.abc import Callable, Mapping
from functools import partial
from ipaddress import ip_address
from typing import Any
from urllib.parse import urlsplit

import msgspec

from netdensest.capture.batch import LATEST_TIME
from netdensest.errors import NetdensestError, UsageError
from netdensest.query.memory import Memory
from netdensest.render.text import printable
from netdensest.settings.units import SECOND
from netdensest.web.documents import NAMES, Build, WatchDocuments
from netdensest.web.page import page
from netdensest.web.questions import QUESTIONS
from netdensest.web.server import Request, Response, Routes

MIN_CACHE_SECONDS = 1  # however many clients ask, a document is built no more often
# A costly document is cached for this many times the processor time that it took to build.
CACHE_TO_BUILD_TIME_RATIO = 50
FOREIGN_HOST = Response(
    b"this page is served only as localhost; point any proxy's Host header there\n", status=403
)


UNKNOWN_WATCH = Response(b"there is no such watch yet; /api/watches lists them\n", status=404)
MAX_QUESTION_WAIT_SECONDS = 10  # for the questions before it
FULL_DETAIL_WATCHES = 8  # in a report; further ones share the space of as many again
MAX_CACHED_DOCUMENTS = 32  # when the cache holds this many, it is emptied
MAX_CACHED_BYTES = 8 << 20  # likewise


class Site:
    """Serves and caches the JSON documents that the page shows."""

    def __init__(
        self,
        watches: Build,
        documents: Callable[[str | None], WatchDocuments | None],
        memory: Callable[[str | None], Memory | None] = lambda _: None,
    ) -> None:
        """`watches` builds the overview. `documents` returns those of a watch, or None if it is unknown.

        `memory` does the same for questions, which are about the whole input unless they name a watch.
        """
        self._watches, self._documents, self._memory = watches, documents, memory
        # From (document, watch, range) to (time of expiry, response).
        self._cache: dict[tuple[str, str | None, tuple[int, int] | None], tuple[float, Response]] = {}
        self._building = threading.Lock()
        self._asking = threading.Lock()  # for what reads conversations, which may take seconds

    def report(self) -> bytes:
        """Returns a standalone HTML page with the current documents embedded."""

        def built(watch: str | None, detail: float = 1) -> dict[str, Any]:
            documents = self._documents(watch)
            return documents.for_report(detail) if documents else {}

        overview = self._watches()
        rest = max(len(overview["watches"]) - FULL_DETAIL_WATCHES, FULL_DETAIL_WATCHES)
        by_watch = {
            row.watch: built(row.watch, 1 if rank < FULL_DETAIL_WATCHES else FULL_DETAIL_WATCHES / rest)
            for rank, row in enumerate(overview["watches"])
        }
        return page(({} if by_watch else built(None)) | {"watches": overview, "by_watch": by_watch})

    def routes(self) -> Routes:
        def front_page(_: Request) -> Response:
            return Response(page(), "text/html; charset=utf-8", headers={"X-Frame-Options": "DENY"})

        api: dict[str, Callable[[Request], Response]] = {
            f"/api/{name}": partial(self._document, name) for name in (*NAMES, "watches")
        }
        api |= {f"/api/{name}": partial(self._question, name) for name in QUESTIONS}
        return {
            path: partial(_refuse_foreign_host, answer) for path, answer in {"/": front_page, **api}.items()
        }

    def _document(self, name: str, request: Request) -> Response:
        """Answers from the cache, or builds the document. Only one of the quick ones is built at a time."""
        try:
            span = _span(request.query) if name == "talkers" else None
        except (KeyError, ValueError):
            return Response(
                b"give both since and until, in seconds since the epoch and in order\n", status=400
            )
        key = name, None if name == "watches" else request.query.get("watch"), span
        with self._asking if name == "talkers" else self._building:
            expiry, response = self._cache.get(key, (0, UNKNOWN_WATCH))
            if time.monotonic() > expiry:
                began = time.thread_time()  # waiting for a busy analysis does not make a document costly
                if name == "watches":
                    document = self._watches()
                elif documents := self._documents(key[1]):
                    document = documents.build(name, span)
                else:
                    return UNKNOWN_WATCH
                response = Response(msgspec.json.encode(document), "application/json")
                cached_bytes = sum(len(cached.body) for _, cached in list(self._cache.values()))
                if len(self._cache) >= MAX_CACHED_DOCUMENTS or cached_bytes > MAX_CACHED_BYTES:
                    self._cache.clear()
                lifetime = max(MIN_CACHE_SECONDS, CACHE_TO_BUILD_TIME_RATIO * (time.thread_time() - began))
                self._cache[key] = time.monotonic() + lifetime, response
            return response

    def _question(self, name: str, request: Request) -> Response:
        """Answers one question at a time."""
        if not self._asking.acquire(timeout=MAX_QUESTION_WAIT_SECONDS):
            return Response(b"other questions are being answered; ask again in a few seconds\n", status=503)
        try:
            if not (memory := self._memory(watch := request.query.get("watch"))) and watch:
                return UNKNOWN_WATCH
            if not memory or not len(memory.view.heads):
                return Response(
                    b"no traffic is remembered yet; the first block takes some seconds\n", status=404
                )
            return Response(msgspec.json.encode(QUESTIONS[name](memory, request.query)), "application/json")
        except NetdensestError as error:
            return Response(
                f"{printable(str(error))}\n".encode(), status=400 if isinstance(error, UsageError) else 404
            )
        finally:
            self._asking.release()


def _span(query: Mapping[str, str]) -> tuple[int, int] | None:
    if not query.keys() & {"since", "until"}:
        return None
    since, until = float(query["since"]), float(query["until"])
    if not 0 <= since <= until < LATEST_TIME / SECOND:
        raise ValueError
    return round(since * SECOND), round(until * SECOND)


def _refuse_foreign_host(answer: Callable[[Request], Response], request: Request) -> Response:
    """Refuses a request that reaches a loopback address under a foreign host name, and answers any other.

    Such a request comes from a web site that tries to read the page by DNS rebinding.
    """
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
