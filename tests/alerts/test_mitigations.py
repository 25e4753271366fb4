"""Tests of when the hook is called and with which rules, of `netdensest mitigation`, and of the shipped hook."""

import json
import os
import subprocess
import sys
from ipaddress import ip_network
from pathlib import Path

import msgspec
import numpy as np
import pytest
import yaml
from click.testing import CliRunner

import netdensest
from benchmarks import packets
from netdensest.cli import netdensest as command
from netdensest.describe.rule import Rule
from netdensest.describe.services import Vector
from netdensest.describe.stored_rules import filter_fields
from netdensest.errors import InputError, UsageError
from netdensest.records import Target
from netdensest.settings.units import MINUTE, parse_time, rfc3339
from tests.alerting import attack, dispatcher, end_of, send
from tests.alerts.story import CUSTOMERS, ZERO, HookScript, background
from tests.bgp import routers
from tests.needs import ROOT
from tests.running import eventually

T0, NTP, DNS = parse_time(attack().time), Vector(17, source_port=123), Vector(17, source_port=53)
VICTIM = ip_network("192.0.2.5")


def filtered(number=1, minute=0.0, rule=None, **fields):
    """Return a record of incident 1 at so many minutes after the first."""
    time, rule = rfc3339(T0 + round(minute * MINUTE)), rule or Rule(4, [VICTIM], [NTP])
    usual = {"incident": 1, "time": time, "began": time, "filter_collateral": 0.0, "is_attack": True}
    return attack(number, **usual | filter_fields([rule], 0) | fields)


def pass_to(alerts, minute):
    alerts.pass_time(T0 + round(minute * MINUTE))
    eventually(lambda: not alerts.waiting)


@pytest.fixture
def hook(tmp_path):
    return HookScript(tmp_path)


@pytest.fixture
def run(tmp_path):
    def run(*words):
        arguments = [*map(str, words), "--state-dir", str(tmp_path)]
        return CliRunner().invoke(command, arguments, catch_exceptions=False).stdout

    return run


def test_the_hold_counts_from_the_last_traffic_and_doubles_if_that_returns_at_once(hook, receiver, tmp_path):
    with dispatcher(tmp_path, hook=hook.path, hook_hold="10m", notify=receiver.notify) as alerts:
        send(alerts, filtered(), end_of(filtered()))
        pass_to(alerts, 7)
        send(alerts, filtered(2, 7), end_of(filtered(2, 7)))
        for number, (minute, hold) in enumerate([(7, 10), (18, 20), (39, 40), (99, 10)], 2):
            if number > 2:
                pass_to(alerts, minute)
                send(alerts, record := filtered(number, minute), end_of(record))
            pass_to(alerts, minute + hold - 0.1)
            assert hook.calls[-1][0] == "start"
            pass_to(alerts, minute + hold)
            assert hook.calls[-1][0] == "end"
    assert hook.calls == [(step, number) for number in (1, 3, 4, 5) for step in ("start", "end")]
    assert receiver.states == ["has begun", "is over", "has begun"]


def test_a_held_rule_stays_when_other_traffic_joins_its_incident(hook, tmp_path):
    few = Rule(4, [VICTIM], [NTP], [ip_network("198.51.100.1")])
    others, dns = Rule(4, [VICTIM], [NTP], [ip_network("198.51.100.2")]), Rule(4, [VICTIM], [DNS])
    with dispatcher(tmp_path, hook=hook.path, hook_hold="10m") as alerts:
        send(alerts, filtered(rule=Rule(4, [VICTIM], [NTP])), filtered(rule=few), end_of(filtered()))
        send(
            alerts,
            filtered(2, 1, few),
            filtered(2, 1, others),
            filtered(2, 1, dns),
            end_of(filtered(2, 1, dns)),
        )
        pass_to(alerts, 20)
    assert [step for step, _ in hook.calls] == ["start", "update", "update", "update", "end"]
    assert hook.records[-1][1]["filter"] == filter_fields([few, others, dns], 0)["filter"]
    assert {number for _, number in hook.calls} == {1}


def test_the_list_has_what_the_hook_was_told_and_a_withdrawn_incident_starts_no_more(hook, run, tmp_path):
    with dispatcher(tmp_path, hook=hook.path, hook_hold="10m") as alerts:
        send(alerts, filtered(), filtered(2, incident=2))
    [listed, _] = json.loads(run("mitigation", "list", "--format", "json"))
    assert (listed["episode"], listed["state"], listed["rules"]) == (1, "open", hook.records[0][1]["rules"])
    assert "dst host 192.0.2.5 and udp and src port 123" in run("mitigation", "list")
    # The episode is in no store, so its filter comes from the mitigation.
    assert "source-port ==123" in run("episodes", "filter", 1, "--syntax", "gobgp")
    with pytest.raises(InputError, match="at the next start"):
        run("mitigation", "withdraw", 2)
    assert "is withdrawn" in run("mitigation", "withdraw", 1, "--hook", hook.path)
    assert run("mitigation", "list") == "There are no mitigations.\n"
    with pytest.raises(UsageError, match="has no mitigation"):
        run("mitigation", "withdraw", 1)
    with dispatcher(tmp_path, hook=hook.path, hook_hold="10m") as alerts:
        send(alerts, filtered(rule=Rule(4, [VICTIM], [DNS])), end_of(filtered()), filtered(3, 1))
    assert sorted(hook.calls) == [("end", 1), ("end", 2), ("start", 1), ("start", 2)]


def test_an_earlier_releases_start_gets_its_end(hook, run, tmp_path):
    """Format 2 noted a hook's start with its episode, and kept waiting calls in the outbox."""
    for name in ("incidents", "outbox"):
        subprocess.run(["cp", "-r", ROOT / "tests/fixtures/format-5/hook" / name, tmp_path], check=True)
    assert [each["episode"] for each in json.loads(run("mitigation", "list", "--format", "json"))] == [1, 2]
    with dispatcher(tmp_path, hook=hook.path) as alerts:
        alerts.resume([], [], [])
    assert hook.calls == [("start", 2), ("end", 1), ("end", 2)]
    assert not list(tmp_path.glob("outbox/*"))


@pytest.mark.parametrize(("general", "own", "failed"), [("1h", "100ms", [1]), ("100ms", "1h", [2])])
def test_a_watch_has_its_own_timeout_for_a_hook_that_it_shares(tmp_path, general, own, failed):
    hook, watches = HookScript(tmp_path, "sleep 1"), {"a": {"hook_timeout": own}, "b": {}}
    with dispatcher(tmp_path, hook=hook.path, hook_timeout=general, watches=watches) as alerts:
        send(alerts, attack(1, watch="a"), attack(2, watch="b"))
        assert [each.episode for each in alerts.open.mitigations.values() if each.problem] == failed


def test_the_operator_is_told_when_the_hook_declines(receiver, tmp_path):
    hook = HookScript(tmp_path, '[ "$1" = end ] || { echo too costly >&2; exit 1; }')
    with dispatcher(tmp_path, hook=hook.path, notify=receiver.notify, resolve_after="0s") as alerts:
        for record in (filtered(), end_of(filtered())):
            send(alerts, record)
            for _ in range(2):
                alerts.report_faults({}, T0)
            eventually(lambda: not alerts.waiting)
    assert receiver.titles[1:] == [
        "The hook has declined or failed",
        "Resolved: The hook has declined or failed",
    ]
    assert "episode 1: exit status 1: too costly" in receiver.accepted[1]["message"]


@pytest.mark.parametrize("action", [["episodes", "accept"], ["mitigation", "withdraw"]])
def test_accepting_or_withdrawing_one_episode_ends_its_twin_too(start, cli, write, tmp_path, action):
    hook, rng, state = HookScript(tmp_path), np.random.default_rng(0), ["--state-dir", tmp_path / "state"]
    ntp = {"source": packets.outsiders(rng, 200), "target": packets.OWN + 2, **packets.VECTORS["NTP"]}
    scene = np.concatenate([background(rng, 34), packets.stream(rng, ZERO + 22, 12, 500, **ntp)])
    config = write(yaml.safe_dump({"watches": {"a": {"networks": "198.18.0.0/24"}, "all": {}}}), "c.yaml")
    folder = write(b"", "in/1.pcap").parent
    packets.write_capture(folder / "1.pcap", scene[scene["time"] < ZERO + 29])
    daemon = start("run", "--config", config, "--follow", folder, "--hook", hook.path, "--history", 8, *state)
    daemon.until("mitigations", 2)
    cli(*action, hook.calls[0][1], *state)
    daemon.until_logged("as requested")
    packets.write_capture(folder / "2.pcap", scene[scene["time"] >= ZERO + 29])
    eventually(lambda: daemon.metrics()["mitigations"] == 0)
    daemon.stop()
    assert [step for step, _ in hook.calls if step != "update"] == ["start", "start", "end", "end"]


def test_a_rule_on_syns_costs_the_connections_that_it_breaks(run, tmp_path, caplog):
    rng, server = np.random.default_rng(0), int(CUSTOMERS["alpha"][10])
    syns = packets.stream(
        rng, ZERO + 22, 5, 1500, source=packets.outsiders(rng, 9999), target=server, **packets.VECTORS["SYN"]
    )
    path = packets.write_capture(tmp_path / "c.pcap", background(rng, 28, 300), syns)
    *_, record = (r for r in netdensest.replay(path, history=8, state_dir=tmp_path) if r.get("filter"))
    assert record["filter_collateral"] < 0.1
    assert record["filter_cost_share"] > 0.9
    with pytest.raises(InputError, match="stops all new connections to port 443"):
        run("episodes", "filter", record["episode"], "--max-collateral", "0.2")
    assert "dst port 443" in run("episodes", "filter", record["episode"], "--max-collateral", "100%")


@pytest.mark.parametrize(
    ("text", "cure"),
    [
        ("hook_hold: 10m", "set hook, or remove hook_hold"),
        ("watches: {a: {hook_hold: 1m}}", "a: hook_hold needs a hook"),
        ("alertmanager: [localhost:9093]", "with http:// or https://"),
        ("alertmanager: http://localhost:9093/api/v2/alerts", "leave out /api/v2/alerts"),
        ("notify_customer: json://localhost", "move it into that customer's watch"),
        ("watches: {a: {vlan: 7, notify_customer: 'json://localhost'}}", "give the watch networks"),
    ],
)
def test_a_setting_that_cannot_work_is_refused_with_the_cure(write, text, cure):
    with pytest.raises(UsageError, match=cure):
        CliRunner().invoke(command, ["config", "check", str(write(text, "c.yaml"))], catch_exceptions=False)


@pytest.mark.slow
def test_the_shipped_hook_keeps_to_its_ceilings(tmp_path):
    def call(step, record, **settings):
        environment = {f"GOBGP_HOOK_{name}": value for name, value in settings.items()}
        environment |= {
            "NETDENSEST_STATE_DIR": tmp_path,
            "PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}",
        }
        arguments = [*lab.speaker.prefix, ROOT / "config" / "gobgp-hook", step]
        done = subprocess.run(
            arguments, input=msgspec.json.encode(record), env=environment, capture_output=True
        )
        return done.returncode, (done.stdout + done.stderr).decode()

    other = filtered(2, rule=Rule(4, [ip_network("192.0.2.6")], [NTP]), targets=[Target("192.0.2.6", 1)])
    with routers(tmp_path) as lab:
        lab.start("gobgp")
        assert "would run: gobgp" in call("start", other, DRY_RUN="yes")[1]
        assert call("start", filtered()) == call("start", filtered(3)) == (0, "")
        for record, settings, reason in [
            (
                filtered(filter_collateral=0.06, rule=Rule(4, [VICTIM], [DNS])),
                {},
                "6.0% of the target's usual",
            ),
            (other, {"MAX_RULES": "1"}, "MAX_RULES"),
            (filtered(4, rule=Rule(4, [], [NTP], [VICTIM])), {}, "no target"),
        ]:
            status, said = call("update", record, **settings)
            assert status == 1
            assert reason in said.partition("declined: ")[2]
        assert call("end", end_of(filtered(3))) == (0, "")
        assert list(eventually(lab.table)) == [
            "[destination: 192.0.2.5/32][protocol: ==udp][source-port: ==123]"
        ]
        assert call("end", end_of(filtered())) == (0, "")
        eventually(lambda: not lab.table())


def test_each_line_that_a_hook_prints_is_logged_up_to_a_limit(cli, write):
    (hook := write('#!/bin/sh\n[ "$1" != start ] || seq -f "rule %g" 300\n', "hook")).chmod(0o755)
    log = cli("replay", ROOT / "sample_pcaps/demo.pcap.xz", "--hook", hook, "--history", 8).err
    assert [log.count(f"the hook: rule {number}\n") for number in (1, 256, 257)] == [2, 2, 0]
    assert "printed more" in log
