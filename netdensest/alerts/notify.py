"""Sends alerts to people through the Apprise library."""

import logging
import re
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any
from urllib.parse import parse_qs

from netdensest.alerts.destination import MAX_ANSWER_BYTES, TIMEOUT_SECONDS, Destination, Failure
from netdensest.alerts.message import Message, compose_message, instance_label
from netdensest.alerts.responses import recorded_responses
from netdensest.errors import UsageError
from netdensest.settings.secrets import NotifyUrl
from netdensest.storage.outbox import QueuedAlert

if TYPE_CHECKING:
    from requests import Response

USABLE_BODY_SHARE = 0.8  # of a service's size limit; escaping may take the rest
MAX_BODY_CHARS = 4000  # even where a service takes more
# This matches those of Apprise's debug lines that say why a delivery failed.
REASON_PATTERN = re.compile(r"Socket Exception|SMTP", re.I)
# Slack's Web API answers every error with status 200. These are the ones that its documentation calls temporary.
SLACK_TEMPORARY_PATTERN = re.compile(
    r'"error": *"(service_unavailable|internal_error|fatal_error|request_timeout|rate_?limited)"'
)
MAIL_SCHEMES = "mailto", "mailtos"
# This finds an SMTP reply's code, in the way that Python's errors and Apprise's log print it.
REPLY_CODE_PATTERN = re.compile(r"""(?:\(|refused: )([45]\d\d),? b?['"]""")


class Notifier(Destination):
    """A destination of the `notify` setting: one Apprise URL."""

    kind, is_rate_limited = "notify", True

    def __init__(self, url: NotifyUrl, label: str, variant: str = "") -> None:
        import apprise

        super().__init__(f"{label} ({url.origin})", url, variant, [url])
        # Apprise's debug log has the reason for a failure, but secrets too, so it must not reach our own log.
        apprise_log = logging.getLogger("apprise")
        apprise_log.setLevel(logging.DEBUG)
        apprise_log.propagate = False
        asset = apprise.AppriseAsset(
            app_id="netdensest", app_desc="netdensest", async_mode=False, http_redirects=False
        )
        self._apprise = apprise.Apprise(asset=asset)
        if not self._apprise.add(str(url)):
            raise UsageError(
                f"notify: Apprise cannot use {url.masked}; see its documentation for this service's URL"
            )
        self._service: Any = self._apprise[0]
        self._service.overflow_mode = apprise.OverflowMode.TRUNCATE
        self._options = parse_qs(url.partition("?")[2].lower())  # that the URL sets
        for option, attribute in (("cto", "socket_connect_timeout"), ("rto", "socket_read_timeout")):
            if option not in self._options:
                setattr(self._service, attribute, TIMEOUT_SECONDS)

    def deliver(self, alerts: Sequence[QueuedAlert]) -> Failure | None:
        return self._send(compose_message(alerts))

    def send_test(self, instance: str) -> Failure | None:
        return self._send(test_message(instance))

    def _send(self, content: Message) -> Failure | None:
        # A service without titles has the title in its body.
        title_chars = 0 if self._service.title_maxlen else len(content.title)
        max_chars = min(int(self._service.body_maxlen * USABLE_BODY_SHARE) - title_chars, MAX_BODY_CHARS)
        with recorded_responses(self._service) as responses:
            result = self._apprise.notify(
                content.body(max_chars),
                content.title,
                notify_type=content.tone,
                body_format="text",
                log_level=logging.DEBUG,
            )
        last = responses[-1] if responses else None
        if result and (last is None or self._is_success(last)):
            return None
        lines = [
            entry.message
            for entry in result.logs()
            if entry.level != "DEBUG" or REASON_PATTERN.search(entry.message)
        ]
        reason = " ".join(line for line in lines if not line.startswith("Loaded")) or "no reason was given"
        if not responses or "Socket Exception" in reason:
            return self._failure(reason, is_permanent=self._is_refusal(reason))
        return self._response_failure(next((each for each in responses if not each.ok), responses[-1]))

    def _is_success(self, response: "Response") -> bool:
        return not response.is_redirect or self._service.redirects

    def _is_refusal(self, reason: str) -> bool:
        """Whether a failure that came with no HTTP response is permanent."""
        return False

    def _response_failure(self, response: "Response") -> Failure:
        text = response.text[:MAX_ANSWER_BYTES]
        failure = self._http_failure(
            response.status_code, f"{response.reason}: {text}", response.headers.get("Retry-After")
        )
        return failure._replace(is_permanent=False) if SLACK_TEMPORARY_PATTERN.search(text) else failure


class Mail(Notifier):
    """One recipient of a mail URL. Each has its own queue, so that a failure repeats nothing for the others."""

    @classmethod
    def for_each_recipient(cls, url: NotifyUrl, label: str) -> Iterator["Mail"]:
        """Yield a destination for each address in the URL, whether it is under to, cc or bcc."""
        whole = cls(url, label)
        service = whole._service
        names = dict.fromkeys(sorted(service.cc | service.bcc), False) | {
            address: name for name, address in service.targets
        }
        if len(names) < 2:
            yield whole
            return
        for address, name in names.items():
            part = cls(url, f"{label} to {address}", variant=address)
            part._service.targets, part._service.cc, part._service.bcc = [(name, address)], set(), set()
            yield part

    def _is_refusal(self, reason: str) -> bool:
        """Replies that start with 5 are permanent, and those with 4 temporary (RFC 5321, section 4.2.1)."""
        return any(code.startswith("5") for code in REPLY_CODE_PATTERN.findall(reason))


def test_message(instance: str) -> Message:
    return Message(f"{instance_label(instance)}: a test", ["Alerts of netdensest will arrive here."])
