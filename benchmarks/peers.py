"""Packets a second of netdensest and of other readers, on one file. A slow one is stopped early."""

import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import click

from benchmarks.measure import NETDENSEST, capture_of, print_table, run, warm_up
from netdensest.capture.synthetic import RECORD_SIZE, Backbone

DPKT = """
import collections, sys, dpkt
packets = dpkt.pcap.Reader(open(sys.argv[1], "rb"))
collections.Counter(dpkt.ethernet.Ethernet(frame).data.src for _, frame in packets)
"""
SCAPY = """
import collections, sys
from scapy.all import IP, PcapReader
collections.Counter(packet[IP].src for packet in PcapReader(sys.argv[1]))
"""


def position(pid: int, path: Path) -> int:
    """How far a process has read into a file."""
    descriptor = next(link.name for link in Path(f"/proc/{pid}/fd").iterdir() if link.resolve() == path)
    return int(Path(f"/proc/{pid}/fdinfo/{descriptor}").read_text().split()[1])


def packet_rate(command: list[object], path: Path, limit: int) -> float:
    started, quiet = time.perf_counter(), subprocess.DEVNULL
    with subprocess.Popen(list(map(str, command)), stdout=quiet, stderr=quiet) as process:
        try:
            if process.wait(limit):
                sys.exit(f"{command[0]} failed")
            size = path.stat().st_size
        except subprocess.TimeoutExpired:
            size = position(process.pid, path)
        finally:
            process.kill()
        return size / RECORD_SIZE / (time.perf_counter() - started)


def rows(path: Path, scratch: str, limit: int) -> Iterator[list[str]]:
    readers: list[tuple[str, str, list[object]]] = [
        ("netdensest", "the whole analysis", [*NETDENSEST, "replay", "--format", "jsonl", path]),
        ("tcpdump", "copies the packets", ["tcpdump", "-r", path, "-w", "-"]),
        ("nfpcapd", "makes flow records", ["nfpcapd", "-r", path, "-w", scratch]),
        ("tshark", "prints each source", ["tshark", "-n", "-r", path, "-Tfields", "-eip.src"]),
        ("dpkt", "counts the sources", [sys.executable, "-c", DPKT, path]),
        ("scapy", "counts the sources", [sys.executable, "-c", SCAPY, path]),
    ]
    rates = []
    for name, job, command in readers:
        rates.append(packet_rate(command, path, limit))
        yield [name, job, f"{rates[-1]:,.0f}", f"{rates[0] / rates[-1]:,.2f}"]


@click.command(help=__doc__)
@click.option("--windows", default=2148, show_default=True)
@click.option("--limit", default=60, show_default=True, help="Seconds for each reader.")
def main(windows: int, limit: int) -> None:
    warm_up()
    with (
        capture_of(map(Backbone().packets, range(windows))) as path,
        tempfile.TemporaryDirectory() as scratch,
    ):
        run("cat", path)
        print_table(
            ["reader", "job", "packets a second", "time against netdensest"],
            rows(path.resolve(), scratch, limit),
        )


if __name__ == "__main__":
    main()
