"""What a picked frame says beyond its source: its destination, protocol, ports and flags."""

import numpy as np

from netdensest.capture.batch import IPV4, Frames
from netdensest.capture.headers import (
    BARE,
    BURIED,
    FIRST_FRAGMENT,
    HAVE_PORTS,
    ICMP,
    ICMP6,
    LATER_FRAGMENT,
    LONGEST_FRAME,
    SCTP,
    TCP,
    TCP_FLAGS,
    UDP,
    UNKNOWN,
)
from netdensest.capture.layers import (
    AUTHENTICATION,
    DESTINATION,
    ETHERNET,
    FRAGMENT,
    HOP_BY_HOP,
    IP4,
    LINK,
    OLD_QINQ,
    PROTOCOL,
    QINQ,
    RAW,
    ROUTING,
    VLAN,
    protocol_step,
)
from netdensest.capture.octets import u8, u16, u32, u64
from netdensest.capture.walk import MOST_HEADERS, chosen_ip
from netdensest.kernels.jit import inline_parser, parser, prefetch

ETHERNET_HEADER, TAG, AHEAD = 14, 4, 8


@parser
def dissect(
    data: np.ndarray, frames: Frames, picked: np.ndarray, inner: bool, keeps_frames: bool, rows: np.ndarray
) -> None:
    """Complete the rows. What was not captured stays unknown."""
    for k in range(len(picked)):
        prefetch(data, np.int64(frames.start[picked[min(k + AHEAD, len(picked) - 1)]]))
        row, i = rows[k], picked[k]
        frame, link = data[frames.start[i] : frames.start[i] + frames.length[i]], frames.link[i]
        kind, ip_at, depth = chosen_ip(frame, LINK + link, inner)
        if kind < 0:
            continue
        row["size"], row["link"] = frames.wire[i], link
        row["wrapping"] = BURIED if depth else _wrapping(frame, link, ip_at)
        row["source_port"] = row["destination_port"] = row["flags"] = UNKNOWN
        end = _read_ipv4(frame, ip_at, row) if kind == IP4 else _read_ipv6(frame, ip_at, row)
        if row["fragment"] != LATER_FRAGMENT:
            end = _read_transport(frame, end, row)
        if keeps_frames:
            _store(frame, ip_at, min(end, len(frame)), row)


@inline_parser
def _wrapping(frame: np.ndarray, link: int, ip_at: int) -> int:
    if LINK + link != ETHERNET:
        return BARE
    tags = 0
    while tags < BURIED and ETHERNET_HEADER + TAG * tags < ip_at:
        is_tag = u16(frame, ETHERNET_HEADER - 2 + TAG * tags) in (VLAN, QINQ, OLD_QINQ)
        tags = tags + 1 if is_tag else BURIED
    return tags


@inline_parser
def _read_ipv4(frame: np.ndarray, at: int, row: np.ndarray) -> int:
    row["ip_length"], row["protocol"] = u16(frame, at + 2), u8(frame, at + 9)
    offset, has_more = u16(frame, at + 6) & 0x1FFF, u16(frame, at + 6) & 0x2000
    if offset or has_more:
        row["fragment"] = LATER_FRAGMENT if offset else FIRST_FRAGMENT
    if at + 20 <= len(frame):
        row["to_high"], row["to_low"] = IPV4, u32(frame, at + 16)
    return at + 4 * (u8(frame, at) & 15)


@inline_parser
def _read_ipv6(frame: np.ndarray, at: int, row: np.ndarray) -> int:
    row["ip_length"] = u16(frame, at + 4)
    if at + 40 <= len(frame):
        row["to_high"], row["to_low"] = u64(frame, at + 24), u64(frame, at + 32)
    kind, at = PROTOCOL + u8(frame, at + 6), at + 40
    for _ in range(MOST_HEADERS):
        if kind not in (HOP_BY_HOP, ROUTING, FRAGMENT, AUTHENTICATION, DESTINATION) or at + 8 > len(frame):
            break
        row["is_extended"] = True
        if kind == FRAGMENT:
            row["fragment"] = LATER_FRAGMENT if u16(frame, at + 2) >> 3 else FIRST_FRAGMENT
        if row["fragment"] == LATER_FRAGMENT:
            kind, at = PROTOCOL + u8(frame, at), at + 8
            break
        kind, at = protocol_step(frame, kind, at)
    row["protocol"] = kind - PROTOCOL
    return at


@inline_parser
def _read_transport(frame: np.ndarray, at: int, row: np.ndarray) -> int:
    """Returns where the header ends. Nothing is kept of one whose length is not known."""
    protocol = np.int64(row["protocol"])
    if protocol in HAVE_PORTS and at + 4 <= len(frame):
        row["source_port"], row["destination_port"] = u16(frame, at), u16(frame, at + 2)
    if protocol == TCP and at + 14 <= len(frame):
        row["flags"] = u8(frame, at + 13) & TCP_FLAGS
        return at + max(4 * (u8(frame, at + 12) >> 4), 20)
    return at + (12 if protocol in (SCTP, TCP) else 8 if protocol in (UDP, ICMP, ICMP6) else 0)


@inline_parser
def _store(frame: np.ndarray, ip_at: int, end: int, row: np.ndarray) -> None:
    """If not all fits, what lies below IP gives way."""
    begin = ip_at if end > LONGEST_FRAME else 0
    if begin:
        row["link"] = RAW - LINK
    row["ip_at"], row["stored"] = ip_at - begin, min(end - begin, LONGEST_FRAME)
    for i in range(row["stored"]):
        row["frame"][i] = frame[begin + i]
