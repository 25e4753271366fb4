"""Episode records as JSON, for programs."""

import http.client
import urllib.error
import urllib.request
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import msgspec

from netdensest.alerts.destination import LONGEST_REASON, TIMEOUT, Destination, Failure
from netdensest.alerts.wording import one_line, origin
from netdensest.settings.secrets import HttpHeader, WebhookUrl
from netdensest.storage.outbox import Letter


class _NoRedirects(urllib.request.HTTPRedirectHandler):
    def redirect_request(self, *_: Any) -> None:
        return None  # following one would turn the POST into a GET, and lose the record


class Webhook(Destination):
    kind = "webhook"

    def __init__(self, url: WebhookUrl, headers: Sequence[HttpHeader]) -> None:
        super().__init__(url, *headers)
        self._url = url
        self._headers = {"Content-Type": "application/json", "User-Agent": "netdensest"}
        self._headers |= {name: value.strip() for name, _, value in (line.partition(":") for line in headers)}

    def deliver(self, letters: Sequence[Letter]) -> Failure | None:
        """The record, with its story as `text`, which is the field that Slack shows."""
        [letter] = letters
        extras = {
            "text": one_line(letter),
            "instance": letter.instance,
            "replay": letter.is_replay,
            "url": letter.link,
        }
        return self._post(msgspec.to_builtins(letter.record) | extras)

    def greet(self, instance: str) -> Failure | None:
        """No made-up episode, on which a program might act."""
        return self._post(
            {
                "type": "test",
                "text": f"{origin(instance)}: a test of netdensest's alerts.",
                "instance": instance,
            }
        )

    def _post(self, body: dict[str, Any]) -> Failure | None:
        request = urllib.request.Request(str(self._url), msgspec.json.encode(body), self._headers)
        try:
            urllib.request.build_opener(_NoRedirects).open(request, timeout=TIMEOUT).close()
        except urllib.error.HTTPError as error:
            answer = b""
            with error, suppress(OSError, http.client.HTTPException):
                answer = error.read(4 * LONGEST_REASON)
            return self._failure(
                f"status {error.code} {error.reason}: {answer.decode(errors='replace')}".rstrip(": "),
                error.code,
            )
        except (OSError, ValueError, http.client.HTTPException) as error:
            return self._failure(str(getattr(error, "reason", error)))
        return None
