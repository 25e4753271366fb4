"""IP headers and their extensions."""

import numpy as np

from netdensest.capture.batch import IPV4
from netdensest.capture.layers import kinds as k
from netdensest.capture.octets import u8, u16, u32, u64
from netdensest.kernels.jit import inline_parser


@inline_parser
def checked(frame: np.ndarray, kind: int, at: int) -> int:
    """The header's true kind if its source is all there, or else why not."""
    if at + 16 > len(frame):
        return k.TRUNCATED
    first = u8(frame, at)
    if first >> 4 == 6:
        return k.IP6 if at + 24 <= len(frame) else k.TRUNCATED
    return k.IP4 if kind == k.IP4 and 0x45 <= first <= 0x4F else k.MALFORMED


@inline_parser
def is_ipv6(frame: np.ndarray, at: int) -> bool:
    """This and the following take a header that has been checked."""
    return u8(frame, at) >> 4 == 6


@inline_parser
def source(frame: np.ndarray, at: int) -> tuple[np.uint64, np.uint64]:
    if is_ipv6(frame, at):
        return u64(frame, at + 8), u64(frame, at + 16)
    return IPV4, np.uint64(u32(frame, at + 12))


@inline_parser
def destination(frame: np.ndarray, at: int) -> tuple[np.uint64, np.uint64]:
    """Zeros if it was not captured."""
    if at + (40 if is_ipv6(frame, at) else 20) > len(frame):
        return np.uint64(0), np.uint64(0)
    if is_ipv6(frame, at):
        return u64(frame, at + 24), u64(frame, at + 32)
    return IPV4, np.uint64(u32(frame, at + 16))


@inline_parser
def end(frame: np.ndarray, at: int) -> int:
    """Where the packet says that it ends."""
    return at + (40 + u16(frame, at + 4) if is_ipv6(frame, at) else u16(frame, at + 2))


@inline_parser
def payload(frame: np.ndarray, at: int) -> tuple[int, int, int, int]:
    """Past any extensions: its kind and offset; and for a fragment, its offset in the whole and if more follow."""
    if is_ipv6(frame, at):
        kind, at, offset, has_more = k.PROTOCOL + u8(frame, at + 6), at + 40, 0, 0
    else:
        offset, has_more = 8 * (u16(frame, at + 6) & 0x1FFF), u8(frame, at + 6) >> 5 & 1
        kind, at = k.PROTOCOL + u8(frame, at + 9), at + 4 * (u8(frame, at) & 15)
    while kind in k.EXTENSIONS and at + 8 <= len(frame) and not offset:
        size = 4 * (u8(frame, at + 1) + 2) if kind == k.AUTHENTICATION else 8 * (u8(frame, at + 1) + 1)
        if kind == k.FRAGMENT:
            offset, has_more, size = u16(frame, at + 2) & ~7, u8(frame, at + 3) & 1, 8
        kind, at = k.PROTOCOL + u8(frame, at), at + size
    return kind, at, offset, has_more
