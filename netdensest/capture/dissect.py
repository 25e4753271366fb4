"""Reads the destination, protocol, ports and flags of the frames that the sampler has picked."""

from typing import NamedTuple

import numpy as np

from netdensest.capture.batch import VLAN_SHIFT, Frames
from netdensest.capture.headers import (
    ENCAPSULATED,
    FIRST_FRAGMENT,
    ICMP,
    ICMP6,
    LATER_FRAGMENT,
    MAX_STORED_BYTES,
    NO_INTERFACE,
    PROTOCOLS_WITH_PORTS,
    SCTP,
    TCP,
    TCP_FLAGS_MASK,
    UDP,
    UNKNOWN,
    UNTAGGED,
)
from netdensest.capture.labels import interface_of
from netdensest.capture.layers import ip
from netdensest.capture.layers.kinds import ETHERNET, LINK, OLD_QINQ, PROTOCOL, QINQ, RAW, VLAN
from netdensest.capture.octets import u8, u16
from netdensest.kernels.jit import as_int64, inline_parser, parser
from netdensest.kernels.machine import is_among, prefetch

ETHERNET_HEADER = 14  # bytes
VLAN_TAG = 4  # bytes
PREFETCH_FRAMES = 8  # picked frames lie far apart, so the one this far ahead is loaded into the cache early
TCP_DATA_OFFSET_AT = 12
TCP_FLAGS_AT = 13
MIN_TCP_HEADER = 20  # bytes


class IpLocations(NamedTuple):
    """Where the IP header that supplies the source lies in each frame."""

    ip_at: np.ndarray  # its offset in the frame, or a negative kind that says why there is none
    depth: np.ndarray  # the number of tunnels around it


@parser
def dissect(
    data: np.ndarray,
    frames: Frames,
    locations: IpLocations,
    picked: np.ndarray,
    keeps_frames: bool,
    rows: np.ndarray,
) -> None:
    """Complete `rows`, one for each frame in `picked`. Fields that were not captured stay unknown."""
    for k in range(len(picked)):
        prefetch(data, as_int64(frames.start[picked[min(k + PREFETCH_FRAMES, len(picked) - 1)]]))
        row, i = rows[k], picked[k]
        frame = data[frames.start[i] : frames.start[i] + frames.length[i]]
        ip_at = as_int64(locations.ip_at[i])
        row["size"], row["link"] = frames.wire_length[i], frames.link[i]
        stripped_tags = frames.interface_info[i] >> VLAN_SHIFT != 0  # a capture of the link would have it
        tags = _wrapping(frame, frames.link[i], ip_at) + stripped_tags
        row["wrapping"] = ENCAPSULATED if locations.depth[i] else min(tags, ENCAPSULATED)
        if not row["exporter_high"] | row["exporter_low"]:
            interface, is_outgoing = interface_of(data, frames, i)
            row["ingress"], row["egress"] = (
                (NO_INTERFACE, interface) if is_outgoing else (interface, NO_INTERFACE)
            )
        row["source_port"] = row["destination_port"] = row["flags"] = row["icmp_type"] = UNKNOWN
        end = _read_ip(frame, ip_at, row)
        if row["fragment"] != LATER_FRAGMENT:
            end = _read_transport(frame, end, row)
        if keeps_frames:
            _store_frame(frame, ip_at, min(end, len(frame)), row)


@inline_parser
def _wrapping(frame: np.ndarray, link: int, ip_at: int) -> int:
    """Return the number of VLAN tags between Ethernet and IP, or ENCAPSULATED for over two or for other headers."""
    if LINK + link != ETHERNET:
        return UNTAGGED
    tags = 0
    while tags < ENCAPSULATED and ETHERNET_HEADER + VLAN_TAG * tags < ip_at:
        is_tag = is_among(u16(frame, ETHERNET_HEADER - 2 + VLAN_TAG * tags), (VLAN, QINQ, OLD_QINQ))
        tags = tags + 1 if is_tag else ENCAPSULATED
    return tags


@inline_parser
def _read_ip(frame: np.ndarray, at: int, row: np.ndarray) -> int:
    """Copy the IP header's fields to `row`, and return the offset of its payload."""
    kind, end, offset, has_more = ip.payload(frame, at)
    row["to_high"], row["to_low"] = ip.destination(frame, at)
    row["protocol"] = kind - PROTOCOL
    row["ip_length"] = u16(frame, at + (4 if ip.is_ipv6(frame, at) else 2))
    row["fragment"] = LATER_FRAGMENT if offset else FIRST_FRAGMENT * has_more
    row["is_extended"] = ip.is_ipv6(frame, at) and end > at + ip.IPV6_HEADER
    return end


@inline_parser
def _read_transport(frame: np.ndarray, at: int, row: np.ndarray) -> int:
    """Copy the ports, the TCP flags and the ICMP type to `row`, and return the offset at which their header ends.

    For an unknown protocol that is `at` itself, so that no payload is ever stored.
    """
    protocol = as_int64(row["protocol"])
    if is_among(protocol, PROTOCOLS_WITH_PORTS) and at + 4 <= len(frame):
        row["source_port"], row["destination_port"] = u16(frame, at), u16(frame, at + 2)
    if is_among(protocol, (ICMP, ICMP6)) and at < len(frame):
        row["icmp_type"] = u8(frame, at)
    if protocol == TCP and at + TCP_FLAGS_AT < len(frame):
        row["flags"] = u8(frame, at + TCP_FLAGS_AT) & TCP_FLAGS_MASK
        return at + max(4 * (u8(frame, at + TCP_DATA_OFFSET_AT) >> 4), MIN_TCP_HEADER)
    if is_among(protocol, (SCTP, TCP)):
        return at + 12  # SCTP's common header has so many bytes, and so has TCP's up to its data offset
    return at + (8 if is_among(protocol, (UDP, ICMP, ICMP6)) else 0)


@inline_parser
def _store_frame(frame: np.ndarray, ip_at: int, end: int, row: np.ndarray) -> None:
    """Copy the frame up to `end` into `row`. If that is too long, the headers before IP are left out."""
    begin = ip_at if end > MAX_STORED_BYTES else 0
    if begin:
        row["link"] = RAW - LINK
    row["ip_at"], row["stored"] = ip_at - begin, min(end - begin, MAX_STORED_BYTES)
    for i in range(row["stored"]):
        row["frame"][i] = frame[begin + i]
