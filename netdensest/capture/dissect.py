"""What a picked frame says beyond its source: its destination, protocol, ports and flags."""

from typing import NamedTuple

import numpy as np

from netdensest.capture.batch import Frames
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
from netdensest.capture.layers import ip
from netdensest.capture.layers.kinds import ETHERNET, LINK, OLD_QINQ, PROTOCOL, QINQ, RAW, VLAN
from netdensest.capture.octets import u8, u16
from netdensest.kernels.jit import inline_parser, parser, wide
from netdensest.kernels.machine import prefetch

ETHERNET_HEADER, TAG, AHEAD = 14, 4, 8


class Located(NamedTuple):
    ip_at: np.ndarray  # in each frame; or, below 0, why there is no IP header
    depth: np.ndarray  # the tunnels around it


@parser
def dissect(
    data: np.ndarray,
    frames: Frames,
    located: Located,
    picked: np.ndarray,
    keeps_frames: bool,
    rows: np.ndarray,
) -> None:
    """Complete the rows. What was not captured stays unknown."""
    for k in range(len(picked)):
        prefetch(data, wide(frames.start[picked[min(k + AHEAD, len(picked) - 1)]]))
        row, i = rows[k], picked[k]
        frame, ip_at = data[frames.start[i] : frames.start[i] + frames.length[i]], wide(located.ip_at[i])
        row["size"], row["link"] = frames.wire[i], frames.link[i]
        row["wrapping"] = BURIED if located.depth[i] else _wrapping(frame, frames.link[i], ip_at)
        row["source_port"] = row["destination_port"] = row["flags"] = UNKNOWN
        end = _read_ip(frame, ip_at, row)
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
def _read_ip(frame: np.ndarray, at: int, row: np.ndarray) -> int:
    kind, end, offset, has_more = ip.payload(frame, at)
    row["to_high"], row["to_low"] = ip.destination(frame, at)
    row["protocol"], row["ip_length"] = kind - PROTOCOL, u16(frame, at + (4 if ip.is_ipv6(frame, at) else 2))
    row["fragment"] = LATER_FRAGMENT if offset else FIRST_FRAGMENT * has_more
    row["is_extended"] = ip.is_ipv6(frame, at) and end > at + 40
    return end


@inline_parser
def _read_transport(frame: np.ndarray, at: int, row: np.ndarray) -> int:
    """Returns where the header ends. Nothing is kept of one whose length is not known."""
    protocol = wide(row["protocol"])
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
