"""Synthetic flow datagrams."""

import struct
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from netdensest.settings.units import SECOND

Field = tuple[int, int]  # element, length
USUAL_FIELDS = [
    (8, 4),
    (12, 4),
    (2, 4),
    (1, 4),
    (22, 4),
    (21, 4),
    (7, 2),
    (11, 2),
    (4, 1),
    (6, 1),
    (10, 4),
    (14, 4),
]


def flow_set(number: int, body: bytes) -> bytes:
    return struct.pack("!HH", number, len(body) + 4) + body


def template_set(version: int, number: int, fields: Sequence[Field], *, options: bool = False) -> bytes:
    """Of an options template, the first field is the scope."""
    counts = [len(fields)] if not options else [4, 4 * len(fields) - 4] if version == 9 else [len(fields), 1]
    words = [number, *counts, *(word for field in fields for word in field)]
    return flow_set((0 if version == 9 else 2) + options, struct.pack(f"!{len(words)}H", *words))


def data_set(number: int, fields: Sequence[Field], rows: Iterable[Sequence[int]]) -> bytes:
    cells = (
        int(value).to_bytes(length) for row in rows for value, (_, length) in zip(row, fields, strict=True)
    )
    return flow_set(number, b"".join(cells))


def message(version: int, *sets: bytes, sequence: int = 0, domain: int = 0) -> bytes:
    body = b"".join(sets)
    if version == 9:
        return struct.pack("!HHIIII", 9, len(sets), 1000, 1_700_000_000, sequence, domain) + body
    return struct.pack("!HHIII", 10, len(body) + 16, 1_700_000_000, sequence, domain) + body


def ipv4_header(source: int) -> bytes:
    return struct.pack("!BBHIBBHII", 0x45, 0, 20, 0, 64, 253, 0, source, 0xC0000201)


def raw_header(header: bytes, protocol: int = 11) -> bytes:
    """An sFlow record; protocol 1 is Ethernet, 11 is IPv4."""
    padded = header + bytes(-len(header) % 4)
    return struct.pack("!6I", 1, 16 + len(padded), protocol, len(header), 0, len(header)) + padded


def flow_sample(rate: int, *records: bytes) -> bytes:
    body = struct.pack("!8I", 0, 0, rate, 0, 0, 1, 2, len(records)) + b"".join(records)
    return struct.pack("!II", 1, len(body)) + body


def sflow(samples: Sequence[bytes], sequence: int = 0) -> bytes:
    return struct.pack("!7I", 5, 1, 0xC0000202, 0, sequence, 0, len(samples)) + b"".join(samples)


def sampled(windows: Iterable[np.ndarray], rate: int, width: int, start: int) -> Iterator[tuple[int, bytes]]:
    """Windows of packets as timed sFlow datagrams, with one packet in `rate` taken at random."""
    rng, sequence = np.random.default_rng(rate), 0
    for number, sources in enumerate(windows):
        taken = rng.choice(sources, rng.binomial(len(sources), 1 / rate), replace=False).tolist()
        for at in range(0, len(taken), 10):
            samples = [flow_sample(rate, raw_header(ipv4_header(source))) for source in taken[at : at + 10]]
            yield start + number * width + at * width // len(taken), sflow(samples, sequence := sequence + 1)


def capture(datagrams: Iterable[tuple[int, bytes]], exporter: int = 0xC0000202) -> bytes:
    """A pcap of timed datagrams, each from another port."""
    records = [struct.pack("<IHH8xII", 0xA1B23C4D, 2, 4, 262_144, 101)]
    for number, (time, payload) in enumerate(datagrams):
        ip = struct.pack("!BBHIBBHII", 0x45, 0, 28 + len(payload), 0, 64, 17, 0, exporter, 0xC0000201)
        frame = ip + struct.pack("!4H", 1024 + number % 60_000, 2055, 8 + len(payload), 0) + payload
        records.append(struct.pack("<4I", *divmod(time, SECOND), len(frame), len(frame)) + frame)
    return b"".join(records)
