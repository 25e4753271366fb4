"""Runs FastNetMon on synthetic sFlow or NetFlow, which is sent on loopback in real time."""

import json
import re
import socket
import struct
import subprocess
import sys
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from benchmarks.lab import free_port

CONFIGURATION = Path("/etc/fastnetmon.conf")
NETWORK = "198.18.0.0/22"
PCAP_HEADER_BYTES, RECORD, UDP_PAYLOAD_AT = 24, struct.Struct("<4I"), 42
START_SECONDS = 3


@contextmanager
def running(
    scratch: Path, protocol: str = "sflow", **changed: int
) -> Iterator[tuple[subprocess.Popen[bytes], int]]:
    """Yield FastNetMon's process and its port. It logs its bans to the file `bans` in `scratch`."""
    port = free_port()
    log, script, networks, config = (
        scratch / name for name in ("bans", "notify", "networks", "fastnetmon.conf")
    )
    log.touch()
    networks.write_text(NETWORK + "\n")
    script.write_text(f'#!/bin/sh\necho "$(date +%s.%N) $1 $4" >> {log}\ncat > /dev/null\n')
    script.chmod(0o755)
    settings = {
        protocol: "on", f"{protocol}_host": "127.0.0.1", f"{protocol}_port": port, "networks_list_path": networks,
        "notify_script_path": script, "disable_usage_report": "on", "cli_stats_file_path": scratch / "stats",
        "cli_stats_ipv6_file_path": scratch / "stats6", **changed,
    }  # fmt: skip
    text = re.sub(
        r"(?m)^(?!enable_ban|ban_for|process_)(\w+) *= *on$", r"\1 = off", CONFIGURATION.read_text()
    )
    kept = [line for line in text.splitlines() if line.partition("=")[0].strip() not in settings]
    config.write_text("\n".join([*kept, *(f"{name} = {value}" for name, value in settings.items())]) + "\n")
    command = ["fastnetmon", "--configuration_file", str(config), "--log_to_console", "--disable_pid_logic"]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as daemon:
        try:
            yield daemon, port
        finally:
            daemon.terminate()


def bans(generator: Sequence[object], scratch: Path) -> list[tuple[float, str]]:
    """Return the second and the address of each ban, while `generator` is run with `--send PORT`."""
    with running(scratch) as (_, port):
        command = [sys.executable, *map(str, generator), "--send", str(port)]
        sent = subprocess.run(command, capture_output=True, check=True)
    return _logged_bans(scratch, json.loads(sent.stdout.splitlines()[0])["zero"])


def bans_in_capture(path: Path, protocol: str, **changed: int) -> list[tuple[float, str]]:
    """Return the same for a capture of exports over IPv4, with the seconds counted from its first datagram."""
    data, at, first = path.read_bytes(), PCAP_HEADER_BYTES, 0.0
    with (
        running(path.parent, protocol, **changed) as (daemon, port),
        socket.socket(type=socket.SOCK_DGRAM) as sender,
    ):
        zero = time.time() + START_SECONDS
        while at < len(data):
            seconds, microseconds, size, _ = RECORD.unpack_from(data, at)
            at, first = at + RECORD.size + size, first or seconds + microseconds / 1e6
            time.sleep(max(zero + seconds + microseconds / 1e6 - first - time.time(), 0))
            sender.sendto(data[at - size + UDP_PAYLOAD_AT : at], ("127.0.0.1", port))
        if daemon.poll() is not None:
            raise RuntimeError(f"FastNetMon stopped with status {daemon.returncode}")
    return _logged_bans(path.parent, zero)


def _logged_bans(scratch: Path, zero: float) -> list[tuple[float, str]]:
    lines = [line.split() for line in (scratch / "bans").read_text().splitlines()]
    return [(float(second) - zero, host) for second, host, action in lines if action == "ban"]
