"""Heuristics for payloads whose type no header states. They are strict, as a wrong guess would invent an address."""

import numpy as np

from netdensest.capture.layers import kinds as k
from netdensest.capture.layers.kinds import NextHeader
from netdensest.capture.octets import u8, u16
from netdensest.kernels.jit import inline_parser

# The numbers are PPPoE discovery, LACP, 802.1X, LLDP, PTP, CFM and Ethernet loopback.
KNOWN_ETHERTYPES = k.ARP, k.MPLS, k.PPPOE, 0x8863, 0x8809, 0x888E, 0x88CC, 0x88F7, 0x8902, 0x9000
KNOWN_LLC = 0x4242, 0xAAAA, 0xFEFE  # spanning tree, SNAP and IS-IS


@inline_parser
def is_valid_ipv4_header(frame: np.ndarray, at: int) -> bool:
    """Whether a whole IPv4 header with a correct checksum starts at `at`."""
    if at >= len(frame) or not 0x45 <= u8(frame, at) <= 0x4F or at + 4 * (u8(frame, at) & 15) > len(frame):
        return False
    total = 0
    for word in range(2 * (u8(frame, at) & 15)):
        total += u16(frame, at + 2 * word)
    return total % 0xFFFF == 0


@inline_parser
def starts_like_ip(frame: np.ndarray, kind: int, at: int) -> bool:
    """Whether `kind` is IP4 or IP6, and the byte at `at` can begin such a header."""
    if at >= len(frame):
        return False
    return (kind == k.IP4 and 0x45 <= u8(frame, at) <= 0x4F) or (kind == k.IP6 and u8(frame, at) >> 4 == 6)


@inline_parser
def looks_like_ethernet(frame: np.ndarray, at: int, with_ip: bool) -> bool:
    """Whether an Ethernet header starts at `at`, followed by IP or, unless `with_ip`, by another known protocol."""
    at += 12  # the two MAC addresses
    while at + 2 <= len(frame) and u16(frame, at) in (k.VLAN, k.QINQ, k.OLD_QINQ):
        at += 4
    if at + 4 > len(frame):
        return False
    kind = u16(frame, at)
    is_llc = kind <= k.MAX_802_3_LENGTH and u16(frame, at + 2) in KNOWN_LLC
    return starts_like_ip(frame, kind, at + 2) or (not with_ip and (kind in KNOWN_ETHERTYPES or is_llc))


@inline_parser
def guess_mpls_payload(frame: np.ndarray, at: int) -> NextHeader:
    """Guess what follows an MPLS label stack: IP, or a pseudowire's Ethernet with or without a control word.

    The first four bits are not enough: without that word (RFC 4385), a MAC address may begin like an IP version.
    """
    version = u8(frame, at) >> 4
    fills_the_frame = version == 6 and at + 6 <= len(frame) and at + 40 + u16(frame, at + 4) == len(frame)
    if is_valid_ipv4_header(frame, at):
        return k.RAW, at
    if version == 0 and looks_like_ethernet(frame, at + 4, fills_the_frame):
        return k.ETHERNET, at + 4
    if looks_like_ethernet(frame, at, fills_the_frame):
        return k.ETHERNET, at
    return (k.ETHERNET, at + 4) if version == 0 else (k.RAW, at)


@inline_parser
def skip_vlan_remnant(frame: np.ndarray, kind: int, at: int) -> NextHeader:
    """Skip the rest of an inner VLAN tag, which Linux's `any` interface may leave in front of what it labels as IP."""
    has_remnant = at + 4 <= len(frame) and u16(frame, at + 2) == kind and starts_like_ip(frame, kind, at + 4)
    return kind, at + 4 * (has_remnant and not is_valid_ipv4_header(frame, at))
