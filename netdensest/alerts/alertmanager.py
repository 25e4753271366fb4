"""Posts major incidents and faults to an Alertmanager, through version 2 of its API.

An Alertmanager knows an alert by its labels. It keeps alerts only in memory, and takes one as resolved once its
`endsAt` has passed. So what is open is posted again and again, each time with an `endsAt` that lies a little ahead.
"""

import base64
import time
from collections.abc import Sequence
from ipaddress import ip_network
from typing import Any
from urllib.parse import unquote, urlsplit

from netdensest.alerts.destination import Failure
from netdensest.alerts.message import labelled_facts, subject
from netdensest.alerts.webhook import HttpDestination
from netdensest.episodes.same_traffic import is_specific
from netdensest.records import EpisodeRecord, Fault
from netdensest.render.text import printable
from netdensest.render.traffic import MANY, service_words
from netdensest.settings import Settings
from netdensest.settings.secrets import AlertmanagerUrl
from netdensest.settings.units import MINUTE, SECOND, parse_time, rfc3339
from netdensest.storage.outbox import QueuedAlert

REPEAT_SECONDS = 10  # between two posts of what is open
TIMEOUT_SECONDS = 10  # for each step of a request, as Prometheus has it
VALID_TIME = 5 * MINUTE  # of a firing alert, which is how long the daemon may be away
# An alert that is resolved within the route's group_wait notifies nobody. So one that could not be posted until it
# was over fires for this long.
LATE_VALID_TIME = 45 * SECOND
MIN_LATENESS = 2 * SECOND  # of a start, for it to count as late
# Redundant daemons must give equal labels, but their samples may rank targets and vectors differently. The labels
# therefore name the first in sorted order among those with at least this fraction of the largest share.
MIN_LEADING_RATIO = 0.3
WHOLE_INPUT = "all"  # the label `watch` without watches; an Alertmanager drops a label that is empty
RENAMED_FACTS = {"Now": "rate", "Peak": "rate"}  # as annotations; the other facts keep their names


class Alertmanager(HttpDestination):
    """A destination of the `alertmanager` setting."""

    kind, takes_all_at_once, max_retry_seconds = "alertmanager", True, 5

    def __init__(self, url: AlertmanagerUrl, label: str) -> None:
        super().__init__(f"{label} ({url.origin})", url, secrets=[url])
        parts = urlsplit(url)
        login, _, host = parts.netloc.rpartition("@")
        self._url = f"{parts.scheme}://{host}{parts.path.rstrip('/')}/api/v2/alerts"
        token = base64.b64encode(unquote(login).encode()).decode()
        self._headers = {"Authorization": f"Basic {token}"} if login else {}

    def deliver(self, alerts: Sequence[QueuedAlert]) -> Failure | None:
        """Post the latest state of each alert. Its `endsAt` goes by the system's clock, and not by the traffic's."""
        now, posted, late = time.time_ns(), {}, set()
        for alert in alerts:
            assert alert.incident
            labels = alert.incident.labels | ({"replay": "true"} if alert.is_replay else {})
            key = tuple(labels.items())
            if alert.step == "start" and now - alert.written >= MIN_LATENESS:
                late.add(key)
            valid_time = VALID_TIME
            if alert.step == "end":  # it resolves now, unless its start has only just been posted
                valid_time = LATE_VALID_TIME if key in late else 0
            posted[key] = {
                "labels": labels,
                "annotations": _annotations(alert),
                "startsAt": rfc3339(min(parse_time(alert.incident.began), now)),
                "endsAt": rfc3339(now + valid_time),
            } | ({"generatorURL": alert.link} if alert.link else {})
        return self._post(self._url, list(posted.values()), self._headers, TIMEOUT_SECONDS)

    def send_test(self, instance: str) -> Failure | None:
        """Post an alert that fires for long enough to be routed, and then resolves itself."""
        alert: dict[str, Any] = {
            "labels": {"alertname": "NetdensestTest", "severity": "info", "instance": instance},
            "annotations": {"summary": "Alerts of netdensest will arrive here."},
            "endsAt": rfc3339(time.time_ns() + LATE_VALID_TIME),
        }
        return self._post(self._url, [alert], self._headers, TIMEOUT_SECONDS)


def incident_labels(first: EpisodeRecord, settings: Settings) -> dict[str, str]:
    """Return the labels that an incident keeps, from its `first` record.

    They depend on the traffic, and not on the daemon that has seen it. So `watch` is the one with the smallest prefix
    that holds the target, whichever watch has seen the incident first.
    """
    targets = [
        t for t in first.targets if t.share >= MIN_LEADING_RATIO * first.targets[0].share and is_specific(t)
    ]
    target = min(targets, key=lambda each: ip_network(each.target).network_address.packed, default=None)
    services = [each for each in first.services if not each.fragments] or first.services
    vectors = [
        s.name or service_words(s) for s in services if s.share >= MIN_LEADING_RATIO * services[0].share
    ]
    holding = [
        (prefix.network.num_addresses, watch.name)
        for watch in settings.watches
        for prefix in watch.addresses
        if target
        and ip_network(target.target)[0] in prefix.network
        and ip_network(target.target)[-1] in prefix.network
    ]
    is_loss = first.kind == "loss"
    return {
        "alertname": "NetdensestOutage" if is_loss else "NetdensestAttack",
        "severity": first.severity,
        "target": "link" if is_loss else target.target if target else MANY,
        "vector": "outage" if is_loss else min(vectors, default="unknown"),
        "watch": (min(holding)[1] if holding and not is_loss else first.watch) or WHOLE_INPUT,
    }


def fault_labels(fault: Fault, instance: str) -> dict[str, str]:
    """Return a fault's labels. A stopped exporter has the same ones at every daemon; other faults name the daemon."""
    return {
        "alertname": "NetdensestFault",
        "severity": fault.severity,
        "target": min(fault.exporters, default=instance),
        "vector": fault.kind,
        "watch": WHOLE_INPUT,
    }


def _annotations(alert: QueuedAlert) -> dict[str, str]:
    facts = {label: printable(text) for label, text in labelled_facts(alert)}
    return (
        {"summary": printable(subject(alert.record)), "description": "\n".join(map(": ".join, facts.items()))}
        | {RENAMED_FACTS.get(label, label.lower()): text for label, text in facts.items()}
        | {"instance": alert.instance}
        | ({"link": alert.link} if alert.link else {})
    )
