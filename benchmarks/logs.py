"""How fast a synthetic nfcapd archive is read, beside `nfdump -o csv`, at one size and at ten times that."""

import signal
import socket
import struct
import subprocess
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import click
import numpy as np

from benchmarks import packets
from benchmarks.measure import NETDENSEST, print_table, run

V5_RECORD = np.dtype(
    [
        ("source", ">u4"), ("target", ">u4"), ("next_hop", ">u4"), ("interfaces", ">u4"), ("packets", ">u4"),
        ("bytes", ">u4"), ("first", ">u4"), ("last", ">u4"), ("source_port", ">u2"), ("destination_port", ">u2"),
        ("padding", "u1"), ("flags", "u1"), ("protocol", "u1"), ("rest", "V9"),
    ]
)  # fmt: skip
RECORDS_PER_DATAGRAM, PERIOD_SECONDS = 30, 300
START = 1_700_006_400


def v5_datagrams(flows: np.ndarray, packets_each: int, seconds_each: float) -> Iterator[tuple[float, bytes]]:
    """Yield NetFlow v5 with the time of each export. Each of these `Packet`s is the start of a flow."""
    flows = np.sort(flows, order="time")
    records = np.zeros(len(flows), V5_RECORD)
    for name in ("source", "target", "source_port", "destination_port", "flags", "protocol"):
        records[name] = flows[name]
    records["packets"], records["bytes"] = packets_each, packets_each * flows["size"].astype(int)
    records["first"] = 1000 * (flows["time"] - START)
    records["last"] = records["first"] + round(1000 * seconds_each)
    for at in range(0, len(records), RECORDS_PER_DATAGRAM):
        part = records[at : at + RECORDS_PER_DATAGRAM]
        uptime = int(part["last"].max()) // 1000 + 1
        header = struct.pack("!HHIIIIHH", 5, len(part), 1000 * uptime, START + uptime, 0, at, 0, 0)
        yield START + uptime, header + part.tobytes()


def collect(datagrams: list[bytes], path: Path) -> Path:
    """Let the real nfcapd store these datagrams, on loopback, and give its file this name."""
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as sock, tempfile.TemporaryDirectory() as folder:
        with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as probe:
            probe.bind(("127.0.0.1", 0))
            address = probe.getsockname()
        command = [
            "nfcapd",
            "-b",
            address[0],
            "-p",
            str(address[1]),
            "-w",
            folder,
            "-t",
            "86400",
            "-B",
            "8000000",
        ]
        with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as collector:
            while not list(Path(folder).glob("nfcapd.current*")) and collector.poll() is None:
                time.sleep(0.01)
            for number, datagram in enumerate(datagrams):
                sock.sendto(datagram, address)
                time.sleep(0.002 * (number % 32 == 0))
            time.sleep(0.2)
            collector.send_signal(signal.SIGINT)
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(next(Path(folder).glob("nfcapd.2*")).read_bytes())
    return path


def archive(folder: Path, flows: np.ndarray, packets_each: int = 4, seconds_each: float = 20) -> Path:
    """Write an nfcapd file for each period of these flows, in a tree of folders by day."""
    by_period: dict[int, list[bytes]] = {}
    for exported, datagram in v5_datagrams(flows, packets_each, seconds_each):
        by_period.setdefault(int(exported) // PERIOD_SECONDS * PERIOD_SECONDS, []).append(datagram)
    for period, datagrams in by_period.items():
        collect(datagrams, folder / time.strftime("%Y/%m/%d/nfcapd.%Y%m%d%H%M", time.gmtime(period)))
    return folder


@click.command(help=__doc__)
@click.option("--minutes", default=10, show_default=True)
@click.option("--rate", default=500, show_default=True, help="Flows a second.")
def main(minutes: int, rate: int) -> None:
    def rows() -> Iterator[tuple[str, ...]]:
        for length in (minutes, 10 * minutes):
            flows = packets.visitors(
                np.random.default_rng(0), START, 60 * length, rate, packets.OWN + np.arange(50)
            )
            with tempfile.TemporaryDirectory() as folder:
                archive(Path(folder), flows)
                records = len(flows)
                del flows  # or the commands' peak memory would start from this process's
                peer = run("nfdump", "-R", folder, "-o", "csv")
                read, replay = (
                    min((run(*NETDENSEST, verb, folder) for _ in range(2)), key=lambda cost: cost.seconds)
                    for verb in ("inspect", "replay")
                )
            times = (f"{cost.seconds:.1f} s" for cost in (peer, read, replay))
            yield f"{records:,}", *times, f"{replay.mebibytes:.0f} MiB"

    print_table(["records", "nfdump -o csv", "inspect", "replay", "its peak memory"], rows())


if __name__ == "__main__":
    main()
