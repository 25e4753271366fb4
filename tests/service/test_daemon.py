"""Tests of the daemon as it follows a folder: restarts, reloads, systemd and overload."""

import gzip
import math
import os
import re
import signal
import socket
import subprocess
import sys
import time
from contextlib import ExitStack
from pathlib import Path
from urllib.error import HTTPError
from urllib.parse import urlsplit

import pytest

from benchmarks.lab import fetch, parse_metrics
from netdensest.capture.live.base import LiveInput, PollResult
from netdensest.metrics.values import ServiceMetrics, WatchMetrics
from netdensest.service import capture_thread, line_writer
from netdensest.service.session import Session
from netdensest.service.web_interface import UNHEALTHY_AFTER_SECONDS, WebInterface
from netdensest.settings import Settings, loading
from netdensest.settings.memory_budget import MemoryBudget
from netdensest.storage.checkpoint import InputState
from netdensest.windows.intake import Intake
from tests import needs
from tests.builders import START, WIDTH, batch, ethernet, pcap, pcapng, traffic
from tests.forked import Forked
from tests.running import eventually

PACKETS = traffic(1200)


@pytest.fixture
def follow(start, tmp_path):
    (tmp_path / "in").mkdir()
    return lambda *arguments, **options: start("run", "--follow", tmp_path / "in", *arguments, **options)


def window_facts(records):
    return [(r["window"], r["packets"], r["nearest"] and r["nearest"]["window"]) for r in records]


def test_following_gives_the_windows_of_a_replay_across_restarts(follow, write, cli, tmp_path):
    state, growing = ["--state-dir", tmp_path / "state"], pcap(PACKETS[300:700])
    write(pcapng(PACKETS[:300]), "in/cap9")
    write(growing[:5001], "in/cap10")
    write("a stray file, longer than a header", "in/notes.txt")
    first = follow(*state)
    eventually(lambda: first.metrics()["packets_total"] > 370)
    with (tmp_path / "in/cap10").open("ab") as file:
        file.write(growing[5001:9999])
    eventually(lambda: first.metrics()["packets_total"] > 440)
    records = first.stop()
    (tmp_path / "in/cap10").unlink()
    write(gzip.compress(growing), "in/cap10.gz")
    write(pcap(PACKETS[700:]), "in/cap9")  # a ring of names
    second = follow(*state)
    second.until("windows_total", 34 - len(records))
    expected = cli("replay", "--format", "jsonl", write(pcap(PACKETS))).records()
    assert window_facts(records + second.stop()) == window_facts(expected[:34])


def test_after_a_kill_the_last_checkpoint_says_where_to_go_on(follow, write, tmp_path):
    arguments = ["--state-dir", tmp_path / "state", "--checkpoint-interval", "100ms"]
    write(pcap(PACKETS[:600]), "in/a")
    first = follow(*arguments)
    first.until("packets_total", 600)
    for _ in range(2):
        before = first.metrics()["checkpoint_timestamp_seconds"]
        eventually(lambda before=before: first.metrics()["checkpoint_timestamp_seconds"] > before)
    first.process.kill()
    first.process.wait()
    write(pcap(PACKETS[600:]), "in/b")
    second = follow(*arguments)
    second.until("packets_total", 600)
    assert [r["packets"] for r in first.records() + second.stop()] == [34] * 34


def test_systemd_is_notified_of_readiness_and_the_watchdog_is_fed_without_traffic(follow, tmp_path):
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind(f"\0netdensest-test-{os.getpid()}")
        systemd.settimeout(120)
        daemon = follow(env={"NOTIFY_SOCKET": f"@netdensest-test-{os.getpid()}", "WATCHDOG_USEC": "300000"})
        messages = [systemd.recv(999) for _ in range(12)]
        assert sum(message.startswith(b"READY=1\nSTATUS=") for message in messages) == 1
        assert messages[-1].startswith(b"WATCHDOG=1\nSTATUS=learning; 0 packets")
        daemon.stop()
        eventually(lambda: systemd.recv(999).startswith(b"STOPPING=1"))


def test_a_reload_applies_what_it_can_and_a_bad_one_changes_nothing(follow, write):
    daemon = follow("--config", write("seed: 1", "c.yaml")).until_logged("reading folder")
    write("ignore: ['::/0']\nwindow: 1s", "c.yaml")
    daemon.process.send_signal(signal.SIGHUP)
    daemon.until_logged("applied: ignore, seed").until_logged("need a restart: window")
    write("ignore: nonsense", "c.yaml")
    daemon.process.send_signal(signal.SIGHUP)
    daemon.until("config_reload_failed", 1)
    write(pcap(PACKETS), "in/a")
    daemon.until('skipped_packets_total{reason="filtered"}', sum(frame[12] == 0x86 for _, frame in PACKETS))
    assert daemon.stop()[0]["seconds"] == 0.17


def test_a_taken_port_or_state_folder_is_explained(follow, cli, tmp_path):
    daemon = follow("--state-dir", tmp_path / "state")
    other = ["run", "--follow", tmp_path / "in", "--listen"]
    assert "choose another --listen" in cli(*other, urlsplit(daemon.url).netloc, status=1).err
    assert "used by another" in cli(*other, "off", "--state-dir", tmp_path / "state", status=1).err


def test_stalled_clients_and_an_unread_output_hold_nothing_up(follow, write):
    needs.ipv6()
    write(pcap(traffic(1000, step=WIDTH)), "in/a")
    daemon = follow("--listen", "[::1]:0", "--min-packets", 1, stdout=subprocess.PIPE)
    stalled = [socket.create_connection(("::1", urlsplit(daemon.url).port)) for _ in range(80)]
    daemon.until("windows_total", 998)
    daemon.stop()
    for client in [*stalled, daemon.process.stdout]:
        client.close()


def test_lines_beyond_the_backlog_are_counted():
    writer = line_writer.LineWriter(-1)
    for _ in range(line_writer.MAX_QUEUED_LINES + 5):
        writer.write(b"x\n")
    assert writer.dropped == 5


@pytest.mark.parametrize(("max_sources", "queued"), [(1000, capture_thread.MAX_QUEUED_WINDOWS), (5, 5)])
def test_windows_that_matching_does_not_take_are_shed_and_counted(monkeypatch, max_sources, queued):
    monkeypatch.setattr(capture_thread, "QUEUED_WINDOW_BUDGETS", 1)
    monkeypatch.setattr(MemoryBudget, "window_sources", max_sources)  # each window has one source

    class Burst(LiveInput):
        name, arrivals = "burst", iter([PollResult(batch([START + i * WIDTH for i in range(100)]))])

        def poll(self, timeout):
            return next(self.arrivals, PollResult())

        def close(self):
            pass

    metrics = ServiceMetrics()
    capture = capture_thread.CaptureThread(Burst(), Intake(Settings(min_packets=1)), metrics, Settings())
    capture.start(InputState())
    eventually(lambda: metrics.shed_windows_total)
    capture.stop()
    eventually(lambda: capture.queue.qsize() > queued)
    assert metrics.shed_windows_total == 100 - queued


def test_a_reload_during_the_start_waits_for_the_daemon(follow):
    needs.require(sys.platform == "linux", "Linux")
    daemon = follow()
    status = Path(f"/proc/{daemon.process.pid}/status")
    eventually(lambda: re.search(r"Sig(Blk|Cgt):\t\w+[13579bdf]\n", status.read_text()))
    daemon.process.send_signal(signal.SIGHUP)
    daemon.until_logged("configuration reloaded").stop()


def test_stray_files_are_logged_once(follow, write):
    daemon = follow().until_logged("reading folder")
    for turn in range(3):
        for number in range(20):
            write(gzip.compress(b"a log line\n" * 9 * (turn + 1))[:-9], f"in/{number}.log.gz")
        write(pcap(PACKETS[100 * turn : 100 * turn + 100]), f"in/{turn}.pcap")
        eventually(lambda turn=turn: daemon.metrics()["packets_total"] > 100 * turn + 50)
    assert daemon.log.count("skipped:") == 10


def test_a_smaller_history_says_what_it_drops(cli, write, tmp_path):
    arguments = "replay", write(pcap(PACKETS)), "--state-dir", tmp_path / "state"
    cli(*arguments)
    assert re.search(r"the oldest \d+ windows .* are dropped", cli(*arguments, "--history", 5).err)


def test_gauges_do_not_outlive_their_window():
    metrics = WatchMetrics(nearest_distance=0.3, novelty=9, pattern_share={"ntp": 0.5})
    metrics.update_silence(5, 0.17)
    assert metrics.novelty == 9
    metrics.update_silence(60, 0.17)
    assert math.isnan(metrics.nearest_distance)
    assert metrics.novelty == 0
    assert metrics.pattern_share == {"ntp": 0}


def test_the_health_check_fails_once_heartbeats_stop(monkeypatch):
    monkeypatch.setenv("no_proxy", "*")
    with socket.create_server(("127.0.0.1", 0)) as free:
        address = f"127.0.0.1:{free.getsockname()[1]}"
    web = WebInterface(Session(loading.load(None, {}, {"listen": address})))
    with ExitStack() as resources:
        web.serve(resources, ServiceMetrics())
        web.heartbeat = time.monotonic()
        assert fetch(f"http://{address}/healthz") == "ok\n"
        web.heartbeat -= UNHEALTHY_AFTER_SECONDS + 1
        with pytest.raises(HTTPError, match="503"):
            fetch(f"http://{address}/healthz")


def test_a_stopped_daemon_prints_the_totals_of_its_run(write, tmp_path):
    folder, out, err = write(pcap(PACKETS), "in/1.pcap").parent, tmp_path / "out", tmp_path / "err"
    err.touch()
    daemon = Forked(["run", "--follow", folder, "--listen", "127.0.0.1:0"], out, err)
    try:
        url = eventually(lambda: re.findall(r"http://[^/]+", err.read_text()))[0]
        eventually(lambda: parse_metrics(fetch(f"{url}/metrics")).get("windows_total", 0) > 30)
    finally:
        daemon.terminate()
    assert daemon.wait(60) == 0
    assert "Top sources" in out.read_text()


@pytest.mark.parametrize("after", range(6))
def test_an_alarm_comes_although_no_more_windows_complete_its_step(follow, write, after):
    calm = [f"10.0.0.{host}" for host in range(1, 10)] * 3
    onset, heavy = 160 + after, ["203.0.113.2"] * 300
    frames = (
        (START + index * WIDTH + place * 10**5, ethernet(source))
        for index in range(onset + 5)
        for place, source in enumerate(calm + heavy * (index >= onset))
    )
    write(pcap(frames), "in/a")
    daemon = follow()
    assert eventually(lambda: daemon.records("episode_start"), seconds=20)
    daemon.stop()
