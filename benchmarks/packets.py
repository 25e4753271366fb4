"""Synthetic packets with whole headers: ordinary traffic of a small network, and floods to mix into any link."""

import struct
from ipaddress import IPv4Address
from pathlib import Path

import numpy as np
from numpy.random import Generator
from numpy.typing import ArrayLike

from netdensest.capture.headers import ICMP, ICMP6, TCP, UDP
from netdensest.capture.protocols import ACK, PSH, SYN

GRE = 47
OWN = int(IPv4Address("198.18.0.0"))  # the network is this /22
IPV6_PREFIX = 0x2001_0DB8  # as IPv6, an address follows these 32 bits, and ends in ::1
STORED_BYTES = 74

Packet = np.dtype(
    [
        ("time", "f8"), ("source", "u4"), ("target", "u4"), ("protocol", "u1"), ("source_port", "u2"),
        ("destination_port", "u2"), ("flags", "u1"), ("size", "u2"), ("is_fragment", "?"),
    ]
)  # fmt: skip

VECTORS: dict[str, dict[str, ArrayLike]] = {
    "NTP": {"protocol": UDP, "source_port": 123, "size": 482},
    "UDP": {"protocol": UDP, "destination_port": 80, "size": 512},
    "SYN": {"protocol": TCP, "destination_port": 443, "flags": SYN},
    "ACK": {"protocol": TCP, "destination_port": 443, "flags": ACK},
    "ICMP": {"protocol": ICMP, "size": 98},
    "fragments": {"protocol": UDP, "is_fragment": True, "size": 1514},
    "GRE": {"protocol": GRE, "size": 600},
}


def outsiders(rng: Generator, count: int) -> np.ndarray:
    return rng.integers(11 << 24, 100 << 24, count)


def stream(rng: Generator, start: float, seconds: float, rate: float, **fields: ArrayLike) -> np.ndarray:
    """Return packets at random times. Each field is drawn from the values given, and the ports are otherwise random."""
    packets = np.zeros(round(seconds * rate), Packet)
    packets["time"], packets["size"] = start + seconds * rng.random(len(packets)), STORED_BYTES
    for port in ("source_port", "destination_port"):
        packets[port] = rng.integers(49152, 65536, len(packets))
    for name, values in fields.items():
        packets[name] = rng.choice(np.atleast_1d(values), len(packets))
    return packets


def ramp(packets: np.ndarray, rng: Generator) -> np.ndarray:
    """Thin a steady stream so that its rate grows evenly from nothing."""
    elapsed = packets["time"] - packets["time"].min()
    return packets[rng.random(len(packets)) < elapsed / elapsed.max()]


def answers(packets: np.ndarray, **fields: int) -> np.ndarray:
    """Return a packet the opposite way for each, a millisecond later."""
    back = packets.copy()
    back["time"] += 0.001
    back["source"], back["target"] = packets["target"], packets["source"]
    back["source_port"], back["destination_port"] = packets["destination_port"], packets["source_port"]
    for name, value in fields.items():
        back[name] = value
    return back


def visitors(rng: Generator, start: float, seconds: float, rate: float, servers: ArrayLike) -> np.ndarray:
    """Return what clients with Zipf-like rates send to web servers: a few SYNs, requests and acknowledgements."""
    count = max(round(rate / 2), 1)
    weights = np.arange(5.0, count + 5) ** -0.8
    packets = stream(rng, start, seconds, rate, protocol=TCP, destination_port=443)
    client = rng.choice(count, len(packets), p=weights / weights.sum())
    packets["source"], packets["source_port"] = (
        outsiders(rng, count)[client],
        rng.integers(49152, 65536, count)[client],
    )
    packets["target"] = rng.choice(np.atleast_1d(servers), count)[client]
    packets["flags"] = rng.choice([SYN, ACK, PSH | ACK], len(packets), p=[0.05, 0.65, 0.3])
    packets["size"] = np.where(packets["flags"] & PSH, rng.integers(100, 900, len(packets)), STORED_BYTES)
    return packets


def with_answers(packets: np.ndarray) -> np.ndarray:
    """Add what the servers send back."""
    back = answers(packets, size=1400)
    back["flags"] |= ACK
    return np.concatenate([packets, back])


def write_capture(path: Path, *parts: np.ndarray, ipv6: bool = False) -> Path:
    """Write the packets in order of time, as a pcap of Ethernet frames that are cut after the headers."""
    packets = np.concatenate(parts)
    rows = pcap_records(packets[np.argsort(packets["time"], kind="stable")], ipv6=ipv6)
    path.write_bytes(struct.pack("<IHH8xII", 0xA1B2C3D4, 2, 4, 65535, 1) + rows.tobytes())
    return path


def pcap_records(packets: np.ndarray, *, ipv6: bool = False) -> np.ndarray:
    """Return a row of bytes for each packet: a pcap record's header of 16 bytes, and the frame."""
    rows = np.zeros((len(packets), 16 + STORED_BYTES), np.uint8)

    def put(at: int, kind: str, values: ArrayLike) -> None:
        column = np.broadcast_to(values, len(rows)).astype(kind)
        rows[:, at : at + column.itemsize] = column.view(np.uint8).reshape(len(rows), -1)

    size, protocol, is_fragment = packets["size"], packets["protocol"], packets["is_fragment"]
    for index, values in enumerate((packets["time"] // 1, packets["time"] % 1 * 1e6, STORED_BYTES, size)):
        put(4 * index, "<u4", values)
    ip = 16 + 14
    put(ip - 2, ">u4", 0x86DD_6000 if ipv6 else 0x0800_4500)
    if ipv6:
        protocol = np.where(protocol == ICMP, ICMP6, protocol)
        put(ip + 4, ">u2", size - 54)
        put(ip + 6, "u1", np.where(is_fragment, 44, protocol))
        for at, name in ((ip + 8, "source"), (ip + 24, "target")):
            put(at, ">u4", IPV6_PREFIX)
            put(at + 4, ">u4", packets[name])
            put(at + 12, ">u4", 1)
    else:
        put(ip + 2, ">u2", size - 14)
        put(ip + 6, ">u2", is_fragment * 185)
        put(ip + 9, "u1", protocol)
        put(ip + 12, ">u4", packets["source"])
        put(ip + 16, ">u4", packets["target"])
    above, has_ports = ip + (40 if ipv6 else 20), np.isin(protocol, (TCP, UDP))
    put(above, ">u2", np.where(is_fragment, protocol.astype(int) << 8, packets["source_port"] * has_ports))
    put(above + 2, ">u2", np.where(is_fragment, 185 << 3, packets["destination_port"] * has_ports))
    put(above + 12, ">u2", (protocol == TCP) * (0x5000 + packets["flags"].astype(int)))
    return rows
