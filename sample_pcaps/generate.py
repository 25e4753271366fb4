"""Makes the synthetic captures in this folder: `python sample_pcaps/generate.py [FOLDER]`.

The demo is an office's link at about two o'clock on three nights in a row. A backup runs each night, and the same
NTP servers are turned on the web server on the second and the third.
"""

import lzma
import struct
import sys
from collections.abc import Iterable, Iterator
from ipaddress import IPv4Address
from pathlib import Path

import numpy as np

from netdensest.capture.synthetic import WIDTH
from netdensest.settings.units import DAY, SECOND, parse_time

FIRST_NIGHT = parse_time("2023-11-14T02:09:00Z")
PACKETS = 300  # a window, in ordinary traffic
SECONDS, BACKUP, ATTACK = 75, (25, 33), (50, 60)  # each night
TCP, UDP, ACK = 6, 17, 0x10
WEB, RESOLVER, ARCHIVE = (int(IPv4Address(f"192.0.2.{host}")) for host in (5, 53, 9))

Record = np.dtype(  # of a pcap file, with Ethernet, IPv4, and TCP or UDP and zeros
    [
        *[(name, "<u4") for name in ("seconds", "microseconds", "stored", "length")],
        ("macs", "V12"), ("type", ">u2"), ("version", ">u2"), ("ip_length", ">u2"), ("fragment", ">u4"), ("ttl", "u1"),
        ("protocol", "u1"), ("checksum", ">u2"), ("source", ">u4"), ("target", ">u4"),
        ("source_port", ">u2"), ("target_port", ">u2"), ("udp_length", ">u2"),
        ("_", "V6"), ("flags", ">u2"), ("__", "V6"),
    ]
)  # fmt: skip


def packets(
    sources: np.ndarray, target: int, protocol: int, ports: tuple[int, int], length: int
) -> np.ndarray:
    """A port of 0 is each source's own."""
    rows = np.zeros(len(sources), Record)
    rows["stored"], rows["length"], rows["type"], rows["version"], rows["ttl"] = (
        54,
        length,
        0x0800,
        0x4500,
        64,
    )
    rows["ip_length"], rows["protocol"], rows["source"], rows["target"] = (
        length - 14,
        protocol,
        sources,
        target,
    )
    rows["source_port"], rows["target_port"] = (
        port or 32_768 + sources.astype(int) * 7919 % 28_000 for port in ports
    )
    rows["flags" if protocol == TCP else "udp_length"] = 0x5000 | ACK if protocol == TCP else length - 34
    return rows


def hosts(first: str, count: int, spread: int, rng: np.random.Generator) -> np.ndarray:
    return (int(IPv4Address(first)) + rng.choice(spread, count, replace=False)).astype(np.uint32)


def reflection(rng: np.random.Generator, count: int) -> np.ndarray:
    """Answers from the same 90 open servers, in two networks, every time."""
    fixed = np.random.default_rng(1)
    servers = np.append(hosts("203.0.113.1", 60, 250, fixed), hosts("198.51.100.1", 30, 250, fixed))
    return packets(rng.choice(servers, count), WEB, UDP, (123, 0), 482)


def office(
    seconds: int, night: int = 0, *, backup: bool = False, attack: bool = False
) -> Iterator[np.ndarray]:
    fixed, rng = np.random.default_rng(0), np.random.default_rng([2, night])
    clients, backup_servers = hosts("10.1.0.1", 300, 4000, fixed), hosts("10.9.0.11", 3, 3, fixed)
    popularity = 1 / np.arange(1, len(clients) + 1)
    for window in range(seconds * SECOND // WIDTH):
        now, senders = (
            window * WIDTH / SECOND,
            rng.choice(clients, rng.poisson(PACKETS), p=popularity / popularity.sum()),
        )
        asks = senders % 5 == 0
        parts = [
            packets(senders[asks], RESOLVER, UDP, (0, 53), 80),
            packets(senders[~asks], WEB, TCP, (0, 443), 420),
        ]
        if backup and BACKUP[0] <= now < BACKUP[1]:
            senders = rng.choice(backup_servers, rng.poisson(PACKETS * 0.8), p=[0.5, 0.3, 0.2])
            parts.append(packets(senders, ARCHIVE, TCP, (0, 873), 1514))
        if attack and ATTACK[0] <= now < ATTACK[1]:
            parts.append(reflection(rng, rng.poisson(PACKETS * 1.6)))
        yield rng.permutation(np.concatenate(parts, dtype=Record))


def write(path: Path, nights: Iterable[Iterable[np.ndarray]]) -> None:
    with lzma.LZMAFile(path, "wb") as file:
        file.write(struct.pack("<IHH8xII", 0xA1B2C3D4, 2, 4, 54, 1))
        for night, windows in enumerate(nights):
            for tick, rows in enumerate(windows, (FIRST_NIGHT + night * DAY) // WIDTH):
                times = (tick * WIDTH + np.arange(len(rows)) * (WIDTH // 1000 // len(rows)) * 1000) // 1000
                rows["seconds"], rows["microseconds"] = times // 10**6, times % 10**6
                file.write(rows.tobytes())


def main(folder: Path) -> None:
    rng = np.random.default_rng(2)
    write(
        folder / "demo.pcap.xz", (office(SECONDS, night, backup=True, attack=night > 0) for night in range(3))
    )
    write(folder / "calm.pcap.xz", [office(45)])
    write(folder / "reflection.pcap.xz", [(reflection(rng, 500) for _ in range(12))])


if __name__ == "__main__":
    main(Path(sys.argv[1]) if len(sys.argv) > 1 else Path(__file__).parent)
