"""Posts episode records to a URL, on a thread of its own."""

import http.client
import logging
import queue
import threading
import urllib.error
import urllib.request
from typing import Any

import msgspec

from netdensest.outputs.story import story
from netdensest.records import EpisodeRecord

log = logging.getLogger(__name__)

BACKLOG = 100
TIMEOUT = 5  # seconds, for each step of a request
PAUSES = (1, 5, 25)  # seconds before each retry


class _NoRedirects(urllib.request.HTTPRedirectHandler):
    def redirect_request(self, *_: Any) -> None:
        return None  # following one would turn the POST into a GET, and lose the record


class Webhook:
    def __init__(self) -> None:
        self.failures = 0
        self._abandoned = False
        self._queue: queue.SimpleQueue[tuple[str, bytes] | None] = queue.SimpleQueue()
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._deliver_all, name="webhook", daemon=True)

    def __enter__(self) -> "Webhook":
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        """What is still queued gets one try, briefly."""
        self._closing.set()
        self._queue.put(None)
        self._thread.join(TIMEOUT)
        if self._thread.is_alive():
            self._abandoned = True
            log.warning("stopping with webhook messages undelivered")

    def post(self, url: str, record: EpisodeRecord) -> None:
        """The record, with its story as `text`, which is the field that chat services show."""
        if self._queue.qsize() >= BACKLOG:
            self.failures += 1
        else:
            self._queue.put((url, msgspec.json.encode(msgspec.to_builtins(record) | {"text": story(record)})))

    def _deliver_all(self) -> None:
        while (message := self._queue.get()) and not self._abandoned:
            if problem := self._deliver(*message):
                self.failures += 1
                log.warning("the webhook did not take an episode: %s", problem)  # its URL may be a secret

    def _deliver(self, url: str, body: bytes) -> str | None:
        request = urllib.request.Request(
            url, body, {"Content-Type": "application/json", "User-Agent": "netdensest"}
        )
        for pause in (*PAUSES, None):
            try:
                urllib.request.build_opener(_NoRedirects).open(request, timeout=TIMEOUT).close()
            except (OSError, ValueError, http.client.HTTPException) as error:
                is_refusal = (
                    isinstance(error, urllib.error.HTTPError) and error.code < 500 and error.code != 429
                )
                if is_refusal or pause is None or self._closing.wait(pause):
                    return str(error)
            else:
                break
        return None
