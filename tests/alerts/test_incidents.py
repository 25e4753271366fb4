"""Tests of incidents, silences and the hook, from packets to receivers on loopback."""

import json
import os
import re
import shlex
import socket
import sys
import time
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner
from msgspec.structs import replace

import netdensest
from benchmarks import exports, packets
from netdensest.alerts import delivery
from netdensest.cli import netdensest as command
from netdensest.errors import UsageError
from netdensest.records import Target
from netdensest.settings.units import MINUTE, SECOND, parse_time
from tests.alerting import attack, dispatcher, end_of, reload, send
from tests.alerts.story import HookScript
from tests.bgp import routers
from tests.needs import ROOT
from tests.receiver import Receiver
from tests.running import eventually

pytestmark = pytest.mark.slow

ZERO, VICTIM, OTHER = 1_790_000_000, "198.18.0.2", "198.18.0.3"


def traffic(*floods, seconds=100):
    """Visitors, and NTP replies from 11.0.0.0/24 for each (start, seconds, last byte of the target)."""
    rng = np.random.default_rng(0)
    ntp = {"source": (11 << 24) + np.arange(200), **packets.VECTORS["NTP"]}
    parts = [
        packets.stream(rng, ZERO + at, length, 300, target=packets.OWN + host, **ntp)
        for at, length, host in floods
    ]
    return np.concatenate([packets.visitors(rng, ZERO, seconds, 40, packets.OWN + 1), *parts])


@pytest.fixture
def replay(tmp_path):
    def replay(scene, since=0, until=1000, **settings):
        part = scene[(scene["time"] >= ZERO + since) & (scene["time"] < ZERO + until)]
        path = packets.write_capture(tmp_path / "part.pcap", part)
        records = netdensest.replay(path, history=8, state_dir=tmp_path / "state", **settings)
        return [record for record in records if record.get("severity") == "major"]

    return replay


@pytest.fixture
def silence(tmp_path):
    def silence(*arguments):
        words = ["silence", *arguments, "--state-dir", str(tmp_path / "state")]
        return CliRunner().invoke(command, words, catch_exceptions=False).stdout

    return silence


def test_pulses_are_one_incident_and_another_target_is_another(replay, receiver, tmp_path):
    hook = HookScript(tmp_path, 'test -f "$NETDENSEST_STATE_DIR/episodes.sqlite"')
    scene = traffic((20, 5, 2), (40, 5, 2), (60, 5, 2), (80, 20, 3))
    records = replay(scene, notify=receiver.notify, hook=hook.path)
    assert {record["episode"]: record["incident"] for record in records} == {1: 1, 2: 1, 3: 1, 4: 4}
    assert receiver.titles == [
        f"NTP reflection at {VICTIM} has begun",
        f"NTP reflection at {OTHER} has begun",
        f"NTP reflection at {VICTIM} is over",
        f"NTP reflection at {OTHER} is no longer followed",
    ]
    assert "the incident has had 3" in receiver.accepted[2]["message"]
    assert [call for call in hook.calls if call[0] != "update"] == [
        (s, n) for n in (1, 2, 3, 4) for s in ("start", "end")
    ]


@pytest.mark.parametrize(("resolve_after", "incident"), [("5m", 1), ("15s", 2)])
def test_an_incidents_number_survives_a_restart(replay, resolve_after, incident):
    scene = traffic((20, 5, 2), (45, 5, 2))
    replay(scene, until=40)
    assert replay(scene, 40, 55, resolve_after=resolve_after)[0]["incident"] == incident


def test_people_hear_of_changes_and_of_one_resolution_across_a_restart(receiver, tmp_path):
    first, second, now = attack(), attack(2, incident=1), parse_time(attack().time)
    with dispatcher(tmp_path, notify=receiver.notify) as alerts:
        send(alerts, first, attack(filter="udp"), end_of(first))
        alerts.pass_time(now + 4 * MINUTE)
    with dispatcher(tmp_path, notify=receiver.notify) as alerts:
        send(alerts, second, attack(2, incident=1, targets=[Target("192.0.2.6", 1)]))
        alerts.pass_time(now + 10 * MINUTE)
        send(alerts, end_of(second))
        for _ in range(2):
            alerts.pass_time(now + 10 * MINUTE)
    assert receiver.states == ["has begun", "has changed", "is over"]
    assert not alerts.open.incidents


def test_an_accepted_episode_is_resolved_at_once_and_is_not_called_over(receiver, tmp_path):
    with dispatcher(tmp_path, notify=receiver.notify) as alerts:
        send(alerts, attack(), end_of(attack(), "accepted"))
        alerts.pass_time(parse_time(attack().time))
    assert receiver.titles[1] == "NTP reflection at 192.0.2.5 is accepted as normal"


def test_a_major_start_does_not_wait_for_the_rate_limit(receiver, tmp_path):
    with dispatcher(tmp_path, notify=receiver.notify, notify_severity="minor") as alerts:
        send(
            alerts,
            *(attack(number, severity="minor") for number in range(1, delivery.MAX_BURST_MESSAGES + 1)),
        )
        for record in (attack(20, severity="minor"), attack(21, severity="minor"), attack(22), attack(23)):
            alerts.send(record)
        eventually(lambda: alerts.waiting == 2)
    assert [re.findall(r"Episode  (\d+)", body["message"]) for body in receiver.accepted[-3:-1]] == [
        ["22"],
        ["23"],
    ]
    assert receiver.titles[-1] == "2 incidents, 2 still open"


def test_names_are_no_links_and_the_command_can_be_pasted(receiver, tmp_path):
    state = tmp_path / "a b@here"
    state.mkdir()
    with dispatcher(state, notify=receiver.notify, instance="http://a.test") as alerts:
        send(alerts, attack(filter="udp"))
    [body] = receiver.accepted
    assert "://" not in body["title"]
    assert "a.test" not in body["title"]
    assert "@here" not in body["message"]
    assert shlex.split(re.findall("Rule +(.*)", body["message"])[0])[-3:] == ["1", "--state-dir", str(state)]


@pytest.mark.parametrize(
    ("scope", "silenced"),
    [
        ([], {VICTIM, OTHER}),
        (["--target", VICTIM], {VICTIM}),
        (["--source", "11.0.0.0/8", "--target", OTHER], {OTHER}),
        (["--source", VICTIM], set()),
        (["--watch", "elsewhere"], set()),
    ],
)
def test_a_silence_covers_what_it_names(replay, silence, receiver, scope, silenced):
    silence("add", "--for", "1h", *scope)
    records = replay(traffic((20, 5, 2), (40, 5, 3), seconds=46), webhook=receiver.url)
    assert {record["targets"][0]["target"] for record in records if record["silenced"]} == silenced
    assert {body["targets"][0]["target"] for body in receiver.bodies} == {VICTIM, OTHER} - silenced


def test_an_episode_that_outlasts_its_silence_is_announced_then(replay, silence, receiver, tmp_path):
    hook, scene = HookScript(tmp_path), traffic((22, 25, 2), seconds=60)
    replay(scene, until=20)
    silence("add", "--for", "15s", "--target", VICTIM, "--reason", "load test \x1b[2J")
    replay(scene, 20, 30, notify=receiver.notify, hook=hook.path)
    assert (receiver.bodies, hook.calls) == ([], [])
    [listed] = json.loads(silence("list", "--format", "json"))
    assert parse_time(listed["until"]) / SECOND == pytest.approx(ZERO + 35, abs=1)
    assert "load test" in silence("list")
    assert "\x1b" not in silence("list")
    [update, _] = replay(scene, 30, notify=receiver.notify, hook=hook.path)
    assert parse_time(update["time"]) / SECOND == pytest.approx(ZERO + 35, abs=1)
    assert receiver.states == ["has begun", "is over"]
    assert hook.calls == [("start", 1), ("end", 1)]
    assert silence("list") == "There are no silences.\n"


def test_whoever_got_the_start_gets_the_end_despite_a_silence(receiver, tmp_path):
    hook, silenced = HookScript(tmp_path), attack(silenced=True, peak_packets_per_second=1e6)
    with dispatcher(notify=receiver.notify, hook=hook.path) as alerts:
        send(alerts, attack(), silenced, end_of(silenced))
    assert (hook.calls, len(receiver.bodies)) == ([("start", 1), ("end", 1)], 2)


@pytest.mark.parametrize(
    "arguments", [["add", "--for", "soon"], ["add", "--for", "1h", "--target", "10.0.0.1/8"]]
)
def test_a_bad_silence_is_refused(silence, arguments):
    with pytest.raises(UsageError, match=arguments[-2]):
        silence(*arguments)


@pytest.mark.parametrize(
    ("more", "logged"), [("sleep 60", "killed after 0.3 s"), ("echo oh >&2; exit 3", "status 3: oh")]
)
def test_a_hook_that_hangs_or_fails_is_logged_and_counted(receiver, tmp_path, caplog, more, logged):
    hook = HookScript(tmp_path, more)
    with dispatcher(hook=hook.path, hook_timeout="300ms", webhook=receiver.url) as alerts:
        send(alerts, attack(severity="minor"), attack(), end_of(attack()))
    assert (hook.calls, alerts.failures("hook"), len(receiver.bodies)) == ([("start", 1), ("end", 1)], 2, 3)
    assert logged in caplog.text


def test_a_hook_that_is_replaced_still_gets_its_end(tmp_path):
    (tmp_path / "new").mkdir()
    old, new = HookScript(tmp_path, "sleep 0.2"), HookScript(tmp_path / "new")
    with dispatcher(hook=old.path) as alerts:
        alerts.send(attack())
        reload(alerts, hook=new.path)
        send(alerts, end_of(attack()))
    assert (old.calls, new.calls) == ([("start", 1), ("end", 1)], [])


def test_a_replay_runs_no_hook_of_the_configuration(cli, write, tmp_path):
    hook = HookScript(tmp_path)
    capture = packets.write_capture(tmp_path / "c.pcap", traffic((20, 5, 2), seconds=26))
    config = write(f"hook: '{hook.path}'\nwatches: {{a: {{hook: '{hook.path}'}}}}", "c.yaml")
    assert cli("replay", capture, "--config", config, "--format", "jsonl").records("episode_start")
    assert not hook.calls
    with pytest.raises(UsageError, match="no program"):
        netdensest.replay(capture, hook=f"{hook.path} argument")


@pytest.mark.parametrize("is_during_call", [False, True])
def test_a_killed_daemon_ends_its_hooks_start_and_shows_a_silence(start, silence, tmp_path, is_during_call):
    """A call that outlives the daemon is waited for, and is not repeated."""
    wait_for_the_kill = f"until [ -e {tmp_path}/killed ]; do sleep 0.02; done"
    hook, folder = HookScript(tmp_path, wait_for_the_kill if is_during_call else ""), tmp_path / "in"
    folder.mkdir()
    packets.write_capture(folder / "1.pcap", traffic((20, 10, 2), seconds=30))
    arguments = "run", "--follow", folder, "--state-dir", tmp_path / "state", "--hook", hook.path
    daemon = start(*arguments)
    eventually(lambda: hook.calls)
    daemon.process.kill()
    daemon.process.wait()
    packets.write_capture(
        folder / "2.pcap", (calm := traffic(seconds=60))[calm["time"] > calm["time"].min() + 40]
    )
    daemon = start(*arguments).until_logged("reading")
    assert not is_during_call or len(hook.calls) == 1
    (tmp_path / "killed").touch()
    eventually(lambda: hook.calls[-1] == ("end", 1))
    assert [call for call in hook.calls if call[0] != "update"] == [("start", 1), ("end", 1)]
    silence("add", "--for", "1h", "--reason", "tonight")
    daemon.until("silences", 1)
    assert "tonight" in daemon.get("/api/watches")
    silence("remove", "1")
    eventually(lambda: daemon.metrics()["silences"] == 0)
    daemon.stop()


def sflow_datagrams(scene, rate=1):
    """Yield each tenth of a second of the scene, with a datagram that has all its packets."""
    frames = packets.pcap_records(scene)[:, 16:]
    tenths = (scene["time"] - ZERO) * 10 // 1
    for tenth in np.unique(tenths):
        samples = [
            exports.flow_sample(rate, exports.raw_header(frame.tobytes(), 1))
            for frame in frames[tenths == tenth]
        ]
        yield tenth / 10, exports.sflow(samples, int(tenth))


def test_an_attack_is_paged_and_filtered_and_both_are_withdrawn(start, tmp_path, monkeypatch):
    """This takes real time, as flows are dated by their arrival. A limit for hosts spares it the learning."""
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}:{os.environ['PATH']}")
    monkeypatch.setenv("no_proxy", "*")
    with routers(tmp_path) as lab, lab.speaker.call(Receiver) as pager:
        lab.start("gobgp")
        daemon = start(
            *("run", "--flows", "10.99.0.1:6343", "--state-dir", tmp_path / "state", "--resolve-after", "1s"),
            *(
                "--max-host-packet-rate",
                200,
                "--notify",
                pager.notify,
                "--hook",
                ROOT / "config" / "gobgp-hook",
            ),
            host=lab.speaker,
        ).until_logged("reading")
        with lab.peer.call(lambda: socket.socket(type=socket.SOCK_DGRAM)) as exporter:
            zero, tables = time.monotonic(), []
            for second, datagram in sflow_datagrams(traffic((5, 6, 2), seconds=40)):
                time.sleep(max(zero + second - time.monotonic(), 0))
                exporter.sendto(datagram, ("10.99.0.1", 6343))
                if second > 11 and second % 1 == 0 and not any(tables):
                    tables.append(list(lab.table()))
                if len(pager.titles) > 1:
                    break
        assert tables[-1] == [f"[destination: {VICTIM}/32][protocol: ==udp][source-port: ==123]"], daemon.log
        assert pager.states == ["has begun", "is over"]
        eventually(lambda: not lab.table())
        assert daemon.metrics()["hook_failures_total"] == 0
        daemon.stop()
        pager.shutdown()


@pytest.mark.parametrize(("vector", "at"), [("UDP", 25), ("SYN", 40)])
def test_a_silence_hides_no_flood_that_joins_its_episode(replay, silence, receiver, tmp_path, vector, at):
    """The flood has a tenth of the load test's rate, and its senders."""
    rng, hook = np.random.default_rng(1), HookScript(tmp_path)
    senders, tested = packets.outsiders(rng, 4), (198 << 24 | 19 << 16) + np.arange(1 << 16)
    load = packets.stream(rng, ZERO + 25, 50, 5000, source=senders, target=tested, **packets.VECTORS["UDP"])
    senders = senders if vector == "SYN" else packets.outsiders(rng, 500)
    flood = packets.stream(
        rng, ZERO + at, 10, 500, source=senders, target=packets.OWN + 2, **packets.VECTORS[vector]
    )
    silence("add", "--for", "1h", "--target", "198.19.0.0/16")
    replay(np.concatenate([traffic(seconds=75), load, flood]), notify=receiver.notify, hook=hook.path)
    assert [title.partition(" at ")[2] for title in receiver.titles] == [
        f"{VICTIM} has begun",
        f"{VICTIM} is over",
    ]
    assert {str(rule["targets"]) for _, record in hook.records for rule in record["rules"]} == {
        f"['{VICTIM}/32']"
    }
    assert hook.records[0][1]["present_packets_per_second"] == pytest.approx(500, rel=0.5)


def test_a_message_is_a_few_labelled_facts_and_a_customer_gets_fewer(receiver, tmp_path):
    watches = {
        "shop": {"networks": "192.0.2.0/28", "notify_customer": f"json://{receiver.address}/shop"},
        "rest": {},
    }
    rates = {"present_packets_per_second": 2840, "present_bits_per_second": 11e6, "seconds_so_far": 240}
    record = attack(
        filter="udp", filter_collateral=0, is_attack=True, severity_reason="It is unanswered", **rates
    )
    with dispatcher(tmp_path, notify=receiver.notify, watches=watches, instance="gw1") as alerts:
        alerts.send(replace(record, watch="shop"))
        alerts.send(replace(record, watch="rest", episode=2))
        alerts.send(
            replace(
                record,
                watch="shop",
                episode=3,
                incident=3,
                targets=[Target("203.0.113.9", 1)],
                began="2023-11-15T00:00:00Z",
            )
        )
    texts = {
        path: f"{b['title']}\n{b['message']}"
        for path, b in reversed(list(zip(receiver.paths, receiver.bodies, strict=True)))
    }
    facts = "Now      2,840 packets/s, 11 Mbit/s, from 900 sources\nSince    2023-11-14 22:13:20 UTC, 4 min"
    assert texts["/shop"] == f"NTP reflection at 192.0.2.5 has begun\n{facts}"
    assert texts["/chat/s3cret"] == (
        f"gw1: NTP reflection at 192.0.2.5 has begun\n{facts}\nWhy      It is unanswered\nFilter   udp\n"
        f"Rule     netdensest episodes filter 1 --state-dir {tmp_path}\nWatch    shop\nEpisode  1, major"
    )
    assert sorted(receiver.paths) == ["/chat/s3cret", "/chat/s3cret", "/shop"]


def test_alert_test_tells_a_customer_only_when_asked_to(cli, write, receiver):
    watches = f"{{shop: {{networks: 192.0.2.0/28, notify_customer: 'json://{receiver.address}/shop'}}}}"
    config = write(f"notify: {receiver.notify}\nwatches: {watches}", "c.yaml")
    cli("alert", "test", "--config", config)
    cli("alert", "test", "--config", config, "--watch", "shop")
    assert receiver.paths == ["/chat/s3cret", "/chat/s3cret", "/shop"]


@pytest.mark.parametrize("seed", range(2))
def test_the_peak_of_a_steady_flood_is_right_at_one_in_500(tmp_path, seed):
    rng = np.random.default_rng(seed)
    ntp = {"source": packets.outsiders(rng, 200), "target": packets.OWN + 2, **packets.VECTORS["NTP"]}
    scene = np.concatenate(
        [packets.visitors(rng, ZERO, 95, 120, packets.OWN + 1), packets.stream(rng, ZERO + 25, 55, 50, **ntp)]
    )
    timed = ((round((ZERO + at) * SECOND), datagram) for at, datagram in sflow_datagrams(scene, 500))
    (tmp_path / "c.pcap").write_bytes(exports.capture(timed))
    [end] = (r for r in netdensest.replay(tmp_path / "c.pcap", flows=True, history=8) if r.get("reason"))
    assert end["peak_packets_per_second"] == pytest.approx(25_000, rel=0.15)


def test_people_hear_of_a_loss_only_once_no_fault_of_the_input_explains_it(receiver):
    with dispatcher(notify=receiver.notify) as alerts:
        alerts.send(attack(kind="loss"), is_deferred=True)
        alerts.pass_time(1, lambda _: True)
        assert not alerts.open.incidents
        alerts.pass_time(2, lambda _: False)
    assert receiver.titles[0] == "Outage has begun"
