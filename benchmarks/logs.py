"""Flow archives: their speed beside `nfdump -s srcip` at two sizes, and the memory that many long flows take."""

import json
import multiprocessing
import socket
import struct
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import chain, count, repeat
from pathlib import Path

import click
import numpy as np

from benchmarks import packets
from benchmarks.collector import LOOPBACK, collect
from benchmarks.exports import capture
from benchmarks.lab import fetch, free_port, parse_metrics
from benchmarks.log_formats import WRITERS, Flow, write_parquet
from benchmarks.measure import NETDENSEST, Cost, print_table, run, warm_up
from benchmarks.releases import against_flag, versions
from netdensest.settings.units import SECOND

V5_RECORD = np.dtype(
    [
        ("source", ">u4"), ("target", ">u4"), ("next_hop", ">u4"), ("interfaces", ">u4"), ("packets", ">u4"),
        ("bytes", ">u4"), ("first", ">u4"), ("last", ">u4"), ("source_port", ">u2"), ("destination_port", ">u2"),
        ("padding", "u1"), ("flags", "u1"), ("protocol", "u1"), ("rest", "V9"),
    ]
)  # fmt: skip
RECORDS_PER_DATAGRAM, PERIOD_SECONDS = 30, 300
START = 1_700_006_400
PACKETS_EACH, SECONDS_EACH = 4, 20  # of the flows in an archive
PARQUET = "AWS's Parquet"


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


def archive(
    folder: Path, flows: np.ndarray, packets_each: int = PACKETS_EACH, seconds_each: float = SECONDS_EACH
) -> Path:
    """Write an nfcapd file for each period of these flows, in a tree of folders by day."""
    by_period: dict[int, list[tuple[int, bytes]]] = {}
    for exported, datagram in v5_datagrams(flows, packets_each, seconds_each):
        by_period.setdefault(int(exported) // PERIOD_SECONDS * PERIOD_SECONDS, []).append(
            (LOOPBACK, datagram)
        )
    for period, datagrams in by_period.items():
        collect(datagrams, folder / time.strftime("%Y/%m/%d/nfcapd.%Y%m%d%H%M", time.gmtime(period)))
    return folder


def as_flows(flows: np.ndarray) -> Iterator[Flow]:
    """The flows that `archive` stores, in the same order."""
    names = "time", "source", "target", "source_port", "destination_port", "protocol", "size"
    for at in range(0, len(flows), 1 << 16):
        for start, source, target, *transport, size in flows[at : at + (1 << 16)][list(names)].tolist():
            addresses = (socket.inet_ntoa(each.to_bytes(4)) for each in (source, target))
            yield Flow._make(
                [
                    int(start),
                    int(start) + SECONDS_EACH,
                    *addresses,
                    *transport,
                    PACKETS_EACH,
                    PACKETS_EACH * size,
                ]
            )


def best(*command: object, home: Path | None = None) -> Cost:
    return min((run(*command, home=home) for _ in range(2)), key=lambda cost: cost.seconds)


def speed(minutes: int, rate: int, against: Path | None, formats: Sequence[str]) -> Iterator[list[str]]:
    """Replay the same flows in each format."""
    records = f"{60 * minutes * rate:,}"

    def flows() -> np.ndarray:
        rng, servers = np.random.default_rng(0), packets.OWN + np.arange(50)
        return np.sort(packets.visitors(rng, START, 60 * minutes, rate, servers), order="time")

    def write(name: str, path: Path) -> None:
        if name == PARQUET:
            write_parquet(as_flows(flows()), path)
        else:
            with path.open("w") as file:
                file.writelines(WRITERS[name](as_flows(flows())))

    with tempfile.TemporaryDirectory() as scratch:
        folder, log = Path(scratch, "archive"), Path(scratch, "log")
        in_own_process(lambda: archive(folder, flows()))
        peer = best("nfdump", "-R", folder, "-s", "srcip")

        def row(name: str, path: Path, home: Path | None = None) -> list[str]:
            cost = best(*NETDENSEST, "replay", path, home=home)
            ratio = f"{cost.seconds / peer.seconds:.0f}"
            return [records, name, f"{cost.seconds:.1f} s", ratio, f"{cost.mebibytes:.0f} MiB"]

        yield [records, "nfdump -s srcip", f"{peer.seconds:.2f} s", "1", ""]
        yield row("nfcapd", folder)
        if against:
            yield row("nfcapd, by the other commit", folder, against)
        for name in formats:
            in_own_process(partial(write, name, log))
            yield row(name, log)


def in_own_process(function: Callable[[], object]) -> None:
    """Call a function in a child, since a command's peak memory would start from that of this process."""
    child = multiprocessing.get_context("fork").Process(target=function)
    child.start()
    child.join()


def long_flows(rate: int, seconds: int) -> Iterator[bytes]:
    """Yield NetFlow v5 with so many records a second. Each lasts a minute, and has 60 packets from a random source."""
    rng = np.random.default_rng(0)
    for second in range(seconds):
        flows = packets.stream(
            rng, START + second, 1, rate, target=packets.OWN + np.arange(50), **packets.VECTORS["ACK"]
        )
        flows["source"] = rng.integers(1 << 24, 223 << 24, rate)
        for number, (_, datagram) in enumerate(v5_datagrams(flows, 60, 60)):
            yield datagram[:16] + (second * rate + number * RECORDS_PER_DATAGRAM).to_bytes(4) + datagram[20:]


def live(rate: int, seconds: int, limit: str) -> list[str]:
    """Send such flows to the daemon on loopback."""
    port, each = free_port(), RECORDS_PER_DATAGRAM / rate
    address = f"127.0.0.1:{port}"
    command = [*NETDENSEST, "run", "--flows", address, "--listen", address, "--memory-limit", limit]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE) as daemon:
        try:
            next(line for line in daemon.stderr or [] if b"reading flows" in line)
            with socket.socket(type=socket.SOCK_DGRAM) as sock:
                datagrams = list(long_flows(rate, seconds))
                started = time.monotonic()
                for number, datagram in enumerate(datagrams):
                    sock.sendto(datagram, ("127.0.0.1", port))
                    time.sleep(max(started + number * each - time.monotonic(), 0))
            time.sleep(1)
            taken = parse_metrics(fetch(f"http://{address}/metrics"))["packets_total"]
            peak = int(Path(f"/proc/{daemon.pid}/status").read_text().split("VmHWM:")[1].split()[0])
        finally:
            daemon.terminate()
    return ["live", f"{peak / 1024:.0f} MiB", f"{1 - taken / (60 * rate * seconds):.2%}"]


def memory(rate: int, seconds: int, limit: str) -> Iterator[list[str]]:
    with tempfile.TemporaryDirectory() as scratch:
        exports, stored, records = (Path(scratch, name) for name in ("exports.pcap", "nfcapd", "records"))
        times = (START * SECOND + n * RECORDS_PER_DATAGRAM * SECOND // rate for n in count())
        in_own_process(
            lambda: exports.write_bytes(capture(zip(times, long_flows(rate, seconds), strict=False)))
        )
        in_own_process(lambda: collect(zip(repeat(LOOPBACK), long_flows(rate, seconds)), stored))
        for name, arguments in (("a capture of exports", [exports, "--flows"]), ("an nfcapd file", [stored])):
            options = "--memory-limit", limit, "--format", "jsonl"
            cost = run(*NETDENSEST, "replay", *arguments, *options, output=records)
            taken = sum(
                each["packets"]
                for each in map(json.loads, records.read_text().splitlines())
                if each["type"] == "window"
            )
            yield [name, f"{cost.mebibytes:.0f} MiB", f"{1 - taken / (60 * rate * seconds):.2%}"]
    yield live(rate, seconds, limit)


@click.group(help=__doc__)
def main() -> None:
    pass


@main.command("speed")
@click.option("--minutes", default=10, show_default=True)
@click.option("--rate", default=300, show_default=True, help="Flows a second.")
@against_flag
@click.option(
    "--format", "formats", type=click.Choice([*WRITERS, PARQUET]), multiple=True, help="Default: all."
)
def speed_command(minutes: int, rate: int, against: str | None, formats: Sequence[str]) -> None:
    """Replay the same flows in each format, for so many minutes and for ten times that."""
    with versions(against) as homes:
        home = homes[1] if against else None
        tables = (
            speed(length, rate, home, formats or [*WRITERS, PARQUET]) for length in (minutes, 10 * minutes)
        )
        print_table(
            ["records", "input", "time", "times nfdump's", "peak memory"], chain.from_iterable(tables)
        )


@main.command("memory")
@click.option("--rate", default=60_000, show_default=True, help="Records a second; a multiple of 30.")
@click.option("--seconds", default=90, show_default=True)
@click.option("--memory-limit", default="64MiB", show_default=True)
def memory_command(rate: int, seconds: int, memory_limit: str) -> None:
    """Take records of a minute each from a capture, from an nfcapd file and live."""
    warm_up()
    print_table(["input", "peak memory", "packets lost"], memory(rate, seconds, memory_limit))


if __name__ == "__main__":
    main()
