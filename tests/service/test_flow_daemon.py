"""End-to-end tests with NetFlow, IPFIX and sFlow, sent to the daemon or replayed from captures."""

import json
import re
import signal
import socket
import subprocess
import time
from collections import Counter

import numpy as np
import pytest

from benchmarks.exports import capture, data_set, message, sampled, template_set
from benchmarks.flows import VISITS, attacked_twice
from netdensest.capture.synthetic import FIRST_TICK, WIDTH, Backbone, spoofed, write_pcap
from netdensest.storage.statefile import read_state
from tests import needs
from tests.builders import START
from tests.running import eventually


def port_of(daemon):
    return int(re.findall(r"reading flows on \S+:(\d+)", daemon.until_logged("reading flows").log)[0])


@pytest.mark.parametrize("version", [5, 9, 10])
def test_softflowd_exports_the_packets_of_each_source(start, tmp_path, version):
    needs.tools("softflowd")
    windows = [Backbone(100).packets(i) for i in range(10)]
    with (tmp_path / "in.pcap").open("wb") as file:
        write_pcap(file, windows)
    expected, state = Counter(np.concatenate(windows).tolist()), ["--state-dir", tmp_path / "state"]
    daemon = start("run", "--flows", "127.0.0.1:0", "--window", "1h", *state)
    command = [
        "softflowd",
        "-d",
        "-r",
        "in.pcap",
        "-v",
        str(version),
        "-n",
        f"127.0.0.1:{port_of(daemon)}",
        "-c",
        "none",
        "-p",
        "pid",
    ]
    subprocess.run(command, cwd=tmp_path, check=True, capture_output=True, timeout=60)
    daemon.until("packets_total", expected.total())
    daemon.stop()
    with (tmp_path / "state" / "checkpoint").open("rb") as file:
        source_table = read_state(file)[0]["analysis"]["link"]["lookout"]["roster"]["slots"]
    assert dict(source_table[source_table["packets"] > 0][["key", "packets"]].tolist()) == expected


def test_a_live_link_that_falls_silent_is_a_loss(start):
    fields = [(8, 4), (2, 4)]
    daemon = start("run", "--flows", "127.0.0.1:0", "--window", "10ms", "--min-packets", 1)
    address, rows = ("127.0.0.1", port_of(daemon)), [(source, 5) for source in range(1, 30)]
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as sock:
        for _ in range(400):
            sock.sendto(message(10, template_set(10, 256, fields), data_set(256, fields, rows)), address)
            time.sleep(0.01)
    daemon.until('open_episodes{kind="loss",severity="major"}', 1)
    daemon.stop()
    assert "no packet at all" in daemon.records("episode_start")[-1]["why"]


def test_templates_survive_a_restart_and_a_new_port_over_ipv6(start, tmp_path):
    needs.ipv6()
    fields = [(8, 4), (2, 4)]
    for payload, metric, value in (
        (template_set(10, 256, fields), "flow_templates", 1),
        (data_set(256, fields, [(1, 7)]), "packets_total", 7),
    ):
        daemon = start("run", "--flows", "[::1]:0", "--state-dir", tmp_path / "state")
        with socket.socket(socket.AF_INET6, socket.SOCK_DGRAM) as sock:
            sock.sendto(message(10, payload), ("::1", port_of(daemon)))
        daemon.until(metric, value)
        daemon.stop()


def test_an_attack_sampled_one_in_a_hundred_is_found_and_known_again(cli, tmp_path):
    attacked_twice(tmp_path / "sflow.pcap", 100, seed=0)
    result = cli("replay", "--flows", "--format", "jsonl", tmp_path / "sflow.pcap")
    first, second = result.records("episode_start")
    assert first["window"] - FIRST_TICK - VISITS[0].start < 6
    assert (second["resembles"]["episode"], first["share"]) == (1, pytest.approx(0.3, abs=0.06))
    assert result.records()[0]["packets"] == pytest.approx(100_000, rel=0.15)
    assert (
        json.loads(cli("inspect", "--flows", "--format", "json", tmp_path / "sflow.pcap").out)["skipped"]
        == {}
    )


def test_spoofed_sources_sampled_once_stay_off_the_firewall_list(cli, write, tmp_path):
    rng, state = np.random.default_rng(0), ["--state-dir", tmp_path / "state"]
    windows = (
        np.append(
            rng.integers(1, 20, 1000), np.append(spoofed(700, rng), [99] * 300) if 120 <= i < 140 else []
        ).astype(np.uint32)
        for i in range(180)
    )
    cli("replay", "--flows", write(capture(sampled(windows, 10, WIDTH, START))), *state)
    assert cli("episodes", "sources", 1, *state).out.split() == ["0.0.0.99/32"]


@pytest.mark.parametrize(("seconds", "episodes"), [(79_200, 0), (10, 1)])
def test_day_long_flows_exported_at_once_are_no_episode(cli, write, seconds, episodes):
    fields, rng = [(8, 4), (2, 4), (22, 4), (21, 4)], np.random.default_rng(0)
    datagrams = []
    for i in range(130):
        rows = [(source, rng.poisson(100), 0, 10_000) for source in range(1, 40)]
        rows += [(99, 79_200, 0, seconds * 1000)] * (110 <= i < 116)
        datagrams.append(
            (START + i * 9_860_000_000, message(9, template_set(9, 256, fields), data_set(256, fields, rows)))
        )
    result = cli("replay", "--flows", write(capture(datagrams)), "--format", "jsonl")
    assert len(result.records("episode_start")) == episodes
    assert "--window 1s" not in result.err  # these wide windows are not thin


def test_two_ports(start):
    daemon = start("run", "--flows", "127.0.0.1:0", "--flows", "localhost:0")
    line = re.findall(r"reading flows on (.*)", daemon.until_logged("reading flows").log)[0]
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as sock:
        for port in re.findall(r":(\d+)", line):
            fields = [(8, 4), (2, 4)]
            sock.sendto(
                message(10, template_set(10, 256, fields), data_set(256, fields, [(1, 7)])),
                ("127.0.0.1", int(port)),
            )
    daemon.until("packets_total", 14)


def test_status_tells_of_an_exporter_that_is_not_allowed_and_of_a_refused_reload(start, cli, write, tmp_path):
    config, state = write("exporters: [192.0.2.1]", "netdensest.yaml"), ["--state-dir", tmp_path / "state"]
    daemon = start("run", "--flows", "127.0.0.1:0", "--config", config, *state)
    with socket.socket(type=socket.SOCK_DGRAM) as sock:
        sock.sendto(message(10), ("127.0.0.1", port_of(daemon)))
    config.write_text("notfy: []")
    daemon.process.send_signal(signal.SIGHUP)
    for words in "Everything that has come was skipped", "did you mean notify?":
        assert eventually(lambda words=words: words in " ".join(cli("status", *state, status=3).out.split()))
    assert "its daemon stores the first" in cli("top", *state, status=1).err


def test_a_silence_in_a_new_folder_is_warned_of(cli, tmp_path):
    silence = "silence", "add", "--for", "1h", "--target", "192.0.2.5", "--state-dir", tmp_path
    assert ["no run or replay has used" in cli(*silence).err for _ in range(2)] == [True, False]
