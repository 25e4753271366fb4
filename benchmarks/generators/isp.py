"""Seeded traffic of a small ISP that also hosts servers, with scenes on top.

    # The sampled packets themselves, cut to 64 bytes:
    python -m benchmarks.generators.isp ntp-5 --pcap scene.pcap
    # A capture of sFlow v5 datagrams that carry them:
    python -m benchmarks.generators.isp all --sflow-pcap exports.pcap
    # The same datagrams to ports of 127.0.0.1, in real time:
    python -m benchmarks.generators.isp all --send 6343 --send 6344
    # What happens when, as JSON lines:
    python -m benchmarks.generators.isp all --truth

The network is 198.18.0.0/22: servers in its first /24, subscribers in the rest, each with Zipf popularity.
The outside world is 10.0.0.0/8. The link carries about 500,000 packets a second in both directions together,
of which one in `--sampling` is produced. Traffic is made of sessions with log-normal lengths and rates, of
downloads of up to 40,000 packets a second, and of a little DNS, NTP and scanning.
The background depends only on the seed and the sampling, so it is the same under every scene.
"""

import argparse
import ipaddress
import json
import socket
import struct
import sys
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, BinaryIO

import numpy as np
from numpy.random import Generator
from numpy.typing import ArrayLike

OWN = int(ipaddress.ip_address("198.18.0.0"))
OUTSIDE = int(ipaddress.ip_address("10.0.0.0"))
SERVERS, SUBSCRIBERS = 256, 768
LINK_RATE = 500_000  # packets a second
EPOCH = 1_790_000_000
TCP, UDP = 6, 17
SYN, ACK = 0x02, 0x10
SNAP = 64
SAMPLES_PER_DATAGRAM = 10

SESSIONS_PER_SECOND, SERVER_SHARE, QUIC_SHARE = 1500, 0.4, 0.25
DOWNLOADS_PER_SECOND, FASTEST_SESSION = 0.4, 40_000
LONGEST_SESSION = 120

PACKET = np.dtype(
    [
        ("time", "f8"),
        ("source", "u4"),
        ("destination", "u4"),
        ("protocol", "u1"),
        ("source_port", "u2"),
        ("destination_port", "u2"),
        ("flags", "u1"),
        ("length", "u2"),
    ]
)
SESSION = np.dtype(
    [
        ("start", "f8"),
        ("end", "f8"),
        ("rate", "f8"),
        ("server", "u4"),
        ("client", "u4"),
        ("protocol", "u1"),
        ("client_port", "u2"),
    ]
)


def table(dtype: np.dtype, count: int, **columns: Any) -> np.ndarray:
    rows = np.zeros(count, dtype)
    for name, values in columns.items():
        rows[name] = values
    return rows


def outside_addresses(rng: Generator, count: int) -> np.ndarray:
    return OUTSIDE + rng.integers(1, 2**24 - 1, count)


def high_ports(rng: Generator, count: int) -> np.ndarray:
    return rng.integers(1024, 65536, count)


def is_own(addresses: np.ndarray) -> np.ndarray:
    return addresses >> 10 == OWN >> 10


class Zipf:
    """Addresses, of which the k-th is drawn in proportion to k to the power of minus `exponent`."""

    def __init__(self, addresses: np.ndarray, exponent: float) -> None:
        self.addresses = addresses
        weights = np.arange(1, len(addresses) + 1) ** -exponent
        self.cumulative = np.cumsum(weights) / weights.sum()

    def draw(self, rng: Generator, count: int) -> np.ndarray:
        return self.addresses[np.searchsorted(self.cumulative[:-1], rng.random(count))]


class World:
    """The hosts of the network and outside it, and the sessions between them."""

    def __init__(self, seed: int) -> None:
        rng = np.random.default_rng([seed, 0])
        self.servers = Zipf(OWN + rng.permutation(SERVERS), 1.1)
        self.subscribers = Zipf(OWN + SERVERS + rng.permutation(SUBSCRIBERS), 0.7)
        self.sites = Zipf(outside_addresses(rng, 20_000), 1.0)
        self.visitors = Zipf(outside_addresses(rng, 300_000), 0.6)
        self.resolvers = Zipf(outside_addresses(rng, 2_000), 1.0)
        self.clocks = Zipf(outside_addresses(rng, 200), 0.8)

    def quiet_host(self, number: int) -> int:
        return int(self.subscribers.addresses[-1 - number])

    def sessions(
        self,
        rng: Generator,
        second: int,
        servers: np.ndarray,
        clients: np.ndarray,
        quic_share: float = 0.0,
        seconds: tuple[float, float] = (3, 1.2),
        rate: tuple[float, float] = (21.5, 1.3),
    ) -> np.ndarray:
        """`seconds` and `rate` are the median and the sigma of log-normal distributions."""
        count = len(servers)
        start = second + rng.random(count)
        length = np.minimum(rng.lognormal(np.log(seconds[0]), seconds[1], count), LONGEST_SESSION)
        return table(
            SESSION,
            count,
            start=start,
            end=start + length,
            server=servers,
            client=clients,
            rate=np.minimum(rng.lognormal(np.log(rate[0]), rate[1], count), FASTEST_SESSION),
            protocol=np.where(rng.random(count) < quic_share, UDP, TCP),
            client_port=high_ports(rng, count),
        )

    def new_sessions(self, rng: Generator, second: int) -> np.ndarray:
        swell = 1 + 0.1 * np.sin(2 * np.pi * second / 600)
        visits = rng.poisson(SESSIONS_PER_SECOND * SERVER_SHARE * swell)
        browsing = rng.poisson(SESSIONS_PER_SECOND * (1 - SERVER_SHARE) * swell)
        downloads = rng.poisson(DOWNLOADS_PER_SECOND)
        return np.concatenate(
            [
                self.sessions(rng, second, self.servers.draw(rng, visits), self.visitors.draw(rng, visits)),
                self.sessions(
                    rng,
                    second,
                    self.sites.draw(rng, browsing),
                    self.subscribers.draw(rng, browsing),
                    QUIC_SHARE,
                ),
                self.sessions(
                    rng,
                    second,
                    self.sites.draw(rng, downloads),
                    self.subscribers.draw(rng, downloads),
                    QUIC_SHARE,
                    seconds=(5, 0.8),
                    rate=(8000, 0.7),
                ),
            ]
        )

    def chatter(self, rng: Generator, second: int, sampling: int) -> np.ndarray:
        """DNS and NTP, asked and answered, and scans from everywhere."""
        parts = []
        for peers, port, share, answer in ((self.resolvers, 53, 0.01, 180), (self.clocks, 123, 0.0002, 90)):
            count = rng.poisson(LINK_RATE * share / sampling)
            parts.append(
                exchange(
                    second + rng.random(count),
                    rng.random(count) < 0.5,
                    peers.draw(rng, count),
                    self.subscribers.draw(rng, count),
                    UDP,
                    port,
                    high_ports(rng, count),
                    answer,
                    90,
                )
            )
        count = rng.poisson(LINK_RATE * 0.002 / sampling)
        parts.append(
            table(
                PACKET,
                count,
                time=second + rng.random(count),
                source=outside_addresses(rng, count),
                destination=OWN + rng.integers(0, 1024, count),
                protocol=TCP,
                flags=SYN,
                length=64,
                source_port=high_ports(rng, count),
                destination_port=rng.choice([22, 23, 445, 3389], count),
            )
        )
        return np.concatenate(parts)


def exchange(
    times: np.ndarray,
    is_answer: np.ndarray,
    server: np.ndarray,
    client: np.ndarray,
    protocol: ArrayLike,
    server_port: int,
    client_port: np.ndarray,
    answer_length: ArrayLike,
    question_length: int,
) -> np.ndarray:
    return table(
        PACKET,
        len(times),
        time=times,
        protocol=protocol,
        flags=ACK,
        source=np.where(is_answer, server, client),
        destination=np.where(is_answer, client, server),
        source_port=np.where(is_answer, server_port, client_port),
        destination_port=np.where(is_answer, client_port, server_port),
        length=np.where(is_answer, answer_length, question_length),
    )


def session_packets(rng: Generator, sessions: np.ndarray, second: int, sampling: int) -> np.ndarray:
    """Two packets in three carry data from the server; the third acknowledges them."""
    first = np.maximum(sessions["start"], second)
    span = np.clip(np.minimum(sessions["end"], second + 1) - first, 0, 1)
    chosen = np.repeat(np.arange(len(sessions)), rng.poisson(sessions["rate"] * span / sampling))
    rows, count = sessions[chosen], len(chosen)
    data_length = np.where(rng.random(count) < 0.7, 1514, rng.integers(100, 1514, count))
    return exchange(
        first[chosen] + span[chosen] * rng.random(count),
        rng.random(count) < 2 / 3,
        rows["server"],
        rows["client"],
        rows["protocol"],
        443,
        rows["client_port"],
        data_length,
        66,
    )


@dataclass(frozen=True)
class Flood:
    """One-way packets at a steady rate. `senders` is a number of outside hosts, "own", "usual" or "random"."""

    share: float  # of the calm link's packets
    senders: int | str
    host: int | None  # which quiet host is hit, or sends; None spreads it over 198.18.2.0/24
    protocol: int
    length: int
    source_port: int | None = None
    destination_port: int | None = None


@dataclass(frozen=True)
class Surge:
    """Real visitors: the busiest server's sessions rise to `factor` times the usual within `ramp` seconds."""

    factor: float
    ramp: float


SCENES: dict[str, list[Any]] = {
    "ntp-0.2": [Flood(0.002, 1500, 0, UDP, 482, source_port=123)],
    "ntp-1": [Flood(0.01, 1500, 1, UDP, 482, source_port=123)],
    "ntp-5": [Flood(0.05, 1500, 2, UDP, 482, source_port=123)],
    "two-senders": [Flood(0.10, 2, 3, UDP, 128, destination_port=80)],
    "jumbo": [Flood(0.02, 5, 4, UDP, 9014, destination_port=5001)],
    "carpet": [Flood(0.10, 3000, None, UDP, 1400, source_port=53)],
    "outbound": [Flood(0.10, "own", 5, UDP, 512, destination_port=27015)],
    "usual-sources": [Flood(0.10, "usual", 6, TCP, 64, destination_port=80)],
    "surge": [Surge(3, 10)],
    "two-victims": [
        Flood(0.05, 1500, 7, UDP, 482, source_port=123),
        Flood(0.05, "random", 8, TCP, 64, destination_port=443),
    ],
}


class FloodRun:
    """One occurrence of a `Flood`."""

    def __init__(
        self, flood: Flood, world: World, rng: Generator, start: int, end: int, scale: float
    ) -> None:
        self.flood, self.rng, self.start, self.end = flood, rng, start, end
        self.rate = LINK_RATE * flood.share * scale
        self.hosts = (
            OWN + 512 + np.arange(256) if flood.host is None else np.array([world.quiet_host(flood.host)])
        )
        self.others = outside_addresses(rng, flood.senders if isinstance(flood.senders, int) else 1)

    def truth(self) -> dict[str, Any]:
        host = str(ipaddress.ip_address(int(self.hosts[0]))) + ("/24" if len(self.hosts) > 1 else "")
        return {
            "host": host,
            "harmful": True,
            "direction": "out" if self.flood.senders == "own" else "in",
            "packets_per_second": self.rate,
            "bits_per_second": self.rate * self.flood.length * 8,
        }

    def packets(self, second: int, background: np.ndarray, sampling: int) -> np.ndarray:
        flood, rng = self.flood, self.rng
        count = rng.poisson(self.rate / sampling) if self.start <= second < self.end else 0
        sources, destinations = rng.choice(self.others, count), rng.choice(self.hosts, count)
        if flood.senders == "own":
            sources, destinations = destinations, sources
        elif flood.senders == "usual":
            sources = rng.choice(background["source"][~is_own(background["source"])], count)
        elif flood.senders == "random":
            sources = outside_addresses(rng, count)
        return table(
            PACKET,
            count,
            time=second + rng.random(count),
            source=sources,
            destination=destinations,
            protocol=flood.protocol,
            flags=SYN,
            length=flood.length,
            source_port=flood.source_port or high_ports(rng, count),
            destination_port=flood.destination_port or high_ports(rng, count),
        )


class SurgeRun:
    """One occurrence of a `Surge`."""

    def __init__(
        self, surge: Surge, world: World, rng: Generator, start: int, end: int, scale: float
    ) -> None:
        self.surge, self.world, self.rng, self.start, self.end = surge, world, rng, start, end
        self.server = int(world.servers.addresses[0])
        self.extra = (
            SESSIONS_PER_SECOND * SERVER_SHARE * world.servers.cumulative[0] * (surge.factor - 1) * scale
        )
        self.sessions = np.zeros(0, SESSION)

    def truth(self) -> dict[str, Any]:
        return {"host": str(ipaddress.ip_address(self.server)), "harmful": False}

    def packets(self, second: int, background: np.ndarray, sampling: int) -> np.ndarray:
        if self.start <= second < self.end:
            count = self.rng.poisson(self.extra * min(1, (second + 1 - self.start) / self.surge.ramp))
            new = self.world.sessions(
                self.rng, second, np.full(count, self.server), self.world.visitors.draw(self.rng, count)
            )
            self.sessions = np.concatenate([self.sessions, new])
        self.sessions = self.sessions[self.sessions["end"] > second]
        return session_packets(self.rng, self.sessions, second, sampling)


class Traffic:
    """`lead` calm seconds, then each scene for `length` seconds and `gap` calm ones. Yields a second at a time."""

    def __init__(
        self,
        scenes: Sequence[str] = (),
        seed: int = 1,
        lead: int = 250,
        length: int = 30,
        gap: int = 35,
        sampling: int = 100,
        scale: float = 1.0,
    ) -> None:
        self.world, self.seed, self.sampling = World(seed), seed, sampling
        self.seconds = lead + len(scenes) * (length + gap)
        self.runs = []
        for place, name in enumerate(scenes):
            start = lead + place * (length + gap)
            for number, part in enumerate(SCENES[name]):
                rng = np.random.default_rng([seed, 2, list(SCENES).index(name), number, place])
                run = FloodRun if isinstance(part, Flood) else SurgeRun
                self.runs.append((name, run(part, self.world, rng, start, start + length, scale)))

    def truth(self) -> list[dict[str, Any]]:
        return [{"scene": name, "start": run.start, "end": run.end, **run.truth()} for name, run in self.runs]

    def __iter__(self) -> Iterator[np.ndarray]:
        rng = np.random.default_rng([self.seed, 1])
        sessions = np.concatenate(
            [self.world.new_sessions(rng, second) for second in range(-LONGEST_SESSION, 0)]
        )
        for second in range(self.seconds):
            sessions = np.concatenate(
                [sessions[sessions["end"] > second], self.world.new_sessions(rng, second)]
            )
            background = np.concatenate(
                [
                    session_packets(rng, sessions, second, self.sampling),
                    self.world.chatter(rng, second, self.sampling),
                ]
            )
            packets = np.concatenate(
                [background, *(run.packets(second, background, self.sampling) for _, run in self.runs)]
            )
            yield packets[np.argsort(packets["time"], kind="stable")]


def put(rows: np.ndarray, offset: int, values: Any, kind: str) -> None:
    """Write one number of numpy type `kind` into each row of bytes."""
    column = np.ascontiguousarray(np.broadcast_to(values, len(rows)), kind)
    rows[:, offset : offset + column.itemsize] = column.view("u1").reshape(len(rows), column.itemsize)


def frames(packets: np.ndarray) -> np.ndarray:
    """The first SNAP bytes of each packet's Ethernet frame."""
    rows = np.zeros((len(packets), SNAP), "u1")
    rows[:, :15] = list(bytes.fromhex("020000000001 020000000002 0800 45"))
    is_tcp = packets["protocol"] == TCP
    put(rows, 16, packets["length"] - 14, ">u2")
    rows[:, 22], rows[:, 23] = 58, packets["protocol"]
    put(rows, 26, packets["source"], ">u4")
    put(rows, 30, packets["destination"], ">u4")
    put(rows, 24, 0xFFFF - rows[:, 14:34].copy().view(">u2").sum(axis=1) % 0xFFFF, ">u2")
    put(rows, 34, packets["source_port"], ">u2")
    put(rows, 36, packets["destination_port"], ">u2")
    put(rows, 38, np.where(is_tcp, 0, packets["length"] - 34), ">u2")
    rows[:, 46], rows[:, 47] = is_tcp * 0x50, is_tcp * packets["flags"]
    return rows


def sflow_datagrams(traffic: Traffic) -> Iterator[tuple[float, bytes]]:
    """Yield (time, datagram). Interface 1 faces the outside, and 2 the network."""
    samples = datagrams = 0
    for packets in traffic:
        numbers = samples + 1 + np.arange(len(packets))
        samples += len(packets)
        is_outbound = is_own(packets["source"])
        words = (
            1,
            56 + SNAP,
            numbers,
            1,
            traffic.sampling,
            numbers * traffic.sampling % 2**32,
            0,
            1 + is_outbound,
            2 - is_outbound,
            1,
            1,
            16 + SNAP,
            1,
            packets["length"],
            0,
            SNAP,
        )
        rows = np.zeros((len(packets), 4 * len(words) + SNAP), "u1")
        for place, word in enumerate(words):
            put(rows, 4 * place, word, ">u4")
        rows[:, -SNAP:] = frames(packets)
        for first in range(0, len(rows), SAMPLES_PER_DATAGRAM):
            part = rows[first : first + SAMPLES_PER_DATAGRAM]
            moment = float(packets["time"][first + len(part) - 1])
            datagrams += 1
            yield (
                moment,
                struct.pack(">7I", 5, 1, 0x7F000001, 0, datagrams, int(moment * 1000), len(part))
                + part.tobytes(),
            )


def pcap_header(snap: int) -> bytes:
    return struct.pack("<IHHiIII", 0xA1B2C3D4, 2, 4, 0, 0, snap, 1)


def write_pcap(traffic: Traffic, file: BinaryIO) -> None:
    file.write(pcap_header(SNAP))
    for packets in traffic:
        rows = np.zeros((len(packets), 16 + SNAP), "u1")
        seconds, microseconds = np.divmod((packets["time"] * 1e6).astype("i8"), 10**6)
        for place, word in enumerate((EPOCH + seconds, microseconds, SNAP, packets["length"])):
            put(rows, 4 * place, word, "<u4")
        rows[:, 16:] = frames(packets)
        file.write(rows.tobytes())


def write_sflow_pcap(traffic: Traffic, file: BinaryIO) -> None:
    file.write(pcap_header(65535))
    for moment, datagram in sflow_datagrams(traffic):
        size = len(datagram)
        seconds, microseconds = divmod(int(moment * 1e6), 10**6)
        file.write(
            struct.pack("<4I", EPOCH + seconds, microseconds, 42 + size, 42 + size)
            + struct.pack(
                ">12xHBxH4xBB2xII3H2x",
                0x0800,
                0x45,
                28 + size,
                64,
                UDP,
                0x7F000001,
                0x7F000001,
                50000,
                6343,
                8 + size,
            )
            + datagram
        )


def send(traffic: Traffic, ports: Sequence[int]) -> None:
    """Send in real time to the loopback. Prints the clock at second 0, and at the end the worst delay."""
    zero, worst = time.time() + 2, 0.0
    print(json.dumps({"zero": zero}), flush=True)
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as sender:
        for moment, datagram in sflow_datagrams(traffic):
            early = zero + moment - time.time()
            worst = max(worst, -early)
            if early > 0:
                time.sleep(early)
            for port in ports:
                sender.sendto(datagram, ("127.0.0.1", port))
    print(json.dumps({"worst_delay": worst}))


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("scenes", nargs="+", choices=["calm", "all", *SCENES])
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--lead", type=int, default=250, help="calm seconds at the start")
    parser.add_argument("--length", type=int, default=30, help="seconds of each scene")
    parser.add_argument("--gap", type=int, default=35, help="calm seconds after each scene")
    parser.add_argument("--sampling", type=int, default=100, help="one packet in so many is produced")
    parser.add_argument("--scale", type=float, default=1.0, help="multiplies the rate of every scene")
    output = parser.add_mutually_exclusive_group(required=True)
    output.add_argument("--pcap", type=argparse.FileType("wb"), help="a file, or - for standard output")
    output.add_argument("--sflow-pcap", type=argparse.FileType("wb"))
    output.add_argument("--send", type=int, action="append", metavar="PORT")
    output.add_argument("--truth", action="store_true")
    options = parser.parse_args()

    scenes = list(SCENES) if "all" in options.scenes else [name for name in options.scenes if name != "calm"]
    traffic = Traffic(
        scenes, options.seed, options.lead, options.length, options.gap, options.sampling, options.scale
    )
    if options.pcap:
        write_pcap(traffic, options.pcap)
    elif options.sflow_pcap:
        write_sflow_pcap(traffic, options.sflow_pcap)
    elif options.send:
        send(traffic, options.send)
    else:
        sys.stdout.writelines(json.dumps(row) + "\n" for row in traffic.truth())


if __name__ == "__main__":
    main()
