"""Conversations: arrays with a row for the traffic of one source to one target, for one service, at one place.

A row's packets and bytes are estimates. Each has two variances: one from the sampling of packets, by an exporter or
into the header sample, and one from the sampling of conversations that `conversation_sample.py` describes.
"""

from collections.abc import Sequence
from typing import Protocol

import numpy as np

from netdensest.capture.headers import LATER_FRAGMENT, SCTP, TCP, UDP, UNKNOWN
from netdensest.capture.protocols import MAX_SYSTEM_PORT, SERVICES, protocol_name
from netdensest.kernels.hashing import mix64
from netdensest.kernels.jit import as_int64, inline, kernel
from netdensest.kernels.numbering import KeyNumbers, number_of

# A service is a number. Its low bits are a port or one of these two, and its high bits the protocol less UNKNOWN.
NO_PORT, FRAGMENTS = 1 << 16, 1 << 17
FROM_SERVICE = 1 << 18  # this bit is set if the port is the source's
PROTOCOL_SHIFT = 19
MAX_CORRECTION_FACTOR = 2  # by which the estimated rows alone are scaled to fit a total

PLACE_COLUMNS = [
    ("exporter_high", "<u8"),
    ("exporter_low", "<u8"),
    ("ingress", "<u4"),
    ("egress", "<u4"),
    ("watches", "<u4"),
]
Conversation = np.dtype(
    [
        *((name, "<u8") for name in ("high", "low", "to_high", "to_low")),  # as in `Header`, like the place
        *PLACE_COLUMNS,
        ("service", "<u4"),
        *((name, "<f8") for name in ("packets", "bytes")),
        *((name, "<f8") for name in ("packets_variance", "bytes_variance")),  # from the sampling of packets
        *((name, "<f8") for name in ("packets_thinning_variance", "bytes_thinning_variance")),
    ]
)
KEY_WORDS, COUNT_WORDS = 8, 6  # of 64 bits, in the part of a row that identifies it and in the rest

_IS_KNOWN_PORT = np.isin(np.arange(1 << 16), [port for ports in SERVICES.values() for port in ports])


class Columns(Protocol):
    """Conversations as an array, or in any other form that gives a column for its name."""

    def __getitem__(self, name: str, /) -> np.ndarray: ...

    def __len__(self) -> int: ...


def conversations_of(sample: np.ndarray) -> np.ndarray:
    """Return a row for each of these headers."""
    rows = np.zeros(len(sample), Conversation)
    _convert(sample, _IS_KNOWN_PORT, rows)
    return rows


def merged(parts: Sequence[np.ndarray]) -> np.ndarray:
    """Return one row for each distinct conversation, in the order in which they first occur."""
    distinct = KeyNumbers(size := sum(map(len, parts)))
    sums = np.empty((size, KEY_WORDS + COUNT_WORDS), np.uint64)
    for part in parts:
        words = part.view(np.uint64).reshape(len(part), KEY_WORDS + COUNT_WORDS)
        distinct.count = _add(
            words, words.view(float), distinct.slots, distinct.keys, distinct.count, sums, sums.view(float)
        )
    return sums[: distinct.count].copy().ravel().view(Conversation)


def scale_to(rows: np.ndarray, packets: int, octets: int) -> None:
    """Scale the rows to these totals. The exact ones stay as they are, if the others can make up the difference."""
    for name, total in ("packets", packets), ("bytes", octets):
        counts = rows[name]
        if abs(missing := total - counts.sum()) < 1:
            continue
        is_estimate = rows[f"{name}_variance"] + rows[f"{name}_thinning_variance"] > 0
        estimated = counts @ is_estimate
        if estimated / MAX_CORRECTION_FACTOR < estimated + missing < estimated * MAX_CORRECTION_FACTOR:
            counts *= 1 + is_estimate * (missing / estimated)
        elif total > missing:
            counts *= total / (total - missing)


def service_number(protocol: int, port: int) -> int:
    return (protocol - UNKNOWN) << PROTOCOL_SHIFT | port


def protocol_and_port(service: int) -> tuple[int, int]:
    return (service >> PROTOCOL_SHIFT) + UNKNOWN, service & FROM_SERVICE - 1


def without_side(services: np.ndarray) -> np.ndarray:
    """Return service numbers that are the same for both directions."""
    return services & ~np.uint32(FROM_SERVICE)


def service_name(service: int) -> str:
    """Return a name such as udp/123, udp/fragments or icmp."""
    number, port = protocol_and_port(service)
    protocol = protocol_name(number)
    protocol = f"ip-{protocol}" if protocol.isdecimal() else protocol
    return protocol if port == NO_PORT else f"{protocol}/{'fragments' if port == FRAGMENTS else port}"


@inline
def _service(header: np.void, is_known_port: np.ndarray) -> int:
    """Return a header's service. It has the lower of the two ports, unless only the higher one is well known."""
    protocol = as_int64(header["protocol"])
    source, destination = as_int64(header["source_port"]), as_int64(header["destination_port"])
    port, higher = min(source, destination), max(source, destination)
    if port == UNKNOWN or (port > MAX_SYSTEM_PORT and is_known_port[higher] and not is_known_port[port]):
        port = higher
    if header["fragment"] == LATER_FRAGMENT:
        port = FRAGMENTS
    elif port == UNKNOWN or (protocol != TCP and protocol != UDP and protocol != SCTP):
        port = NO_PORT
    elif port != destination:
        port |= FROM_SERVICE
    return (protocol - UNKNOWN) << PROTOCOL_SHIFT | port


@kernel
def _convert(sample: np.ndarray, is_known_port: np.ndarray, rows: np.ndarray) -> None:
    for i in range(len(sample)):
        header, row = sample[i], rows[i]
        row["high"], row["low"] = header["high"], header["low"]
        row["to_high"], row["to_low"] = header["to_high"], header["to_low"]
        row["exporter_high"], row["exporter_low"] = header["exporter_high"], header["exporter_low"]
        row["ingress"], row["egress"], row["watches"] = header["ingress"], header["egress"], header["watches"]
        row["service"] = _service(header, is_known_port)
        row["packets"], row["bytes"] = header["packets"], header["packets"] * header["size"]
        row["packets_variance"] = header["packets"] * header["dispersion"]
        row["bytes_variance"] = row["packets_variance"] * header["size"] * header["size"]


@kernel
def _add(
    words: np.ndarray,
    counts: np.ndarray,
    slots: np.ndarray,
    known: np.ndarray,
    size: int,
    sum_words: np.ndarray,
    sum_counts: np.ndarray,
) -> int:
    """Add rows to the first `size` sums, and return the new number of those. Both are given as words and as floats."""
    for i in range(len(words)):
        key = np.uint64(0)
        for j in range(KEY_WORDS):
            key = mix64(key + words[i, j])
        next_number = size
        number, size = number_of(slots, known, key, size)
        if number == next_number:
            for j in range(KEY_WORDS + COUNT_WORDS):
                sum_words[number, j] = words[i, j]
        else:
            for j in range(KEY_WORDS, KEY_WORDS + COUNT_WORDS):
                sum_counts[number, j] += counts[i, j]
    return size
