"""Tests of named watches: routing of packets, shared episodes, reloads, expiry and limits."""

import json
import os
import re
import signal
import threading
from contextlib import ExitStack
from ipaddress import ip_address

import numpy as np
import pytest

import netdensest
from benchmarks import packets
from benchmarks.exports import capture
from netdensest.capture.files import Captures
from netdensest.errors import UsageError
from netdensest.service.session import Session
from netdensest.service.watch_set import MIN_ESTABLISHED_WINDOWS, WatchSet
from netdensest.settings import loading, memory_budget
from netdensest.storage import folder
from tests import aimed, routers
from tests.builders import SECOND, START, WIDTH, ethernet, pcap, window
from tests.running import eventually

CUSTOMERS = {"big": {"destination": ["192.0.2.0/24"]}, "small": {"destination": ["198.51.100.0/24"]}}


def customer_traffic(seconds=50, rate=6000, small=60):
    """Return the packets towards a big and a small customer, each with its own clients. Rates are per second."""

    def towards(target, clients):
        frames = [aimed.frame(ip_address(clients) + number, target) for number in range(40)]
        return lambda rng: frames[int(40 * rng.random())]

    return aimed.timed(towards("192.0.2.5", "10.0.0.0"), rate, 0, seconds) + aimed.timed(
        towards("198.51.100.5", "10.1.0.0"), small, 0, seconds
    )


def of_type(records, kind):
    return [record for record in records if record["type"] == kind]


def majors(records):
    """Return the latest record of each major episode."""
    latest = {record["episode"]: record for record in records if record["type"] != "window"}
    return [record for record in latest.values() if record["severity"] == "major"]


def test_three_hosts_that_triple_a_small_customers_traffic_show_on_its_watch_alone(write):
    rng = np.random.default_rng(0)

    def stream(first_source, sources, target, rate, since=0, seconds=100):
        fields = {
            "source": int(ip_address(first_source)) + np.arange(sources),
            "target": int(ip_address(target)),
        }
        return packets.stream(rng, START / SECOND + since, seconds, rate, **fields, **packets.VECTORS["UDP"])

    path = packets.write_capture(
        write(b""),
        stream("10.0.0.0", 40, "192.0.2.5", 11_880),
        stream("10.1.0.0", 40, "198.51.100.5", 120),
        stream("203.0.113.1", 3, "198.51.100.5", 240, since=75, seconds=15),
    )
    records = list(netdensest.replay(path, watches=CUSTOMERS))
    assert {record["watch"] for record in records if record["type"] != "window"} == {"small"}
    (episode,) = majors(records)
    assert {each["source"] for each in episode["top_sources"]} == {
        "203.0.113.1",
        "203.0.113.2",
        "203.0.113.3",
    }
    assert episode["packets_per_second"] == pytest.approx(240, rel=0.2)


def test_a_watch_of_everything_has_the_windows_of_no_watch(write):
    path = write(aimed.pcap(aimed.office(25)))
    plain = of_type(netdensest.replay(path), "window")
    watched = of_type(netdensest.replay(path, watches={"all": {}}), "window")
    assert {record["watch"] for record in plain} == {None}
    assert [record | {"watch": None} for record in watched] == plain


def test_each_packet_counts_in_every_watch_that_it_fits_or_as_unwatched(cli, write):
    packets = aimed.office(3, vlan=True) + aimed.timed(aimed.ntp, 100, 0, 3) + customer_traffic(3, 10, 10)
    config = """watches:
      tagged: {vlan: 7}
      tagged six: {vlan: [7, 8], destination: ["2001:db8::/32"], window: 1s}
      reflectors: {source: [100.64.0.0/10]}
    """
    result = cli(
        "replay", write(aimed.pcap(packets)), "--config", write(config, "c.yaml"), "--format", "jsonl"
    )
    counts = dict.fromkeys(["tagged", "tagged six", "reflectors"], 0)
    for record in result.records():
        counts[record["watch"]] += record["packets"]
    six = sum(frame[16] == 0x86 for _, frame, _ in packets)
    assert counts == {"tagged": 1800, "tagged six": six, "reflectors": 300}
    assert "60 in no watch" in result.err


def test_attackers_of_one_customer_are_known_at_the_next_and_one_event_is_one_message(cli, write, receiver):
    first = aimed.timed(aimed.ntp, 900, 30, 5)
    second = aimed.timed(lambda rng: aimed.ntp(rng, "198.51.100.5"), 900, 55, 5)
    path = write(aimed.pcap(customer_traffic(75, 600, 600) + first + second))
    config = write(json.dumps({"watches": CUSTOMERS | {"all": {}}}), "c.yaml")
    result = cli("replay", path, "--config", config, "--format", "jsonl", "--notify", receiver.notify)
    ends = result.records("episode_end")
    assert sorted(end["episode"] for end in ends) == [1, 2, 3, 4]
    assert sorted(end["watch"] for end in ends) == ["all", "all", "big", "small"]
    assert next(end for end in ends if end["watch"] == "small")["resembles"]["episode"] in (1, 2)
    assert all(
        name in receiver.accepted[0]["title"] + receiver.accepted[0]["message"] for name in ("big", "all")
    )


def test_names_stay_text_in_paths_and_labels_and_commands_choose_a_watch(cli, write, start, tmp_path):
    name, state = '../"x"\\ <b>{y}', ["--state-dir", tmp_path / "a" / "state"]
    config = ["--config", write(json.dumps({"watches": {name: CUSTOMERS["big"], "b": {}}}), "c.yaml")]
    cli("replay", write(aimed.pcap(aimed.office() + aimed.timed(aimed.ntp, 900, 30, 5))), *config, *state)
    assert os.listdir(tmp_path / "a") == ["state"]
    assert len([path for path in (tmp_path / "a/state/watches").iterdir() if path.is_dir()]) == 2
    listed = cli("episodes", "list", "--watch", name, "--format", "json", *state).out
    assert [episode["watch"] for episode in json.loads(listed)] == [name]
    assert "--watch among" in cli("compare", "20s ago", "now", "--watch", "c", *state, status=2).err
    (tmp_path / "in").mkdir()
    daemon = start("run", "--follow", tmp_path / "in", *config, *state).until_logged("reading folder")
    assert 'watch="../\\"x\\"\\\\ <b>{y}"' in daemon.get("/metrics")
    assert daemon.get("/api/status?watch=c") == 404
    daemon.stop()


def test_a_reload_adds_and_removes_watches_and_a_removed_one_keeps_its_state(write, start, tmp_path):
    def reload(times, *names):
        write(json.dumps({"watches": {name: {} for name in names}}), "c.yaml")
        daemon.process.send_signal(signal.SIGHUP)
        daemon.until_logged("configuration reloaded", times)

    def feed(part, name):
        write(aimed.pcap(p for p in packets if (p[0] - START) // (10 * SECOND) == part), f"in/{part}.pcap")
        eventually(lambda: sum(r["window"] > 10**10 + 59 * part + 50 for r in windows_of(name)))

    def windows_of(name):
        return [record for record in daemon.records() if record["watch"] == name]

    packets, config = aimed.office(30), write("watches: {stays: {}, goes: {}}", "c.yaml")
    (tmp_path / "in").mkdir()
    daemon = start("run", "--follow", tmp_path / "in", "--config", config, "--state-dir", tmp_path / "state")
    feed(0, "goes")
    reload(1, "stays", "comes")
    feed(1, "comes")
    before = len(windows_of("goes"))
    reload(2, "stays", "goes")
    feed(2, "goes")
    daemon.stop()
    end = (windows_of("stays")[-1]["window"] + 1) * WIDTH
    assert sum(record["packets"] for record in windows_of("stays")) == sum(time < end for time, *_ in packets)
    assert set(np.diff([record["window"] for record in windows_of("stays")])) == {1}
    assert windows_of("goes")[before]["nearest"]["age_seconds"] > 9
    assert windows_of("comes")[0]["nearest"] is None


def test_the_state_of_a_removed_watch_expires(write, tmp_path):
    def folders(day, *names):
        path = write(
            pcap((START + day * 86_400 * SECOND + i * 900 * SECOND, ethernet("10.0.0.1")) for i in range(60))
        )
        list(
            netdensest.replay(
                path, watches={name: {} for name in names}, state_dir=tmp_path / "s", remember="50h"
            )
        )
        return sum(path.is_dir() for path in (tmp_path / "s/watches").iterdir())

    assert [folders(0, "a", "b"), *(folders(day, "a") for day in (1, 2, 3, 4))][::2] == [2, 2, 1]


def test_past_the_limit_watches_are_counted_and_the_established_stay(write, monkeypatch, caplog):
    def tagged(vlan):
        return bytes(12) + b"\x81\0" + vlan.to_bytes(2) + ethernet("10.0.0.1")[12:]

    monkeypatch.setattr(memory_budget, "MAX_WATCHES", 4)
    path = write(pcap((START + i * 10**7, tagged(i if i % 2 else 4000)) for i in range(400)))
    session = Session(loading.load(None, {}, {"split": "vlan"}))
    with ExitStack() as resources:
        session.open(resources)
        for event in session.intake.events(Captures([path]).batches(session.intake.decode)):
            session.process(event)
    assert list(session.watch_set.by_name) == ["vlan4000", "vlan1", "vlan3", "vlan5"]
    assert session.watch_set.by_name["vlan4000"].stats.packets == 200
    assert len(session.intake.dispatcher.refused) == session.intake.skipped["unwatched"] == 197
    assert caplog.text.count("the limit") == 1


def test_a_flood_on_one_port_of_a_router_is_that_ports_episode(cli, write):
    ports = [flow for port in (1, 2, 3) for flow in routers.persistent_flows(40, port << 24, interface=port)]
    path = write(capture(routers.export(ports + routers.flood(interface=2))))
    (episode,) = majors(netdensest.replay(path, flows=True, split="interface"))
    assert episode["watch"].endswith("/if2")
    shown = cli("inspect", "--flows", "--split", "interface", path).out
    assert all(word in shown for word in ("/if1", "/if3", "ipfix", "Timeout"))


@pytest.mark.parametrize(
    ("scene", "split", "watch"),
    [("router-silent", "exporter", "192.0.2.3"), ("flood-on-one-port", "interface", "192.0.2.1/if1")],
)
@pytest.mark.long
def test_the_reference_scenes(captures, caplog, scene, split, watch):
    (path,) = (captures.parent / "cases" / "scenes").glob(f"{scene}.*")
    (episode,) = majors(netdensest.replay(path, flows=True, split=split, history=32))
    assert (episode["watch"], episode["seconds"]) == (watch, pytest.approx(600, abs=60))
    assert re.findall(r"exporters? (.*?) ha\w+ sent nothing", caplog.text) == [watch] * (split == "exporter")


@pytest.mark.parametrize(
    ("watches", "words"),
    [
        ({"a": {"destinaton": []}}, "did you mean destination"),
        ({"a": {"vlan": 5000}}, "0 to 4095"),
        ({"a": {"state_dir": "x"}}, "holds for all watches"),
        ({"a": {"source": []}}, "is empty"),
        ({"a\n": {}}, "printable"),
        ({str(n): {} for n in range(1025)}, "limit is 1,024"),
    ],
)
def test_a_bad_watch_is_explained(watches, words):
    with pytest.raises(UsageError, match=words):
        loading.load(None, {}, {"watches": watches})


def test_the_memory_that_a_small_watch_leaves_goes_to_the_others():
    settings = loading.load(None, {}, {"watches": CUSTOMERS})
    watches = WatchSet(settings, None)
    small, big = watches.open("small", 2), watches.open("big", 2)
    for index in range(MIN_ESTABLISHED_WINDOWS):
        small.process(window(index, np.arange(10)), None)
        big.process(window(index, np.arange(5000)), None)
    watches.rebalance_memory(0)
    assert (
        small.analysis.history.memory_limit
        < settings.memory_limit // 2
        < big.analysis.history.memory_limit
        < settings.memory_limit
    )


def watches_of(count, **keys):
    return {f"w{n}": {"destination": f"192.0.2.{n}"} | keys for n in range(count)}


@pytest.mark.parametrize(
    ("settings", "seconds", "history", "long_history"),
    [
        ({}, 1.36, 256, 16),
        ({"window": "auto", "history": "Auto"}, 1.36, 256, 16),
        ({"window": "170ms", "history": 2048}, 0.17, 2048, 16),
        ({"window": "170ms", "watches": watches_of(100, window="auto", long_history=128)}, 1.36, 256, 128),
    ],
)
def test_a_value_that_is_set_applies_even_if_auto_starts_from_it(
    write, settings, seconds, history, long_history
):
    session = Session(loading.load(None, {}, {"watches": watches_of(100)} | settings))
    path = write(aimed.pcap(aimed.timed(lambda _: aimed.frame("10.0.0.1", "192.0.2.7"), 500, 0, 5)))
    records = [
        r
        for event in session.intake.events(session.intake.read(Captures([path])))
        for r in session.process(event)
    ]
    own = session.watch_set.by_name["w7"].analysis.settings
    assert (records[1].seconds, own.history, own.long_history) == (seconds, history, long_history)


def test_a_memory_limit_that_is_set_is_not_lowered_on_a_small_host(monkeypatch):
    monkeypatch.setattr(memory_budget, "available_memory", lambda: 1 << 30)
    automatic, chosen = (loading.load(None, {}, {"memory_limit": value}) for value in ("auto", "768MiB"))
    assert [memory_budget.with_fitting_limit(each).memory_limit >> 20 for each in (automatic, chosen)] == [
        468,
        768,
    ]


def test_a_retired_watch_gives_its_memory_back():
    session = Session(loading.load(None, {}, {"watches": CUSTOMERS}))
    for index in range(MIN_ESTABLISHED_WINDOWS):
        for name, sources in ("big", 60_000), ("small", 10):
            session.process(window(index, np.arange(sources))._replace(watch=name))
    assert session.watch_set.window_sources >= 60_000
    session.reconfigure(settings := loading.load(None, {}, {"watches": {"small": CUSTOMERS["small"]}}))
    session.intake.reconfigure(settings)
    session.sync_watches()
    assert (session.watch_set.window_sources, session.watch_set.budget.watches) == (10, 1)


def test_a_checkpoint_of_many_watches_is_taken_between_windows_and_a_restart_repeats_none(
    tmp_path, monkeypatch
):
    settings = loading.load(None, {}, {"watches": watches_of(20), "state_dir": tmp_path, "follow": tmp_path})
    threads, write_state = set(), folder.write_state
    monkeypatch.setattr(
        folder, "write_state", lambda *a: threads.add(threading.current_thread().name) or write_state(*a)
    )

    def feed(session, index):
        return [
            r.watch for n in range(20) for r in session.process(window(index, [1, 2])._replace(watch=f"w{n}"))
        ]

    with ExitStack() as resources:
        (session := Session(settings, is_live=True)).open(resources)
        feed(session, 0)
        session.begin_checkpoint(None)
        for turn in range(21):
            assert session.watch_set.is_checkpointing
            session.watch_set.continue_checkpoint(is_waiting=False)
            session.state.wait()
            if turn == 4:
                feed(session, 1)
    assert threads == {"checkpoint"}
    with ExitStack() as resources:
        (session := Session(settings, is_live=True)).open(resources)
        assert feed(session, 1) == ["w0", "w1", "w2", "w3", "w4"]  # the others were saved with that window
        assert len(feed(session, 2)) == 20
