"""Opens one incident at a pager for each of ours, and closes it. The pager knows it by a key.

No pager promises to page again for a key that it has. So an incident that turns major gets a new one.
"""

import time
from abc import abstractmethod
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from netdensest.alerts.destination import Failure, incident_key
from netdensest.alerts.message import Message, compose_message
from netdensest.alerts.notify import MAX_BODY_CHARS, Notifier, test_message
from netdensest.records import Fault
from netdensest.settings.secrets import NotifyUrl
from netdensest.storage.outbox import QueuedAlert, Step

if TYPE_CHECKING:
    from requests import Response

OPSGENIE_PRIORITIES = {"failure": 1, "warning": 4, "info": 5}  # 1 is P1, the most urgent
OPSGENIE_MAX_RESPONDERS = 50  # of one alert
SPLUNK_MAX_TITLE_CHARS = 250  # Apprise's own limit would cut the target off


class Pager(Notifier):
    """A service that keeps incidents. It gets no digests, since each incident needs its own requests."""

    is_rate_limited = False

    def __init__(self, url: NotifyUrl, label: str) -> None:
        super().__init__(url, label)
        self._service.request_rate_per_sec = 0  # a page does not wait, unless the pager answers 429

    def deliver(self, alerts: Sequence[QueuedAlert]) -> Failure | None:
        [alert] = alerts
        incident, message = alert.incident, compose_message(alerts)
        if not incident:
            assert not isinstance(alert.record, Fault)
            return self._page(incident_key(alert.record), alert.step, message)
        failure = self._page(incident.key, alert.step, message)
        if failure or alert.step != "start" or not incident.replaces:
            return failure
        note = Message(message.title, ["It has turned major, and goes on as a new alert."], tone="success")
        return self._page(incident.replaces, "end", note)

    def send_test(self, instance: str) -> Failure | None:
        """Send an alert of the lowest severity, and close it."""
        key, message = f"netdensest-test-{time.time_ns()}", test_message(instance)
        return self._page(key, "start", message) or self._page(key, "end", message._replace(tone="success"))

    @abstractmethod
    def _page(self, key: str, step: Step, message: Message) -> Failure | None:
        """Open, update or close the incident with this key."""


class PagerDuty(Pager):
    """PagerDuty's Events API v2. A second trigger with the same `dedup_key` adds to the open alert."""

    def _page(self, key: str, step: Step, message: Message) -> Failure | None:
        self._service.dedup, self._service.action = key, "resolve" if step == "end" else "trigger"
        return self._send(message)


class SplunkOnCall(Pager):
    """The REST endpoint of Splunk On-Call. CRITICAL opens an incident, and RECOVERY with its `entity_id` closes it."""

    def _page(self, key: str, step: Step, message: Message) -> Failure | None:
        self._service.entity_id, self._service.action = key, "map"
        self._service.title_maxlen = SPLUNK_MAX_TITLE_CHARS
        return self._send(message)

    def _is_success(self, response: "Response") -> bool:
        return b'"result":"failure"' not in response.content.replace(b" ", b"")


class Opsgenie(Pager):
    """The Alert API of Opsgenie and of Jira Service Management.

    Apprise can only close an alert that the same process has opened, so later requests are made here, by its alias.
    """

    def _page(self, key: str, step: Step, message: Message) -> Failure | None:
        if step != "start":
            note = f"{message.title}\n{message.body(MAX_BODY_CHARS)}"
            body = {"source": "netdensest", "note": note}
            return self._post(f"{key}/{'close' if step == 'end' else 'notes'}", body)
        service = self._service
        service.alias, service.action, service.batch_size = key, "new", OPSGENIE_MAX_RESPONDERS
        if "priority" not in self._options:
            service.priority = OPSGENIE_PRIORITIES[message.tone]
        return self._send(message)

    def _alerts_url(self) -> str:
        from apprise.plugins.opsgenie import OPSGENIE_API_LOOKUP

        return OPSGENIE_API_LOOKUP[self._service.region_name]

    def _post(self, path: str, body: dict[str, Any]) -> Failure | None:
        import requests

        try:
            response = requests.post(
                f"{self._alerts_url()}/{path}?identifierType=alias",
                json=body,
                headers={"Authorization": f"GenieKey {self._service.apikey}", "User-Agent": "netdensest"},
                verify=self._service.verify_certificate,
                timeout=self._service.request_timeout,
                allow_redirects=False,
            )
        except requests.RequestException as error:
            return self._failure(str(error))
        return None if 200 <= response.status_code < 300 else self._response_failure(response)


class Jira(Opsgenie):
    """Jira Service Management, which has Opsgenie's API at another URL."""

    def _alerts_url(self) -> str:
        from apprise.plugins.jira import JIRA_API_LOOKUP

        return JIRA_API_LOOKUP[self._service.region_name]


PAGERS: dict[str, type[Notifier]] = {
    "pagerduty": PagerDuty,
    "splunk": SplunkOnCall,
    "victorops": SplunkOnCall,
    "opsgenie": Opsgenie,
    "jira": Jira,
}
