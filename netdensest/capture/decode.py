"""Frames to a batch: the one decoder that every input shares."""

from collections import Counter

import numpy as np

from netdensest.capture.batch import IPV4, Batch, Frames
from netdensest.capture.fallback import find_ip_with_scapy
from netdensest.capture.layers import (
    ETHERNET,
    IP4,
    IP6,
    LINK,
    MALFORMED,
    NOT_IP,
    PROTOCOL,
    TRUNCATED,
    UNKNOWN_LINK,
    ip_step,
    link_step,
    protocol_step,
)
from netdensest.capture.octets import u8, u32, u64
from netdensest.kernels.jit import inline_parser, parser

FOUND = 0
REASONS = {
    NOT_IP: "not_ip",
    TRUNCATED: "truncated",
    MALFORMED: "malformed",
    UNKNOWN_LINK: "unknown_link_type",
}
MOST_HEADERS = 32
PLAIN_IPV4, PLAIN_IPV4_SOURCE = 0x0800_45, 26  # the EtherType and the first byte of IP; an offset


def decode(data: np.ndarray, frames: Frames, *, inner: bool, weight: np.ndarray | None = None) -> Batch:
    """The source of each frame: of its outermost IP header or, with `inner`, its innermost."""
    count = len(frames.time)
    high, low, status = np.empty(count, np.uint64), np.empty(count, np.uint64), np.empty(count, np.int8)
    failures = _read_sources(data, frames, inner, high, low, status)
    if failures and find_ip_with_scapy(data, frames, np.flatnonzero(status == UNKNOWN_LINK)):
        failures = _read_sources(data, frames, inner, high, low, status)
    batch = Batch(frames.time.copy(), high, low, weight)
    if not failures:
        return batch
    skipped = Counter({reason: batch[status == code].packets for code, reason in REASONS.items()})
    found = batch[status == FOUND]
    found.skipped.update(+skipped)
    return found


@parser
def _read_sources(
    data: np.ndarray, frames: Frames, inner: bool, high: np.ndarray, low: np.ndarray, status: np.ndarray
) -> int:
    failures = 0
    for i in range(len(status)):
        start, length = frames.start[i], frames.length[i]
        is_ethernet = LINK + frames.link[i] == ETHERNET and length >= PLAIN_IPV4_SOURCE + 4
        if is_ethernet and not inner and u32(data, start + 12) >> 8 == PLAIN_IPV4:  # nearly every packet
            high[i], low[i], status[i] = IPV4, u32(data, start + PLAIN_IPV4_SOURCE), FOUND
            continue
        frame = data[start : start + length]
        kind, at = find_ip(frame, LINK + frames.link[i], 0)
        while inner and kind >= 0:
            deeper, deeper_at = ip_step(frame, kind, at)
            deeper, deeper_at = find_ip(frame, deeper, deeper_at)
            if deeper < 0:
                break
            kind, at = deeper, deeper_at
        status[i] = min(kind, FOUND)
        if kind < 0:
            failures += 1
        else:
            high[i], low[i] = source_at(frame, kind, at)
    return failures


@inline_parser
def find_ip(frame: np.ndarray, kind: int, at: int) -> tuple[int, int]:
    """Walk to the next IP header that has a whole source address, or say why there is none."""
    for _ in range(MOST_HEADERS):
        if kind < 0:
            return kind, at
        if kind in (IP4, IP6):
            if at + 16 > len(frame):
                return TRUNCATED, at
            first = u8(frame, at)
            if first >> 4 == 6:
                return (IP6 if at + 24 <= len(frame) else TRUNCATED), at
            return (IP4 if kind == IP4 and 0x45 <= first <= 0x4F else MALFORMED), at
        kind, at = link_step(frame, kind, at) if kind < PROTOCOL else protocol_step(frame, kind, at)
    return MALFORMED, at


@inline_parser
def source_at(frame: np.ndarray, kind: int, at: int) -> tuple[np.uint64, np.uint64]:
    if kind == IP4:
        return IPV4, np.uint64(u32(frame, at + 12))
    return u64(frame, at + 8), u64(frame, at + 16)
