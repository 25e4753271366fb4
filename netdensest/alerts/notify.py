"""Messages for people, through Apprise: chat, mail and pagers."""

import logging
import re
from collections.abc import Sequence
from typing import Any

from netdensest.alerts.destination import Destination, Failure
from netdensest.alerts.wording import Message, message, origin
from netdensest.errors import UsageError
from netdensest.settings.secrets import NotifyUrl
from netdensest.storage.outbox import Letter

ROOM = 0.8  # of a service's limit; escaping may take the rest
LONGEST_BODY = 4000
TELLING = re.compile(
    r"Response Details|Socket Exception|SMTP", re.I
)  # the debugging lines that hold a reason


class Notifier(Destination):
    kind, is_for_people = "notify", True

    def __init__(self, url: NotifyUrl) -> None:
        import apprise

        super().__init__(url)
        its_log = logging.getLogger("apprise")  # has the reason for a refusal, but secrets too
        its_log.setLevel(logging.DEBUG)
        its_log.propagate = False
        asset = apprise.AppriseAsset(app_id="netdensest", app_desc="netdensest", async_mode=False)
        self._apprise = apprise.Apprise(asset=asset)
        if not self._apprise.add(str(url)):
            raise UsageError(
                f"notify: Apprise cannot use {url.masked}; see its documentation for this service's URL"
            )
        self._service: Any = self._apprise[0]
        self._service.overflow_mode = apprise.OverflowMode.TRUNCATE

    def deliver(self, letters: Sequence[Letter]) -> Failure | None:
        return self._send(message(letters))

    def greet(self, instance: str) -> Failure | None:
        return self._send(Message(f"{origin(instance)}: a test", ["Alerts of netdensest will arrive here."]))

    def _send(self, words: Message) -> Failure | None:
        room = min(int(self._service.body_maxlen * ROOM) - len(words.title), LONGEST_BODY)
        result = self._apprise.notify(
            words.body(room),
            words.title,
            notify_type="failure" if words.is_alarming else "info",
            body_format="text",
            log_level=logging.DEBUG,
        )
        if result:
            return None
        lines = [
            entry.message
            for entry in result.logs()
            if entry.level != "DEBUG" or TELLING.search(entry.message)
        ]
        reason = " ".join(line for line in lines if not line.startswith("Loaded")) or "no reason was given"
        status = re.search(r"error=(\d{3})\b", reason)
        return self._failure(reason, int(status[1]) if status else None)
