"""Builders of packets, captures, batches and records for tests. Times are in nanoseconds."""

import struct
from collections import Counter
from ipaddress import ip_address

import numpy as np

from netdensest.capture.batch import IPV4, Batch, address
from netdensest.records import EpisodeStart
from netdensest.settings.units import rfc3339
from netdensest.windows.counts import SourceCounts
from netdensest.windows.windower import Window

WIDTH = 170_000_000
SECOND = 10**9
TICK = 10_000_000_000
START = TICK * WIDTH


def ip(source, payload=b"", protocol=17):
    source = ip_address(source)
    if source.version == 6:
        return struct.pack("!IHBB", 6 << 28, len(payload), protocol, 64) + source.packed + bytes(16) + payload
    header = struct.pack("!BBHIBBH", 0x45, 0, 20 + len(payload), 0, 64, protocol, 0)
    return header + source.packed + bytes([192, 0, 2, 1]) + payload


def ethernet(source, payload=b"", protocol=17):
    kind = 0x86DD if ip_address(source).version == 6 else 0x0800
    return b"\2\0\0\0\0\1\2\0\0\0\0\2" + struct.pack("!H", kind) + ip(source, payload, protocol)


def pcap(packets, link=1, order="<", magic=0xA1B2C3D4):
    """Build a pcap file from (time, frame) pairs."""
    unit, extra = (1 if magic == 0xA1B23C4D else 1000), bytes(8 if magic == 0xA1B2CD34 else 0)
    return struct.pack(order + "IHHiIII", magic, 2, 4, 0, 0, 65535, link) + b"".join(
        struct.pack(order + "4I", time // SECOND, time % SECOND // unit, len(frame), len(frame))
        + extra
        + frame
        for time, frame in packets
    )


def block(kind, body, order="<"):
    """Build a pcapng block."""
    body += bytes(-len(body) % 4)
    size = struct.pack(order + "I", len(body) + 12)
    return struct.pack(order + "I", kind) + size + body + size


def section(order="<"):
    """Build a pcapng section header block."""
    return block(0x0A0D0D0A, struct.pack(order + "IHHq", 0x1A2B3C4D, 1, 0, -1), order)


def interface(link=1, resolution=6, offset=0, order="<"):
    """Build a pcapng interface description block, with the options if_tsresol and if_tsoffset."""
    options = struct.pack(order + "HHB3xHHq4x", 9, 1, resolution, 14, 8, offset)
    return block(1, struct.pack(order + "HHI", link, 0, 0) + options, order)


def enhanced(stamp, frame, number=0, order="<"):
    """Build a pcapng enhanced packet block for interface `number`, with `stamp` in that interface's units."""
    head = struct.pack(order + "5I", number, stamp >> 32, stamp & 0xFFFFFFFF, len(frame), len(frame))
    return block(6, head + frame, order)


def pcapng(packets):
    return section() + interface() + b"".join(enhanced(time // 1000, frame) for time, frame in packets)


def traffic(count=400, step=5_000_000, seed=0):
    """Return (time, frame) pairs from a few IPv4 and IPv6 sources, `step` nanoseconds apart."""
    sources = [f"10.0.{i % 3}.{i}" for i in range(12)] + ["2001:db8::1", "2001:db8:1::2"]
    picks = np.random.default_rng(seed).integers(len(sources), size=count)
    return [(START + i * step, ethernet(sources[pick], bytes(8))) for i, pick in enumerate(picks)]


def batch(times, sources=None, weights=None):
    addresses = [ip_address(source) for source in (sources or ["10.0.0.1"] * len(times))]
    halves = [(IPV4, int(a)) if a.version == 4 else divmod(int(a), 2**64) for a in addresses]
    high, low = np.array(halves, np.uint64).reshape(-1, 2).T.copy()
    return Batch(np.array(times, np.int64), high, low, None if weights is None else np.array(weights))


def packets_of(batches):
    """Return the batches' (time, source) pairs, and their skipped packets by reason."""
    whole = Batch.join(list(batches))
    sources = [str(address(*pair)) for pair in zip(whole.high, whole.low, strict=True)]
    return list(zip(whole.time.tolist(), sources, strict=True)), dict(whole.skipped)


def counts_by_address(counts):
    """Convert `SourceCounts` to a Counter whose keys are addresses as text."""
    return Counter({str(counts.address(i)): int(counts.counts[i]) for i in range(len(counts))})


def window(index, sources, counts=None):
    """Build a window from IPv4 addresses as integers: one per packet, or distinct and ascending with their counts."""
    if counts is None:
        sources, counts = np.unique(sources, return_counts=True)
    found = SourceCounts(np.asarray(sources, np.uint64), np.asarray(counts), np.empty((0, 2), np.uint64))
    return Window(TICK + index, START + index * WIDTH, WIDTH, found, found.packets)


def episode_start(**fields):
    """Build an `EpisodeStart` record, with defaults for the fields that are not given."""
    lists = {name: [] for name in ("top_sources", "top_prefixes", "lost_sources", "lost_prefixes")}
    numbers = {
        "episode": 1,
        "window": TICK,
        "share": 0.5,
        "named_share": 0,
        "gained_sources": 900,
        "sampling_rate": 1,
    }
    words = {
        "time": rfc3339(START),
        "began": rfc3339(START),
        "kind": "crowd",
        "severity": "major",
        "why": "many came",
    }
    return EpisodeStart(**lists | numbers | words | {"new_source_share": 0, "resembles": None} | fields)


MIDNIGHT, DAY_SHIFT, NIGHT_SHIFT = START // (86_400 * SECOND) * 86_400 * SECOND, "10.0.0.8", "2001:db8::20"


def days(minutes, extra=lambda minute: []):
    """Return 16 packets for each of these minutes after MIDNIGHT, plus one from each source in `extra(minute)`.

    Half of the 16 come from one server. The rest come from DAY_SHIFT between 08:00 and 20:00, and otherwise from
    NIGHT_SHIFT.
    """
    return [
        (MIDNIGHT + minute * 60 * SECOND + index * 10**6, ethernet(source))
        for minute in minutes
        for index, source in enumerate(
            ["10.0.0.1", DAY_SHIFT if 8 <= minute // 60 % 24 < 20 else NIGHT_SHIFT] * 8 + extra(minute)
        )
    ]
