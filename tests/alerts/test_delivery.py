import json
import os
import pty
import re
import socket
import subprocess
import sys
from contextlib import closing

import pytest
import requests

import netdensest
from netdensest.alerts import courier, dispatch
from netdensest.alerts.destinations import routes
from netdensest.records import Network, Service, Target
from netdensest.settings import loading
from tests.builders import episode_start
from tests.needs import ROOT
from tests.running import eventually

DEMO, CALM = ROOT / "sample_pcaps" / "demo.pcap.xz", ROOT / "sample_pcaps" / "calm.pcap.xz"
RUDE = "<!channel> @everyone <@U1> [x](http://a.test)"
RECORD = episode_start(
    targets=[Target("192.0.2.5", 1)],
    services=[Service("udp", 123, None, 1, name="NTP reflection")],
    packets_per_second=4000,
    bits_per_second=38e6,
    networks=[Network(64500, RUDE * 2, 0.3)] * 3,
)


@pytest.fixture(autouse=True)
def no_pauses(monkeypatch):
    monkeypatch.setattr(courier, "PAUSES", (0.01,) * 4)


def dispatcher(state=None, **flags):
    settings, alerts = loading.load(None, {}, flags), dispatch.Dispatch(state, "eth0", is_replay=False)
    alerts.configure(settings, routes(settings))
    return closing(alerts)


def test_a_replay_posts_each_record_and_marks_it(receiver):
    records = list(
        netdensest.replay(
            DEMO, method="exact", webhook=receiver.url, webhook_headers="Authorization: Bearer a, b"
        )
    )
    extras = [
        {key: body.pop(key) for key in ("text", "instance", "replay", "url")} for body in receiver.bodies
    ]
    assert receiver.bodies == [record for record in records if record["type"] != "window"]
    assert (extras[0]["instance"], extras[0]["replay"]) == (f"{socket.gethostname()} demo.pcap.xz", True)
    assert re.match(r"\[replay\] .*It began at 2023-11-14 02:09:25.*UTC", extras[0]["text"])
    assert receiver.headers[0]["Authorization"] == "Bearer a, b"


def test_a_replay_notifies_only_when_its_command_line_says_so(receiver, cli, write):
    cli("replay", DEMO, "--method", "exact", "--config", write(f"notify: [{receiver.notify}]", "c.yaml"))
    assert not receiver.bodies
    cli("replay", DEMO, "--method", "exact", "--notify", receiver.notify)
    assert receiver.bodies[0]["title"].startswith("[replay]")


@pytest.mark.parametrize("kind", ["webhook", "notify"])
@pytest.mark.parametrize(("statuses", "tries", "failures"), [([500], 2, 0), ([429] * 4, 5, 1), ([404], 1, 1)])
def test_a_refusal_is_logged_and_other_trouble_is_waited_out(
    receiver, caplog, kind, statuses, tries, failures
):
    receiver.statuses += statuses
    with dispatcher(**{kind: receiver.url if kind == "webhook" else receiver.notify}) as alerts:
        alerts.send(RECORD)
        eventually(lambda: not alerts.waiting)
    assert (len(receiver.bodies), alerts.failures(kind)) == (tries, failures)
    [line, *_] = [record.getMessage() for record in caplog.records if record.name.startswith("netdensest")]
    assert (str(statuses[0]) in line, "not now" in line, "s3cret" in line) == (True, True, False)


def test_a_receiver_that_never_answers_holds_nothing_up(monkeypatch):
    monkeypatch.setenv("no_proxy", "*")
    monkeypatch.setitem(dispatch.LAST_ORDERS, False, 0)
    with (
        socket.create_server(("127.0.0.1", 0)) as mute,
        dispatcher(webhook=f"http://127.0.0.1:{mute.getsockname()[1]}/") as alerts,
    ):
        for _ in range(courier.BACKLOG + 20):
            alerts.send(RECORD)
        assert (alerts.waiting, alerts.failures("webhook")) == (courier.BACKLOG, 20)


def test_what_was_not_delivered_survives_a_restart_and_a_corrected_url(receiver, tmp_path):
    receiver.statuses += [503] * 1000
    with dispatcher(tmp_path, webhook=receiver.url + "typo") as alerts:
        for number in (1, 2):
            alerts.send(episode_start(episode=number))
    receiver.statuses.clear()
    for _ in range(2):
        with dispatcher(tmp_path, webhook=receiver.url):
            pass
    assert [body["episode"] for body in receiver.taken] == [1, 2]


def test_people_hear_of_major_episodes_and_of_a_storm_in_a_digest(receiver):
    with dispatcher(notify=receiver.notify) as alerts:
        for record in (episode_start(severity="minor"), episode_start(expected=True)):
            alerts.send(record)
        for number in range(2, 102):
            alerts.send(episode_start(episode=number))
            eventually(lambda number=number: number > 3 or not alerts.waiting)
    counts = [int((re.findall(r"(\d+) episodes", body["title"]) or [1])[0]) for body in receiver.bodies]
    assert (counts[0], sum(counts)) == (1, 100)
    assert len(counts) <= courier.BURST + 1


def slack(body):
    return "no_text" if not (body.get("text") or body.get("attachments") or body.get("blocks")) else None


def discord(body):
    too_long = len(body.get("content", "")) > 2000 or any(
        len(e.get("description", "")) > 4096 for e in body.get("embeds", [])
    )
    return "Invalid Form Body" if too_long or not (body.get("content") or body.get("embeds")) else None


def mattermost(body):
    is_sound = 0 < len(body.get("text", "")) <= 16_383 and body.get("type", "custom_").startswith("custom_")
    return None if is_sound else "invalid post"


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
    ("url", "objection"),
    [
        ("slack://T0/B0/C0", slack),
        ("discord://1234567890/token", discord),
        ("mmost://chat.test/3ccdd113474722377935511fc85d3dd4", mattermost),
        ("workflows://teams.test/abcd/signature", teams),
    ],
)
def test_chat_services_take_the_messages_and_nobody_is_pinged(receiver, monkeypatch, url, objection):
    request = requests.Session.request
    monkeypatch.setattr(
        requests.Session,
        "request",
        lambda self, method, url, **more: request(self, method, receiver.url, **more),
    )
    receiver.objection = objection
    with dispatcher(notify=url, instance=RUDE, public_url="https://noc.test/link") as alerts:
        alerts.send(RECORD)
        eventually(lambda: not alerts.waiting)
        for number in range(2, 200):
            alerts.send(episode_start(episode=number))
    assert receiver.taken == receiver.bodies
    first = json.dumps(receiver.taken[0], ensure_ascii=False).replace("\\", "")
    for fact in (
        "NTP reflection (UDP from 123) at 192.0.2.5",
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
        r"webhook http://\*+: status 403 Forbidden: not now .*\nnotify json://\*+: delivered\n", result.out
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
    assert (shown.count("****"), "s3cret" in shown) == (3, False)
    assert "is a mask" in cli("config", "check", write(shown, "c.yaml"), status=2).err


def test_an_expected_episode_is_recorded_and_wakes_nobody(receiver, cli, tmp_path):
    state = tmp_path / "state"
    list(netdensest.replay(DEMO, method="exact", state_dir=state))
    cli("episodes", "name", 1, "backup", "--expected", "--state-dir", state)
    ends = [
        r
        for r in netdensest.replay(DEMO, method="exact", state_dir=state, webhook=receiver.url)
        if r["type"] == "episode_end"
    ]
    assert [end["expected"] for end in ends] == [True, True, False, True, False]
    assert {body["kind"] for body in receiver.bodies} == {"crowd"}


def test_an_episode_that_a_crash_interrupted_gets_its_end_once(receiver, tmp_path):
    records = netdensest.replay(DEMO, method="exact", state_dir=tmp_path)
    next(record for record in records if record["type"] == "episode_start")
    records.close()
    for _ in range(2):
        list(netdensest.replay(CALM, state_dir=tmp_path, webhook=receiver.url))
    assert [(body["episode"], body["reason"]) for body in receiver.bodies] == [(1, "interrupted")]
