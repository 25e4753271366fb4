"""A soak of the live daemon on loopback: floods, and in each a fault, in a seeded random order. Needs root.

The faults are reloads, restarts, kills, steps of the daemon's clock, and a full disk. It passes if each flood is one
major episode with the right target and end, the hook's calls are paired, and memory stays below the limit.
"""

import json
import os
import signal
import socket
import struct
import subprocess
import sys
import tempfile
import threading
import time
from contextlib import suppress
from ipaddress import ip_address
from pathlib import Path

import click
import numpy as np

from benchmarks import packets
from benchmarks.measure import NETDENSEST, print_table
from netdensest.settings.memory_budget import BASE_BYTES, MIB
from netdensest.settings.units import SECOND, parse_time

FAULTS = "reload", "restart", "kill", "clock step", "full disk"
LEARNING_SECONDS, FLOOD_SECONDS, PAUSE_SECONDS = 35, 24, 16
LIMIT_MIB, DISK_MIB, SAMPLING_RATE, SAMPLES_PER_DATAGRAM = 64, 256, 100, 10
# The system's clock is not touched. The daemon's wall clock is offset by the number of seconds in a file.
STEPPED_DAEMON = """
import pathlib, sys, time
offset, real = pathlib.Path(sys.argv.pop(1)), time.time_ns
time.time_ns = lambda: real() + int(offset.read_text()) * 10**9
from netdensest.__main__ import main
main()
"""


class Exporter(threading.Thread):
    """Sends sFlow of ordinary visitors and, while `target` is set, of NTP replies to that."""

    def __init__(self, port: int, seed: int) -> None:
        super().__init__(daemon=True)
        self.target, self._port, self._rng = 0, port, np.random.default_rng(seed)

    def run(self) -> None:
        rng, sequence, due = self._rng, 0, time.monotonic()
        calm, reflectors = (
            packets.visitors(rng, 0, 100, 600, packets.OWN + np.arange(1, 9)),
            packets.outsiders(rng, 300),
        )
        with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as sock:
            while True:
                flood = packets.stream(
                    rng, 0, 0.05, 600, source=reflectors, target=self.target, **packets.VECTORS["NTP"]
                )
                sampled = rng.permutation(
                    np.concatenate([rng.choice(calm, 30), flood[: len(flood) * bool(self.target)]])
                )
                for part in sampled.reshape(-1, SAMPLES_PER_DATAGRAM):
                    sequence += 1
                    sock.sendto(_datagram(part, sequence), ("127.0.0.1", self._port))
                time.sleep(max((due := due + 0.05) - time.monotonic(), 0))


def _datagram(sampled: np.ndarray, sequence: int) -> bytes:
    parts = [struct.pack("!7I", 5, 1, 0x7F000001, 0, sequence, 0, len(sampled))]
    for size, row in zip(sampled["size"].tolist(), packets.pcap_records(sampled), strict=True):
        frame = row[16:].tobytes() + bytes(-packets.STORED_BYTES % 4)
        record = struct.pack("!6I", 1, 16 + len(frame), 1, size, 0, packets.STORED_BYTES) + frame
        parts.append(
            struct.pack("!10I", 1, 32 + len(record), sequence, 1, SAMPLING_RATE, 0, 0, 1, 2, 1) + record
        )
    return b"".join(parts)


class Soak:
    """The daemon with its folder, and the faults that can befall it."""

    def __init__(self, folder: Path, port: int) -> None:
        self.folder, self.disk, self.offset, self.peak_mib = folder, folder / "disk", 0, 0.0
        hook = folder / "hook"
        hook.write_text(
            f'#!/bin/sh\necho "$1 $(grep -o \'"episode": *[0-9]*\' | head -1)" >>{folder}/calls\n'
        )
        hook.chmod(0o755)
        self._flags = (
            f"run --flows 127.0.0.1:{port} --listen off --memory-limit {LIMIT_MIB}MiB --hook {hook}".split()
        )
        self.step_clock(0)
        self.start()

    def start(self) -> None:
        command = [sys.executable, "-c", STEPPED_DAEMON, str(self.folder / "offset"), *self._flags]
        with (self.folder / "log").open("ab") as log:
            self.process = subprocess.Popen(
                [*command, "--state-dir", self.disk / "state"], stdout=log, stderr=log
            )

    def stop(self, number: int) -> None:
        self.process.send_signal(number)
        self.peak_mib = max(self.peak_mib, os.wait4(self.process.pid, 0)[2].ru_maxrss / 1024)
        self.process.returncode = 0

    def step_clock(self, seconds: int) -> None:
        self.offset += seconds
        (self.folder / "next").write_text(str(self.offset))
        (self.folder / "next").replace(self.folder / "offset")

    def befall(self, fault: str, rng: np.random.Generator) -> None:
        if fault == "reload":
            self.process.send_signal(signal.SIGHUP)
        elif fault in ("restart", "kill"):
            self.stop(signal.SIGKILL if fault == "kill" else signal.SIGTERM)
            self.start()
        elif fault == "clock step":
            self.step_clock(int(rng.choice([-600, 30, 1800])))
        else:
            with suppress(OSError), (self.disk / "filler").open("wb", 0) as filler:
                while True:
                    filler.write(bytes(MIB))


def flood_with(soak: Soak, exporter: Exporter, fault: str, target: int, rng: np.random.Generator) -> float:
    """Send one flood and the pause after it. Return its end on the daemon's clock."""
    exporter.target, ends = target, time.monotonic() + FLOOD_SECONDS
    time.sleep(rng.uniform(1, FLOOD_SECONDS - 10))
    soak.befall(fault, rng)
    time.sleep(max(ends - time.monotonic(), 0))
    exporter.target, ended = 0, time.time() + soak.offset
    (soak.disk / "filler").unlink(missing_ok=True)
    time.sleep(PAUSE_SECONDS)
    return ended


@click.command(help=__doc__)
@click.option("--floods", default=10, show_default=True)
@click.option("--seed", default=0, show_default=True)
@click.option("--port", default=16343, show_default=True)
def main(floods: int, seed: int, port: int) -> None:
    rng, exporter = np.random.default_rng(seed), Exporter(port, seed)
    faults = rng.permutation(np.resize(FAULTS, floods)).tolist()
    with tempfile.TemporaryDirectory() as name:
        (disk := Path(name, "disk")).mkdir()
        subprocess.run(["mount", "-t", "tmpfs", "-o", f"size={DISK_MIB}m", "soak", disk], check=True)
        soak = Soak(Path(name), port)
        try:
            while "reading flows" not in Path(name, "log").read_text():
                time.sleep(0.2)
            exporter.start()
            time.sleep(LEARNING_SECONDS)
            ends = [
                flood_with(soak, exporter, fault, packets.OWN + 100 + n, rng)
                for n, fault in enumerate(faults)
            ]
            soak.stop(signal.SIGTERM)
            listing = [
                *NETDENSEST,
                "episodes",
                "list",
                "--format",
                "json",
                "--state-dir",
                str(disk / "state"),
            ]
            episodes = json.loads(subprocess.run(listing, capture_output=True, check=True).stdout)
        finally:
            soak.process.kill()
            subprocess.run(["umount", "--lazy", disk], check=True)
        calls = [
            (step, int(number))
            for step, *_, number in map(str.split, Path(name, "calls").read_text().splitlines())
        ]
        log = Path(name, "log").read_text()
    majors, rows = [each for each in episodes if each["severity"] == "major"], []
    for number, (fault, ended) in enumerate(zip(faults, ends, strict=True)):
        own = [
            e
            for e in majors
            if [t["target"] for t in e["targets"]] == [str(ip_address(packets.OWN + 100 + number))]
        ]
        error = abs(parse_time(own[0]["ended"]) / SECOND - ended) if own and "ended" in own[0] else np.inf
        steps = [step for step, episode in calls if own and episode == own[0]["episode"] and step != "update"]
        rows.append(
            (
                fault,
                len(own),
                f"{error:.1f} s",
                " ".join(steps),
                len(own) == 1 and error < 5 and steps == ["start", "end"],
            )
        )
    print_table(["fault", "major episodes", "error of the end", "hook", "right"], rows)
    allowed, others = LIMIT_MIB + BASE_BYTES // MIB, len(episodes) - floods
    print(f"\nOther episodes: {others}. Peak memory: {soak.peak_mib:.0f} of {allowed} MiB.")
    if (
        not all(row[-1] for row in rows)
        or len(majors) != floods
        or soak.peak_mib > allowed
        or "Traceback" in log
    ):
        sys.exit(f"The soak failed. The daemon's log:\n{log}")


if __name__ == "__main__":
    main()
