"""The interface that every destination of alerts implements, and how it reports a failure."""

import hashlib
import math
import time
from abc import ABC, abstractmethod
from collections.abc import Sequence
from contextlib import suppress
from email.utils import parsedate_to_datetime
from typing import NamedTuple

from netdensest.records import EpisodeRecord, incident_number
from netdensest.render.text import printable
from netdensest.settings.secrets import Secret
from netdensest.storage.outbox import QueuedAlert

CUSTOMER = "notify_customer"  # the kind of the destinations that are not the operator's
TIMEOUT_SECONDS = 30  # for each step of a request; a receiver that is given up on may still page somebody
MAX_REASON_CHARS = 300  # of a receiver's answer, in the log
MAX_ANSWER_BYTES = 4 * MAX_REASON_CHARS  # that are read of an error's body; a character has up to four
RETRYABLE_STATUSES = 408, 425, 429  # Request Timeout, Too Early and Too Many Requests; 5xx is retried too
MAX_RETRY_AFTER_SECONDS = 3600  # that a receiver can ask for


class Failure(NamedTuple):
    """Why a delivery failed. The reason is safe to log: it is printable, and secrets are removed."""

    reason: str
    is_permanent: bool  # the receiver refused the message, so trying again is of no use
    retry_after: float = 0  # the seconds for which the receiver asked to be left alone


class Destination(ABC):
    """A receiver of alerts.

    `name` identifies it in the log and `key` in the outbox. Neither reveals the URL, which is a secret.
    """

    kind: str  # the name of its setting
    is_rate_limited = False  # if so, it may get several alerts as one digest
    takes_all_at_once = False  # whether one message can hold all the alerts that wait
    max_retry_seconds = math.inf  # between two tries

    def __init__(self, name: str, url: str, variant: str = "", secrets: Sequence[Secret] = ()) -> None:
        """`variant` tells apart the destinations of one URL, such as a webhook with different headers."""
        self.name = name
        self._hashes = short_hash(url) + (f".{short_hash(variant)}" if variant else "")
        self._secrets = secrets

    @property
    def key(self) -> str:
        return f"{self.kind}-{self._hashes}"

    @abstractmethod
    def deliver(self, alerts: Sequence[QueuedAlert]) -> Failure | None:
        """Send the alerts as one message, and return None on success."""

    @abstractmethod
    def send_test(self, instance: str) -> Failure | None:
        """Send a test message from the named instance, and return None on success."""

    def safe(self, text: str) -> str:
        """Return a text for the log: short, printable, and without this destination's secrets."""
        for secret in self._secrets:
            text = secret.scrubbed(text)
        return printable(" ".join(text.split())[:MAX_REASON_CHARS])

    def _failure(self, reason: str, *, is_permanent: bool = False) -> Failure:
        return Failure(self.safe(reason), is_permanent)

    def _http_failure(self, status: int, answer: str, retry_after: str | None) -> Failure:
        """Build a `Failure` from an answer's status, its text and its header Retry-After."""
        if 300 <= status < 400:
            answer = "it is a redirect, which would lose the message; use the final URL"
        is_permanent = status < 500 and status not in RETRYABLE_STATUSES
        failure = self._failure(f"status {status} {answer}".rstrip(": "), is_permanent=is_permanent)
        return failure._replace(retry_after=_seconds_to_wait(retry_after or "0"))


def short_hash(text: str) -> str:
    return hashlib.sha256(text.encode(errors="replace")).hexdigest()[:12]


def incident_key(first: EpisodeRecord, sender: str = "") -> str:
    """Return the key by which a pager knows an incident. Alerts of outbox format 1 have no `sender`."""
    return f"netdensest-{incident_number(first)}-{short_hash(sender + first.began)}"


def _seconds_to_wait(retry_after: str) -> float:
    """Read the header Retry-After, which holds seconds or a date (RFC 9110, section 10.2.3)."""
    seconds = 0.0
    with suppress(ValueError, OverflowError):
        is_number = retry_after.strip().replace(".", "", 1).isdecimal()
        seconds = (
            float(retry_after) if is_number else parsedate_to_datetime(retry_after).timestamp() - time.time()
        )
    return min(max(seconds, 0), MAX_RETRY_AFTER_SECONDS)
