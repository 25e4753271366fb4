"""Tests that each watch's alerts reach its own receiver and no other, across reloads and restarts."""

import shutil
import time
from operator import itemgetter

import msgspec
import pytest

from netdensest.alerts import dispatch
from netdensest.alerts.destination import short_hash
from netdensest.storage.checked_json import write_checked
from netdensest.storage.outbox import Outbox
from tests.alerting import LATER, attack, dispatcher, end_of, reload, send
from tests.needs import ROOT

A, B, START = "192.0.2.0/24", "198.51.100.0/24", attack(watch="a")


@pytest.fixture
def config(receiver):
    """Builds settings from each watch's prefix, the path of its webhook and perhaps its token."""

    def watch(prefix, path=None, token=None):
        own = {
            "webhook": path and f"http://{receiver.address}/{path}",
            "webhook_headers": token and f"T: {token}",
        }
        return {"destination": prefix} | {name: value for name, value in own.items() if value}

    return lambda **watches: {
        "webhook": f"http://{receiver.address}/general",
        "watches": {name: watch(*values) for name, values in watches.items()},
    }


def heard(receiver):
    return [
        (path[1:] + headers.get("T", ""), body["type"].removeprefix("episode_"))
        for path, headers, body in zip(receiver.paths, receiver.headers, receiver.bodies, strict=True)
        if any(body is each for each in receiver.accepted)
    ]


# Before each change, the watch `a` is (A, "one", "1") and `b` is (B, "two").
CHANGES = {
    "corrected": ({"a": (A, "new"), "b": (B, "two")}, "new"),
    "both changed": ({"a": (A, "new"), "b": (B, "newer")}, "new"),
    "a new token": ({"a": (A, "one", "2"), "b": (B, "two")}, "one2"),
    "renamed": ({"c": (A, "one", "1"), "b": (B, "two")}, "one1"),
    "names swapped": ({"b": (A, "one", "1"), "a": (B, "two")}, "one1"),
    "URLs swapped": ({"a": (A, "two"), "b": (B, "one", "1")}, "two"),
    "removed": ({"b": (B, "newer")}, None),
    "its URL removed": ({"a": (A,), "b": (B, "newer")}, None),
    "its prefix reused": ({"c": (A, "stranger")}, None),
    "its name reused": ({"a": ("203.0.113.0/24", "stranger")}, None),
    "its URL with another's token": ({"b": (B, "one", "2")}, None),
}


@pytest.mark.parametrize("is_restart", [False, True])
@pytest.mark.parametrize(("watches", "expected"), CHANGES.values(), ids=CHANGES)
def test_waiting_alerts_stay_with_their_customer(
    receiver, config, tmp_path, monkeypatch, watches, expected, is_restart
):
    receiver.statuses += [(503, "", "1000")]
    monkeypatch.setattr(dispatch, "DAEMON_FLUSH_SECONDS", 0)
    with dispatcher(tmp_path, **config(a=(A, "one", "1"), b=(B, "two"))) as alerts:
        alerts.send(START)
        worker = next(worker for worker in alerts._router.workers.values() if worker.waiting)
        while not worker._not_before:
            time.sleep(0.01)
        if not is_restart:
            reload(alerts, **config(**watches))
            worker._not_before = 0
            send(alerts, end_of(START))
    if is_restart:
        with dispatcher(tmp_path, **config(**watches)) as alerts:
            send(alerts, end_of(START))
    expected = expected or (None if is_restart else "one1")  # only a running daemon still knows the URL
    assert heard(receiver) == ([(expected, "start"), (expected, "end")] if expected else [])


@pytest.mark.parametrize(("watches", "ends"), [({}, ["one"]), ({"a": (A, "new")}, ["new", "one"])])
def test_the_end_goes_where_the_start_went(receiver, config, tmp_path, watches, ends):
    with dispatcher(tmp_path, **config(a=(A, "one"))) as alerts:
        send(alerts, START)
        reload(alerts, **config(**watches))
        send(alerts, end_of(START, "interrupted"))
    assert sorted(heard(receiver)[1:]) == [(path, "end") for path in ends]


def test_two_watches_with_one_url_have_their_own_headers(receiver, config):
    with dispatcher(**config(a=(A, "one", "1"), b=(B, "one", "2"))) as alerts:
        send(alerts, START, attack(2, watch="b"))
    assert heard(receiver) == [("one1", "start"), ("one2", "start")]


@pytest.mark.parametrize(
    ("watch", "path", "expected"), [(None, "x", ["general"]), ("a", "one", ["one1"]), ("a", "x", [])]
)
def test_an_alert_of_format_1_is_delivered(receiver, config, tmp_path, watch, path, expected):
    shutil.copytree(ROOT / "tests/fixtures/format-2/state/outbox", tmp_path / "outbox")
    [letter] = (tmp_path / "outbox").iterdir()
    fields = msgspec.json.decode(letter.read_bytes().partition(b"\n")[2])
    fields["destination"], fields["record"]["watch"] = (
        "webhook-" + short_hash(f"http://{receiver.address}/{path}"),
        watch,
    )
    write_checked(letter, "letter", 1, fields)
    with dispatcher(tmp_path, **config(a=(A, "one", "1"), b=(B, "two"))):
        pass
    assert heard(receiver) == [(path, "end") for path in expected]
    assert not Outbox(tmp_path).read()


def test_a_new_customer_under_an_old_name_gets_a_page_of_their_own(service, tmp_path):
    def settings(prefix, path):
        return {"watches": {"a": {"destination": prefix, "notify": f"pagerduty://{path}@key"}}}

    service.success = 202, "{}", None
    with dispatcher(tmp_path, **settings(A, "old")) as alerts:
        send(alerts, START, end_of(START))
        reload(alerts, **settings(B, "new"))
        send(alerts, attack(2, incident=1, watch="a", began="2023-11-14T22:15:00.000Z"))
        alerts.pass_time(LATER)
    assert [
        (body["routing_key"], body["event_action"])
        for body in sorted(service.bodies, key=itemgetter("routing_key"))
    ] == [
        ("new", "trigger"),
        ("old", "trigger"),
        ("old", "resolve"),
    ]
