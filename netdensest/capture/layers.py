"""One step through a frame: from a header's kind and offset to the next header's.

Every kind of header is one integer: an EtherType as it is, a pcap link type plus LINK, an IP protocol
plus PROTOCOL. A negative kind ends the walk. No step reads a byte before checking that it is there.
"""

import numpy as np

from netdensest.capture.octets import u8, u16, u32
from netdensest.kernels.jit import inline_parser

Step = tuple[int, int]

NOT_IP, TRUNCATED, MALFORMED, UNKNOWN_LINK = -1, -2, -3, -4

IP4, IP6, MPLS, MPLS_MULTICAST, PPPOE = 0x0800, 0x86DD, 0x8847, 0x8848, 0x8864
VLAN, QINQ, OLD_QINQ = 0x8100, 0x88A8, 0x9100
BRIDGED_ETHERNET, GRE_PPP, ERSPAN_II, ERSPAN_III = 0x6558, 0x880B, 0x88BE, 0x22EB
LONGEST_802_3 = 1500  # up to here an EtherType is a length, and LLC follows
LLC = 4

LINK = 0x10000  # https://www.tcpdump.org/linktypes.html
NULL, ETHERNET, PPP, PPP_HDLC, PPP_ETHER, RAW = LINK, LINK + 1, LINK + 9, LINK + 50, LINK + 51, LINK + 101
OLD_RAW, OPENBSD_RAW, CISCO_HDLC, WIFI, LOOP = LINK + 12, LINK + 14, LINK + 104, LINK + 105, LINK + 108
SLL, RADIOTAP, LINK_IP4, LINK_IP6 = LINK + 113, LINK + 127, LINK + 228, LINK + 229
NFLOG, NETLINK, SLL2 = LINK + 239, LINK + 253, LINK + 276

PROTOCOL = 0x20000
IP4_IN_IP, UDP, IP6_IN_IP = PROTOCOL + 4, PROTOCOL + 17, PROTOCOL + 41
GRE, MPLS_IN_IP = PROTOCOL + 47, PROTOCOL + 137
HOP_BY_HOP, ROUTING, FRAGMENT = PROTOCOL, PROTOCOL + 43, PROTOCOL + 44
AUTHENTICATION, DESTINATION = PROTOCOL + 51, PROTOCOL + 60

VXLAN_PORTS, GENEVE_PORT, GTP_U_PORT = (4789, 8472), 6081, 2152
NFULA_PAYLOAD = 9


@inline_parser
def link_step(frame: np.ndarray, kind: int, at: int) -> Step:
    """Step over a header below IP."""
    if kind == ETHERNET:
        return _ethertype(frame, at + 12, at + 14)
    if kind in (VLAN, QINQ, OLD_QINQ, CISCO_HDLC):
        return _ethertype(frame, at + 2, at + 4)
    if kind in (RAW, OLD_RAW, OPENBSD_RAW, LINK_IP4, LINK_IP6):
        return _ip_by_version(frame, at)
    if kind == SLL:
        return _ethertype(frame, at + 14, at + 16)
    if kind == SLL2:
        return _ethertype(frame, at, at + 20)
    if kind in (MPLS, MPLS_MULTICAST):
        return _mpls(frame, at)
    if kind in (PPPOE, PPP_ETHER):
        return PPP, at + 6
    if kind in (PPP, PPP_HDLC, GRE_PPP):
        return _ppp(frame, at)
    if kind in (NULL, LOOP):
        return _loopback(frame, at)
    if kind == BRIDGED_ETHERNET:
        return ETHERNET, at
    if kind <= LONGEST_802_3:
        return _llc(frame, at)
    if kind == RADIOTAP:
        return (WIFI, at + u16(frame, at + 2, False)) if at + 4 <= len(frame) else (TRUNCATED, at)
    if kind == WIFI:
        return _wifi(frame, at)
    if kind == NFLOG:
        return _nflog(frame, at)
    return (NOT_IP if kind < LINK or kind == NETLINK else UNKNOWN_LINK), at


@inline_parser
def ip_step(frame: np.ndarray, kind: int, at: int) -> Step:
    """Step over an IP header whose source is known to be in the frame."""
    if kind == IP6:
        return PROTOCOL + u8(frame, at + 6), at + 40
    if u16(frame, at + 6) & 0x1FFF:  # only a first fragment holds the next header
        return NOT_IP, at
    return PROTOCOL + u8(frame, at + 9), at + 4 * (u8(frame, at) & 15)


@inline_parser
def protocol_step(frame: np.ndarray, kind: int, at: int) -> Step:
    """Step over a header above IP, if it is an IPv6 extension or a tunnel."""
    if at + 8 > len(frame):
        return TRUNCATED, at
    if kind in (IP4_IN_IP, IP6_IN_IP):
        return RAW, at
    if kind == UDP:
        return _udp_tunnel(frame, at)
    if kind == GRE:
        return _gre(frame, at)
    if kind == MPLS_IN_IP:
        return MPLS, at
    following = PROTOCOL + u8(frame, at)
    if kind in (HOP_BY_HOP, ROUTING, DESTINATION):
        return following, at + 8 * (u8(frame, at + 1) + 1)
    if kind == AUTHENTICATION:
        return following, at + 4 * (u8(frame, at + 1) + 2)
    if kind == FRAGMENT and u16(frame, at + 2) >> 3 == 0:
        return following, at + 8
    return NOT_IP, at


@inline_parser
def _ethertype(frame: np.ndarray, at: int, payload: int) -> Step:
    return (u16(frame, at), payload) if at + 2 <= len(frame) else (TRUNCATED, at)


@inline_parser
def _ip_by_version(frame: np.ndarray, at: int) -> Step:
    if at >= len(frame):
        return TRUNCATED, at
    version = u8(frame, at) >> 4
    return (IP4 if version == 4 else IP6 if version == 6 else NOT_IP), at


@inline_parser
def _mpls(frame: np.ndarray, at: int) -> Step:
    """RFC 3032. The payload has no type: its first nibble tells IP from a pseudowire (RFC 4385)."""
    while at + 4 < len(frame):
        bottom_of_stack = u8(frame, at + 2) & 1
        at += 4
        if bottom_of_stack:
            return (ETHERNET, at + 4) if u8(frame, at) >> 4 == 0 else (RAW, at)
    return TRUNCATED, at


@inline_parser
def _ppp(frame: np.ndarray, at: int) -> Step:
    """RFC 1661 and 1662: the address and control bytes, and a protocol's zero byte, may be left out."""
    if at + 4 > len(frame):
        return TRUNCATED, at
    if u8(frame, at) in (0x0F, 0x8F):
        return CISCO_HDLC, at
    if u16(frame, at) == 0xFF03:
        at += 2
    protocol, at = (u8(frame, at), at + 1) if u8(frame, at) & 1 else (u16(frame, at), at + 2)
    return (
        IP4 if protocol == 0x21 else IP6 if protocol == 0x57 else MPLS if protocol == 0x281 else NOT_IP
    ), at


@inline_parser
def _loopback(frame: np.ndarray, at: int) -> Step:
    """An address family in either byte order; the BSDs disagree on the number of AF_INET6."""
    if at + 4 > len(frame):
        return TRUNCATED, at
    if u16(frame, at + 2) in (IP4, IP6):  # some systems write an EtherType instead
        return RAW, at + 4
    family = u8(frame, at) | u8(frame, at + 3)
    return (RAW if family in (2, 10, 23, 24, 28, 30) else NOT_IP), at + 4


@inline_parser
def _llc(frame: np.ndarray, at: int) -> Step:
    """RFC 1042: IP follows a SNAP header whose organisation is 0 (or 0xF8, 802.1H)."""
    if at + 8 > len(frame) or u32(frame, at) != 0xAAAA0300 or u16(frame, at + 4) not in (0, 0xF8):
        return NOT_IP, at
    return u16(frame, at + 6), at + 8


@inline_parser
def _wifi(frame: np.ndarray, at: int) -> Step:
    """An IEEE 802.11 data frame that is not encrypted."""
    if at + 2 > len(frame):
        return TRUNCATED, at
    control, flags = u8(frame, at), u8(frame, at + 1)
    is_data, is_empty, has_qos = control & 0x0F == 0x08, control & 0x40, control & 0x80
    four_addresses, is_protected, has_ht_control = flags & 3 == 3, flags & 0x40, flags & 0x80
    if not is_data or is_empty or is_protected:
        return NOT_IP, at
    size = 30 if four_addresses else 24
    if has_qos:
        is_aggregate = at + size < len(frame) and u8(frame, at + size) & 0x80 != 0
        size += 2 + (4 if has_ht_control else 0) + (14 if is_aggregate else 0)
    is_padded = size % 4 != 0 and at + size < len(frame) and u8(frame, at + size) != 0xAA
    return LLC, at + size + (2 if is_padded else 0)


@inline_parser
def _nflog(frame: np.ndarray, at: int) -> Step:
    """Attributes in the capturing host's byte order, which their small type numbers give away."""
    if at < len(frame) and u8(frame, at) not in (2, 10):
        return NOT_IP, at
    at += 4
    while at + 4 <= len(frame):
        big_endian = u8(frame, at + 3) & 0x3F != 0
        length = u16(frame, at, big_endian)
        if u16(frame, at + 2, big_endian) == NFULA_PAYLOAD:
            return RAW, at + 4
        if length < 4:
            return MALFORMED, at
        at += (length + 3) & ~3
    return NOT_IP, at


@inline_parser
def _gre(frame: np.ndarray, at: int) -> Step:
    """RFC 2784, 2890 and 2637, with the ERSPAN headers that it may carry."""
    flags, payload = u16(frame, at), u16(frame, at + 2)
    checksum, key, sequence = flags >> 15 & 1, flags >> 13 & 1, flags >> 12 & 1
    acknowledgement = flags >> 7 & 1 if flags & 7 == 1 else 0
    at += 4 * (1 + checksum + key + sequence + acknowledgement)
    if payload == ERSPAN_II:
        return ETHERNET, at + (8 if sequence else 0)  # type I has no sequence number and no header
    if payload == ERSPAN_III:
        if at + 12 > len(frame):
            return TRUNCATED, at
        carries_ip, has_subheader = u8(frame, at + 10) >> 2 & 31 == 2, u8(frame, at + 11) & 1
        return (RAW if carries_ip else ETHERNET), at + 12 + 8 * has_subheader
    return payload, at


@inline_parser
def _udp_tunnel(frame: np.ndarray, at: int) -> Step:
    """VXLAN (RFC 7348), Geneve (RFC 8926) and GTP-U, on their usual ports."""
    source, destination = u16(frame, at), u16(frame, at + 2)
    at += 8
    if at + 8 > len(frame):
        return TRUNCATED, at
    if destination in VXLAN_PORTS and u8(frame, at) & 0x08:
        return ETHERNET, at + 8
    if destination == GENEVE_PORT and u8(frame, at) >> 6 == 0:
        return u16(frame, at + 2), at + 8 + 4 * (u8(frame, at) & 63)
    if GTP_U_PORT in (source, destination):
        return _gtp_u(frame, at)
    return NOT_IP, at


@inline_parser
def _gtp_u(frame: np.ndarray, at: int) -> Step:
    """3GPP TS 29.281: a version 1 G-PDU. Each extension ends with the type of the next."""
    flags = u8(frame, at)
    if flags >> 4 != 3 or u8(frame, at + 1) != 255:
        return NOT_IP, at
    at += 12 if flags & 7 else 8
    while flags & 4 and at < len(frame) and u8(frame, at - 1):
        if u8(frame, at) == 0:
            return MALFORMED, at
        at += 4 * u8(frame, at)
    return RAW, at
