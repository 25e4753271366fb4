import gzip
import json
import os
import re
import shutil
import signal
import subprocess
import sys

import pytest

from tests.builders import pcap, traffic
from tests.needs import ROOT

DEMO = ROOT / "sample_pcaps" / "demo.pcap.xz"


def test_help_loads_neither_numba_nor_scapy(cli):
    imported = cli("replay", "--help", env={"PYTHONPROFILEIMPORTTIME": "1"}).err
    assert "click" in imported
    assert "numba" not in imported
    assert "scapy" not in imported


def test_standard_input_gives_the_records_of_the_file(cli, write):
    data = pcap(traffic())
    from_file = cli("replay", "--format", "jsonl", write(data))
    assert cli("replay", "--format", "jsonl", "-", stdin=gzip.compress(data)).out == from_file.out
    first, second = from_file.records()[:2]
    assert (first["time"], first["seconds"], first["nearest"]) == ("2023-11-14T22:13:20.000Z", 0.17, None)
    assert (second["nearest"]["window"], second["nearest"]["age_seconds"]) == (first["window"], 0.17)


def test_the_demo_summary_describes_its_five_episodes(cli):
    out = " ".join(cli("replay", DEMO).out.split())
    described = re.findall(r"Episode (\d) \((\w+), \w+\): (\w+) .*? resembles (nothing|episode \d)", out)
    assert sorted(described) == [
        ("1", "minor", "rsync", "nothing"),
        ("2", "minor", "rsync", "episode 1"),
        ("3", "major", "NTP", "nothing"),
        ("4", "minor", "rsync", "episode 1"),
        ("5", "major", "NTP", "episode 3"),
    ]
    assert "It recurs" in out
    assert "Filter: dst host 192.0.2.5 and udp and src port 123" in out
    assert "At least a day back: most like Tue" in out


def test_a_cut_capture_succeeds_with_advice(cli, write):
    result = cli("replay", write(pcap(traffic())[:-9]))
    assert "cut short" in result.err
    assert "399 packets in 12 windows" in result.out
    assert "Too short to say much" in result.out


def test_thin_traffic_gets_advice(cli, write):
    assert "try --window 10s" in cli("replay", write(pcap(traffic(2000, step=10**8)))).out


def test_inspect_accounts_for_every_packet(cli, write):
    path = write(pcap([*traffic(), (0, bytes(60)), (0, b"short")]))
    found = json.loads(cli("inspect", "--format", "json", "--ignore", "::/0", "--prefix-v4", "24", path).out)
    assert found["packets"] == 402 == found["ip_packets"] + sum(found["skipped"].values())
    assert set(found["skipped"]) == {"not_ip", "truncated", "filtered"}
    assert {row["source"] for row in found["top_sources"]} == {f"10.0.{i}.0/24" for i in range(3)}


def test_exit_statuses_and_names_that_stay_text(cli, write):
    assert r"no\x1b[31m[red]such" in cli("replay", "no\x1b[31m[red]such", status=1).err
    assert "write 170ms" in cli("replay", "--window", "170", "x", status=2).err
    assert "line 1" in cli("config", "check", write("windw: 1s"), status=2).err
    assert "window: 1s" in cli("config", "show", "--config", write("window: 1000 ms")).out


@pytest.mark.parametrize("output_format", ["jsonl", "table"])
def test_a_closed_pipe_ends_the_run_quietly(output_format):
    command = [
        sys.executable,
        "-m",
        "netdensest",
        "replay",
        "--format",
        output_format,
        DEMO.with_name("calm.pcap.xz"),
    ]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        process.stdout.close()
        complaints = [line for line in process.stderr if b"compiling" not in line]
    assert (process.returncode, complaints) == (0, [])


def test_kernels_are_cached_when_the_install_folder_is_read_only(write, tmp_path):
    shutil.copytree(
        ROOT / "netdensest", tmp_path / "netdensest", ignore=shutil.ignore_patterns("__pycache__")
    )
    for package in list(tmp_path.rglob("__init__.py")):
        (package.parent / "__pycache__").touch()  # a file in the folder's place stops even root
    env = {name: value for name, value in os.environ.items() if name != "NUMBA_CACHE_DIR"}
    env |= {"XDG_CACHE_HOME": str(tmp_path / "cache"), "HOME": str(tmp_path)}
    command = [sys.executable, "-m", "netdensest", "inspect", write(pcap(traffic()))]
    first, second = (
        subprocess.run(command, cwd=tmp_path, env=env, capture_output=True, check=True) for _ in "12"
    )
    assert b"compiling kernels" in first.stderr
    assert second.stderr == b""


def test_kernels_beside_the_source_serve_where_another_folder_is_the_cache(cli, write, tmp_path):
    cli("inspect", capture := write(pcap(traffic())))
    assert cli("inspect", capture, env={"NUMBA_CACHE_DIR": str(tmp_path / "cache")}).err == ""


def test_an_interrupt_on_a_silent_pipe_keeps_what_was_read():
    command = [sys.executable, "-m", "netdensest", "replay", "-", "--format", "jsonl"]
    with subprocess.Popen(
        command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=subprocess.PIPE
    ) as process:
        process.stdin.write(pcap(traffic(100)))
        process.stdin.flush()
        lines = [process.stdout.readline()]
        process.send_signal(signal.SIGINT)
        assert sum(json.loads(line)["packets"] for line in lines + process.stdout.readlines()) == 100
        assert b"was interrupted" in process.stderr.read()
    assert process.returncode == 130
