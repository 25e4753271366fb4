"""Packets with destinations, ports and sizes, and an office's traffic made of them."""

import struct
from ipaddress import ip_address

import numpy as np

from tests.builders import SECOND, START

TCP, UDP, SYN, ACK = 6, 17, 0x02, 0x10
ONSET, LENGTH = 30, 6  # seconds
PAYLOAD = b"secret!!"


def frame(source, target, protocol=UDP, ports=(9, 9), flags=ACK, size=100, offset=0, vlan=False):
    """Cut after a little payload, with its length on the wire. With an offset, it is a later fragment."""
    source, target = ip_address(source), ip_address(target)
    above = (
        struct.pack("!HH8xBBH4x", *ports, 0x50, flags, 9)
        if protocol == TCP
        else struct.pack("!4H", *ports, 8, 0)
    )
    above = PAYLOAD if offset else above + PAYLOAD
    link = bytes(12) + b"\x81\0\0\7" * vlan
    if source.version == 4:
        head = b"\x08\0" + struct.pack("!BBHHHBBH", 0x45, 0, size - 14, 0, offset, 64, protocol, 0)
    else:
        head = b"\x86\xdd" + struct.pack("!IHBB", 6 << 28, size - 54, 44 if offset else protocol, 64)
        above = struct.pack("!BxHI", protocol, offset << 3, 1) * bool(offset) + above
    return link + head + source.packed + target.packed + above, size + 4 * vlan


def pcap(packets):
    """From (time, frame, length on the wire)."""
    return struct.pack("<IHH8xII", 0xA1B23C4D, 2, 4, 65535, 1) + b"".join(
        struct.pack("<4I", *divmod(time, SECOND), len(data), size) + data
        for time, data, size in sorted(packets)
    )


def timed(make, rate, since, seconds, seed=0):
    """`make` turns a random generator into a frame."""
    rng = np.random.default_rng([seed, rate, since])
    times = START + ((since + seconds * rng.random(rate * seconds)) * SECOND).astype(np.int64)
    return [(time, *make(rng)) for time in times.tolist()]


def host(network, rng, among):
    return ip_address(network) + int(rng.integers(among))


def office(seconds=50, rate=600, **options):
    """Clients of a web server and a resolver, of either family; a few visit only once."""

    def packet(rng):
        is_ipv6, port = rng.random() < 0.1, int(rng.integers(1024, 65536))
        client = host("2001:db8:c::" if is_ipv6 else "10.0.0.0", rng, 10**6 if rng.random() < 0.02 else 60)
        server = "2001:db8::5" if is_ipv6 else "192.0.2.5"
        if rng.random() < 0.3:
            return frame(client, server, UDP, (port, 53), **options)
        return frame(client, server, TCP, (port, 443), SYN if rng.random() < 0.1 else ACK, 400, **options)

    return timed(packet, rate, 0, seconds)


def ntp(rng, target="192.0.2.5", **options):
    return frame(
        host("100.64.0.0", rng, 400), target, UDP, (123, int(rng.integers(1024, 65536))), size=482, **options
    )


def syn(rng, network="32.0.0.0", target="192.0.2.5", port=80):
    return frame(host(network, rng, 2**28), target, TCP, (int(rng.integers(1024, 65536)), port), SYN, 90)
