"""Reads IPv4 and IPv6 headers. Every other function here requires a header that `validate` has accepted."""

import numpy as np

from netdensest.capture.batch import IPV4
from netdensest.capture.layers import kinds as k
from netdensest.capture.octets import u8, u16, u32, u64
from netdensest.kernels.jit import inline_parser

IPV4_SOURCE_AT, IPV4_DESTINATION_AT, IPV4_HEADER = 12, 16, 20  # the length is without options
IPV6_SOURCE_AT, IPV6_DESTINATION_AT, IPV6_HEADER = 8, 24, 40


@inline_parser
def validate(frame: np.ndarray, kind: int, at: int) -> int:
    """Return IP4 or IP6 if the header is captured to the end of its source address, or else TRUNCATED or MALFORMED."""
    if at + IPV4_DESTINATION_AT > len(frame):
        return k.TRUNCATED
    first = u8(frame, at)
    if first >> 4 == 6:
        return k.IP6 if at + IPV6_DESTINATION_AT <= len(frame) else k.TRUNCATED
    return k.IP4 if kind == k.IP4 and 0x45 <= first <= 0x4F else k.MALFORMED


@inline_parser
def is_ipv6(frame: np.ndarray, at: int) -> bool:
    """Whether the header's version is 6."""
    return u8(frame, at) >> 4 == 6


@inline_parser
def source(frame: np.ndarray, at: int) -> tuple[np.uint64, np.uint64]:
    """Return the two halves of the source address."""
    if is_ipv6(frame, at):
        return u64(frame, at + IPV6_SOURCE_AT), u64(frame, at + IPV6_SOURCE_AT + 8)
    return IPV4, np.uint64(u32(frame, at + IPV4_SOURCE_AT))


@inline_parser
def destination(frame: np.ndarray, at: int) -> tuple[np.uint64, np.uint64]:
    """Return the two halves of the destination address, or zeros if it was not captured."""
    if at + (IPV6_HEADER if is_ipv6(frame, at) else IPV4_HEADER) > len(frame):
        return np.uint64(0), np.uint64(0)
    if is_ipv6(frame, at):
        return u64(frame, at + IPV6_DESTINATION_AT), u64(frame, at + IPV6_DESTINATION_AT + 8)
    return IPV4, np.uint64(u32(frame, at + IPV4_DESTINATION_AT))


@inline_parser
def end(frame: np.ndarray, at: int) -> int:
    """Return the offset at which the packet ends by its length field, which may lie beyond the captured bytes."""
    return at + (IPV6_HEADER + u16(frame, at + 4) if is_ipv6(frame, at) else u16(frame, at + 2))


@inline_parser
def payload(frame: np.ndarray, at: int) -> tuple[int, int, int, int]:
    """Skip the header and its extensions.

    Returns the payload's kind, its offset in the frame, the fragment offset in bytes, and the more-fragments flag.
    """
    if is_ipv6(frame, at):
        offset = has_more = 0
        kind, at = k.PROTOCOL + u8(frame, at + 6), at + IPV6_HEADER
    else:
        offset, has_more = 8 * (u16(frame, at + 6) & 0x1FFF), u8(frame, at + 6) >> 5 & 1
        kind, at = k.PROTOCOL + u8(frame, at + 9), at + 4 * (u8(frame, at) & 15)
    while kind in k.EXTENSIONS and at + 8 <= len(frame) and not offset:
        size = 4 * (u8(frame, at + 1) + 2) if kind == k.AUTHENTICATION else 8 * (u8(frame, at + 1) + 1)
        if kind == k.FRAGMENT:
            offset, has_more, size = u16(frame, at + 2) & ~7, u8(frame, at + 3) & 1, 8
        kind, at = k.PROTOCOL + u8(frame, at), at + size
    return kind, at, offset, has_more
