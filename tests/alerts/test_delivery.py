"""Tests of alerts, from an episode's record to a receiver on loopback."""

import json
import os
import pty
import re
import socket
import subprocess
import sys

import numpy as np
import pytest

import netdensest
from benchmarks import packets
from netdensest.alerts import delivery, dispatch
from netdensest.records import Network
from netdensest.storage.outbox import Outbox, QueuedAlert
from tests.alerting import attack, dispatcher, reload
from tests.builders import episode_start
from tests.needs import ROOT
from tests.running import eventually

DEMO, CALM = ROOT / "sample_pcaps" / "demo.pcap.xz", ROOT / "sample_pcaps" / "calm.pcap.xz"
QUICK = {"method": "exact", "history": 64}  # for replays whose matches do not matter
MARKUP = "<!channel> @everyone <@U1> [x](http://a.test)"
RECORD = attack(networks=[Network(64500, MARKUP * 2, 0.3)] * 3)


def test_a_replay_posts_each_record_and_marks_it(receiver):
    records = list(
        netdensest.replay(DEMO, **QUICK, webhook=receiver.url, webhook_headers="Authorization: Bearer a, b")
    )
    extras = [
        {key: body.pop(key) for key in ("text", "instance", "replay", "url")} for body in receiver.bodies
    ]
    assert receiver.bodies == [record for record in records if record["type"] != "window"]
    assert extras[0]["instance"] == f"{socket.gethostname()} demo.pcap.xz"
    assert extras[0]["replay"]
    assert re.match(r"\[replay\] .*Since: 2023-11-14 02:09:25 UTC", extras[0]["text"])
    assert receiver.headers[0]["Authorization"] == "Bearer a, b"


def test_a_replay_notifies_only_when_its_command_line_says_so(receiver, cli, write):
    rng, path = np.random.default_rng(0), write(b"")
    ntp = packets.stream(
        rng, 1e9 + 20, 5, 300, source=np.arange(200), target=packets.OWN + 2, **packets.VECTORS["NTP"]
    )
    packets.write_capture(path, packets.visitors(rng, 1e9, 26, 40, packets.OWN + 1), ntp)
    cli("replay", path, "--config", write(f"notify: [{receiver.notify}]", "c.yaml"))
    assert not receiver.bodies
    cli("replay", path, "--notify", receiver.notify)
    assert receiver.bodies[0]["title"].startswith("[replay]")


@pytest.mark.parametrize("kind", ["webhook", "notify"])
@pytest.mark.parametrize(("statuses", "tries", "failures"), [([500], 2, 0), ([429] * 4, 5, 1), ([404], 1, 1)])
def test_a_permanent_failure_is_logged_and_a_temporary_one_is_retried(
    receiver, caplog, tmp_path, kind, statuses, tries, failures
):
    receiver.statuses += statuses
    with dispatcher(tmp_path, **{kind: receiver.url if kind == "webhook" else receiver.notify}) as alerts:
        alerts.send(RECORD)
        eventually(lambda: not alerts.waiting)
    assert (len(receiver.bodies), alerts.failures(kind)) == (tries, failures)
    [line, *_] = [record.getMessage() for record in caplog.records if record.name.startswith("netdensest")]
    assert str(statuses[0]) in line
    assert "not now" in line
    assert "s3cret" not in line


def test_a_receiver_that_never_answers_holds_nothing_up(monkeypatch):
    monkeypatch.setenv("no_proxy", "*")
    monkeypatch.setattr(dispatch, "DAEMON_FLUSH_SECONDS", 0)
    with (
        socket.create_server(("127.0.0.1", 0)) as silent_server,
        dispatcher(webhook=f"http://127.0.0.1:{silent_server.getsockname()[1]}/") as alerts,
    ):
        for _ in range(delivery.MAX_QUEUED_ALERTS + 20):
            alerts.send(RECORD)
        assert (alerts.waiting, alerts.failures("webhook")) == (delivery.MAX_QUEUED_ALERTS, 20)


def test_what_was_not_delivered_survives_a_restart_and_a_corrected_url(receiver, tmp_path):
    receiver.statuses += [503] * 1000
    with dispatcher(tmp_path, webhook=receiver.url + "typo") as alerts:
        for number in (1, 2):
            alerts.send(episode_start(episode=number))
    receiver.statuses.clear()
    for _ in range(2):
        with dispatcher(tmp_path, webhook=receiver.url):
            pass
    assert [body["episode"] for body in receiver.accepted] == [1, 2]


def test_people_are_notified_of_major_episodes_and_a_burst_becomes_a_digest(receiver, tmp_path):
    with dispatcher(tmp_path, notify=receiver.notify) as alerts:
        for record in (episode_start(severity="minor"), episode_start(expected=True)):
            alerts.send(record)
        reload(alerts, notify=receiver.notify, notify_severity="minor")
        for number in range(2, 102):
            alerts.send(episode_start(episode=number, severity="minor"))
            eventually(lambda number=number: number > 3 or not alerts.waiting)
    counts = [int((re.findall(r"(\d+) incidents", body["title"]) or [1])[0]) for body in receiver.bodies]
    assert (counts[0], sum(counts)) == (1, 100)
    assert len(counts) <= delivery.MAX_BURST_MESSAGES + 1


def slack(body):
    """Return the error with which Slack would refuse this body, or None. The next three do so for their services."""
    return "no_text" if not (body.get("text") or body.get("attachments") or body.get("blocks")) else None


def discord(body):
    too_long = len(body.get("content", "")) > 2000 or any(
        len(e.get("description", "")) > 4096 for e in body.get("embeds", [])
    )
    return "Invalid Form Body" if too_long or not (body.get("content") or body.get("embeds")) else None


def mattermost(body):
    is_valid = 0 < len(body.get("text", "")) <= 16_383 and body.get("type", "custom_").startswith("custom_")
    return None if is_valid else "invalid post"


def teams(body):
    cards = [
        card["contentType"] == "application/vnd.microsoft.card.adaptive"
        for card in body.get("attachments", [])
    ]
    return (
        None
        if body.get("type") == "message" and cards == [True] and len(json.dumps(body)) < 28_000
        else "bad card"
    )


@pytest.mark.parametrize(
    ("url", "validate"),
    [
        ("slack://T0/B0/C0", slack),
        ("discord://1234567890/token", discord),
        ("mmost://chat.test/3ccdd113474722377935511fc85d3dd4", mattermost),
        ("workflows://teams.test/abcd/signature", teams),
    ],
)
def test_chat_services_take_the_messages_and_nobody_is_pinged(service, url, validate):
    receiver = service
    receiver.validate = validate
    settings = {"instance": MARKUP, "public_url": "https://noc.test/link", "notify_severity": "minor"}
    with dispatcher(notify=url, **settings) as alerts:
        alerts.send(RECORD)
        eventually(lambda: not alerts.waiting)
        for number in range(2, 200):
            alerts.send(episode_start(episode=number, severity="minor"))
    assert receiver.accepted == receiver.bodies
    first = json.dumps(receiver.accepted[0], ensure_ascii=False).replace("\\", "")
    for fact in (
        "NTP reflection at 192.0.2.5",
        "38 Mbit/s",
        "2023-11-14 22:13:20 UTC",
        "noc.test/link#episode-1",
    ):
        assert fact in first
    assert not re.search(r"<[!@]|@everyone|\]\(http://a", first)


def test_alert_test_tries_each_destination_with_secrets_from_files(receiver, cli, write, tmp_path):
    write(f"# chat\r\n{receiver.notify}\r\n".encode("utf-16"), "chat")
    config = write(
        f"notify: credential:chat\nwebhook: file:{write(receiver.url, 'url')}\nwebhook_headers:\n  X-Key: k",
        "c.yaml",
    )
    assert "is valid" in cli("config", "check", config).out
    receiver.statuses.append(403)
    result = cli("alert", "test", "--config", config, status=1, env={"CREDENTIALS_DIRECTORY": str(tmp_path)})
    assert re.fullmatch(
        rf"webhook \(http://{receiver.address}\): status 403 Forbidden: not now .*\nnotify \(json.*\): delivered\n",
        result.out,
    )
    assert "s3cret" not in result.out + result.err
    assert (receiver.bodies[0]["type"], receiver.headers[0]["X-Key"]) == ("test", "k")


def test_config_show_masks_secrets_on_a_terminal_only(cli, write):
    flags = [
        "--notify",
        "json://a.test/s3cret?to=a,b",
        "--webhook",
        "https://a.test/s3cret",
        "--webhook-header",
        "A: s3cret",
    ]
    saved = cli("config", "show", *flags).out
    assert saved.count("s3cret") == 3
    assert cli("config", "show", "--config", write(saved, "c.yaml")).out == saved
    ours, theirs = pty.openpty()
    subprocess.run([sys.executable, "-m", "netdensest", "config", "show", *flags], stdout=theirs, check=True)
    shown = os.read(ours, 9999).decode()
    assert shown.count("****") == 3
    assert "s3cret" not in shown
    assert "is a mask" in cli("config", "check", write(shown, "c.yaml"), status=2).err


def test_an_expected_episode_is_recorded_and_sends_no_alert(receiver, cli, tmp_path):
    state = tmp_path / "state"
    list(netdensest.replay(DEMO, **QUICK, state_dir=state))
    cli("episodes", "name", 1, "backup", "--expected", "--state-dir", state)
    ends = [
        r
        for r in netdensest.replay(DEMO, **QUICK, state_dir=state, webhook=receiver.url)
        if r["type"] == "episode_end"
    ]
    assert [end["expected"] for end in ends] == [True, True, False, True, False]
    assert {body["kind"] for body in receiver.bodies} == {"crowd"}


def test_an_episode_that_a_crash_interrupted_gets_its_end_once(receiver, tmp_path):
    records = netdensest.replay(DEMO, **QUICK, state_dir=tmp_path)
    next(record for record in records if record["type"] == "episode_start")
    records.close()
    for _ in range(2):
        list(netdensest.replay(CALM, state_dir=tmp_path, webhook=receiver.url))
    assert [(body["episode"], body["reason"]) for body in receiver.bodies] == [(1, "interrupted")]


def test_an_alert_that_is_too_old_is_dropped_at_its_next_failure(receiver, monkeypatch):
    monkeypatch.setattr(delivery, "MAX_ALERT_AGE_NS", 0)
    receiver.statuses.append(503)
    with dispatcher(webhook=receiver.url) as alerts:
        alerts.send(RECORD)
        eventually(lambda: not alerts.waiting)
    assert (len(receiver.bodies), alerts.failures("webhook")) == (1, 1)


def test_a_stored_alert_that_was_altered_is_set_aside(tmp_path):
    outbox = Outbox(tmp_path)
    for written, instance in ((1, "first"), (2, "second")):
        outbox.add(QueuedAlert(written, "webhook-0", RECORD, instance, None, False))
    path = min((tmp_path / "outbox").iterdir())
    path.write_bytes(path.read_bytes().replace(b'"first"', b'"worst"'))  # it is still valid JSON
    assert [alert.instance for alert in outbox.read()] == ["second"]
    assert len(list(tmp_path.glob("outbox/*.set-aside-*"))) == 1
