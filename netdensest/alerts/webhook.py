"""Posts episode records as JSON to a URL, for programs."""

import http.client
import urllib.error
import urllib.request
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

import msgspec

from netdensest.alerts.destination import MAX_ANSWER_BYTES, TIMEOUT_SECONDS, Destination, Failure
from netdensest.alerts.message import instance_label, one_line
from netdensest.settings.secrets import HttpHeader, WebhookUrl
from netdensest.storage.outbox import QueuedAlert


class _NoRedirects(urllib.request.HTTPRedirectHandler):
    def redirect_request(self, *_: Any) -> None:
        return None  # following one would turn the POST into a GET, and lose the record


class HttpDestination(Destination):
    """A destination that takes JSON by HTTP POST."""

    def _post(
        self, url: str, body: object, headers: Mapping[str, str], timeout_seconds: float
    ) -> Failure | None:
        usual = {"Content-Type": "application/json", "User-Agent": "netdensest"}
        request = urllib.request.Request(url, msgspec.json.encode(body), {**usual, **headers})
        try:
            urllib.request.build_opener(_NoRedirects).open(request, timeout=timeout_seconds).close()
        except urllib.error.HTTPError as error:
            answer = b""
            with error, suppress(OSError, http.client.HTTPException):
                answer = error.read(MAX_ANSWER_BYTES)
            text = f"{error.reason}: {answer.decode(errors='replace')}"
            return self._http_failure(error.code, text, error.headers["Retry-After"])
        except (OSError, ValueError, http.client.HTTPException) as error:
            return self._failure(str(getattr(error, "reason", error)))
        return None


class Webhook(HttpDestination):
    """A destination of the `webhook` setting. It gets one HTTP POST for each record and fault."""

    kind = "webhook"

    def __init__(self, url: WebhookUrl, headers: Sequence[HttpHeader], label: str) -> None:
        super().__init__(f"{label} ({url.origin})", url, "\n".join(headers), [url, *headers])
        self._url = str(url)
        self._headers = {name: value.strip() for name, _, value in (line.partition(":") for line in headers)}

    def deliver(self, alerts: Sequence[QueuedAlert]) -> Failure | None:
        """Post the record, with a one-line description as `text`, which is the field that Slack shows."""
        [alert] = alerts
        extras = {
            "text": one_line(alert),
            "instance": alert.instance,
            "replay": alert.is_replay,
            "url": alert.link,
        }
        return self._post(
            self._url, msgspec.to_builtins(alert.record) | extras, self._headers, TIMEOUT_SECONDS
        )

    def send_test(self, instance: str) -> Failure | None:
        """Post a message of the type "test". It is no made-up episode, since a program might act on one."""
        text = f"{instance_label(instance)}: a test of netdensest's alerts."
        body = {"type": "test", "text": text, "instance": instance}
        return self._post(self._url, body, self._headers, TIMEOUT_SECONDS)
