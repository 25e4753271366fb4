"""The walk through a frame's headers, to the IP header that counts."""

import numpy as np

from netdensest.capture.batch import IPV4
from netdensest.capture.layers import (
    IP4,
    IP6,
    MALFORMED,
    PROTOCOL,
    TRUNCATED,
    ip_step,
    link_step,
    protocol_step,
)
from netdensest.capture.octets import u8, u32, u64
from netdensest.kernels.jit import inline_parser, parser

MOST_HEADERS = 32


@parser
def chosen_ip(frame: np.ndarray, kind: int, inner: bool) -> tuple[int, int, int]:
    """The outermost IP header or, with `inner`, the innermost; and how many tunnels lie around it."""
    kind, at = find_ip(frame, kind, 0)
    depth = 0
    while inner and kind >= 0:
        deeper, deeper_at = ip_step(frame, kind, at)
        deeper, deeper_at = find_ip(frame, deeper, deeper_at)
        if deeper < 0:
            break
        kind, at, depth = deeper, deeper_at, depth + 1
    return kind, at, depth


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
