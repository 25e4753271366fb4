"""What a courier asks of the place that it delivers to."""

import hashlib
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

from netdensest.outputs.text import printable
from netdensest.settings.secrets import Secret
from netdensest.storage.outbox import Letter

TIMEOUT = 5  # seconds, for each step of a request
LONGEST_REASON = 300
PASSING_STATUSES = 408, 425, 429


class Failure(NamedTuple):
    reason: str
    is_refusal: bool  # so that trying again is of no use


class Destination(ABC):
    kind: str  # the name of its setting
    is_for_people = False

    def __init__(self, url: Secret, *others: Secret) -> None:
        self.name = f"{self.kind} {url.masked}"
        self.key = f"{self.kind}-{hashlib.sha256(url.encode(errors='replace')).hexdigest()[:12]}"
        self._secrets = url, *others

    @abstractmethod
    def deliver(self, letters: Sequence[Letter]) -> Failure | None:
        """Several letters only if it is for people."""

    @abstractmethod
    def greet(self, instance: str) -> Failure | None:
        """Send a test."""

    def _failure(self, reason: str, status: int | None = None) -> Failure:
        for secret in self._secrets:
            reason = secret.scrubbed(reason)
        is_refusal = status is not None and status < 500 and status not in PASSING_STATUSES
        return Failure(printable(" ".join(reason.split())[:LONGEST_REASON]), is_refusal)
