"""Tests of pagers, chats and mail, against servers on loopback that answer as the services' documents say."""

import re
import time
from email.utils import formatdate

import pytest

from netdensest.alerts.destinations import routes
from netdensest.settings import loading
from tests.alerting import LATER, attack, dispatcher, end_of, send
from tests.receiver import MailServer


class PagerDuty:
    url, success = "pagerduty://routingkey@apikey", (202, '{"status":"success"}', None)
    severities = "warning", "critical"

    @staticmethod
    def read(path, body):
        """Return the action, key and severity of a valid request. The other two classes do the same."""
        assert (path, body["routing_key"]) == ("/events.pagerduty.com/v2/enqueue", "routingkey")
        assert len(body["dedup_key"]) <= 255
        if body["event_action"] == "resolve":
            return "close", body["dedup_key"], None
        assert 0 < len(body["payload"]["summary"]) <= 1024
        return "open", body["dedup_key"], body["payload"]["severity"]


class SplunkOnCall:
    url, success = "splunk://routingkey@apikey", (200, '{"result":"success"}', None)
    severities = "WARNING", "CRITICAL"

    @staticmethod
    def read(path, body):
        assert path == "/alert.victorops.com/integrations/generic/20131114/alert/apikey/routingkey"
        return (
            "close" if body["message_type"] == "RECOVERY" else "open",
            body["entity_id"],
            body["message_type"],
        )


class Opsgenie:
    url, success = "opsgenie://apikey/@ann/@bob?region=eu", (202, '{"requestId":"1"}', None)
    severities, base = ("P4", "P1"), "/api.eu.opsgenie.com/v2/alerts"

    @classmethod
    def read(cls, path, body):
        if path == cls.base:
            assert len(body["message"]) <= 130
            assert len(body["responders"]) == 2
            return "create", body["alias"], body["priority"]
        key, action = re.fullmatch(rf"{cls.base}/(.*)/(close|notes)\?identifierType=alias", path).groups()
        return action, key, body.get("priority")


class Jira(Opsgenie):
    url, base = "jira://apikey/@ann/@bob", "/api.atlassian.com/jsm/ops/integration/v2/alerts"


@pytest.fixture(params=[PagerDuty, SplunkOnCall, Opsgenie, Jira])
def pager(request, service):
    """A pager. `history` has, after each valid request, the severities of its open incidents."""
    pager, incidents = request.param(), {}
    pager.history, service.success = [], pager.success

    def apply(body):
        action, key, severity = pager.read(service.paths[-1], body)
        if service.statuses:
            return
        if action == "close":
            del incidents[key]
        elif action != "create" or key not in incidents:  # Opsgenie only counts a second alert with an alias
            incidents[key] = severity or incidents[key]
        pager.history.append(list(incidents.values()))

    service.validate = apply
    return pager


def test_a_pager_opens_one_incident_and_closes_it_after_a_restart(pager, service, tmp_path):
    minor, major = pager.severities
    service.statuses += [429, 500]
    with dispatcher(tmp_path, notify=pager.url, notify_severity="minor") as alerts:
        send(alerts, attack(severity="minor"), attack(), attack(peak_packets_per_second=50_000))
    with dispatcher(tmp_path, notify=pager.url) as alerts:
        send(alerts, end_of(attack()))
        alerts.pass_time(LATER)
    assert pager.history == [[minor], [minor, major], [major], [major], []]
    assert alerts.failures("notify") == 0


def test_a_pager_gets_each_of_many_incidents_and_no_digest(pager):
    with dispatcher(notify=pager.url) as alerts:
        send(alerts, *map(attack, range(1, 9)))
    assert (max(map(len, pager.history)), pager.history[-1]) == (8, [])


def test_a_pagers_test_is_a_request_that_may_fail(pager, service):
    [destination] = routes(loading.load(None, {}, {"notify": pager.url}))[None]
    assert destination.send_test("gw1") is None
    assert list(map(len, pager.history)) == [1, 0]
    service.statuses.append(401)
    assert destination.send_test("gw1").is_permanent


@pytest.mark.parametrize(
    ("url", "answer", "is_retried"),
    [
        (
            "slack://xoxb-1234-1234-abc124/#noc",
            (200, '{"ok":false,"error":"service_unavailable"}', None),
            True,
        ),
        (
            "slack://xoxb-1234-1234-abc124/#noc",
            (200, '{"ok":false,"error":"channel_not_found"}', None),
            False,
        ),
        ("ntfy://ntfy.test/topic", (403, '{"code":40301,"http":403,"error":"forbidden"}', None), False),
        ("ntfy://ntfy.test/topic", (429, '{"code":42901,"http":429,"error":"limit reached"}', None), True),
        (
            "splunk://routingkey@apikey",
            (200, '{"result": "failure","message":"Missing fields"}', None),
            False,
        ),
        ("json://chat.test/s3cret", 302, False),
    ],
)
def test_refusals_are_told_from_passing_failures(service, caplog, tmp_path, url, answer, is_retried):
    service.statuses.append(answer)
    service.success = 200, '{"ok":true}', None
    with dispatcher(tmp_path, notify=url) as alerts:
        send(alerts, attack())
    assert (len(service.bodies), alerts.failures("notify")) == ((2, 0) if is_retried else (1, 1))
    assert f"notify ({url.partition(':')[0]}://" in caplog.text


@pytest.mark.parametrize(("kind", "as_date"), [("webhook", True), ("notify", False)])
def test_retry_after_is_obeyed(receiver, tmp_path, kind, as_date):
    receiver.statuses.append((429, "", formatdate(time.time() + 2, usegmt=True) if as_date else "1"))
    asked_at = time.monotonic()
    with dispatcher(tmp_path, **{kind: receiver.url if kind == "webhook" else receiver.notify}) as alerts:
        send(alerts, attack())
    assert receiver.times[1] >= asked_at + 1


@pytest.mark.parametrize(
    ("refusals", "delivered", "failures"),
    [
        ({"b@x.test": [550]}, "ac", 1),
        ({"c@x.test": [451, 451]}, "abc", 0),
        ({"AUTH": [535] * 3}, "", 3),
        ({"DATA": [554]}, 2, 1),
    ],
)
def test_each_mail_recipient_gets_it_once(tmp_path, refusals, delivered, failures):
    with MailServer() as server:
        server.refusals = refusals
        url = f"mailto://u:p@127.0.0.1:{server.server_address[1]}?from=n@x.test&to=a@x.test,b@x.test&cc=c@x.test"
        with dispatcher(tmp_path, notify=url) as alerts:
            send(alerts, attack())
        server.shutdown()
    got = "".join(sorted(address[0] for address in server.delivered))
    assert (len(got) if isinstance(delivered, int) else got, alerts.failures("notify")) == (
        delivered,
        failures,
    )


def test_a_corrected_mail_url_sends_each_recipient_one_copy(tmp_path):
    with MailServer() as server:
        url = f"mailto://127.0.0.1:{server.server_address[1]}?to=a@x.test,b@x.test&from="
        server.refusals = {"MAIL": [451] * 1000}
        with dispatcher(tmp_path, notify=url + "typo@x.test") as alerts:
            alerts.send(attack())
        server.refusals = {}
        with dispatcher(tmp_path, notify=url + "n@x.test"):
            pass
        server.shutdown()
    assert sorted(server.delivered) == ["a@x.test", "b@x.test"]
