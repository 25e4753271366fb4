"""Steps over the link-layer headers that need more than a fixed length (tcpdump.org/linktypes.html)."""

import numpy as np

from netdensest.capture.layers import kinds as k
from netdensest.capture.layers.guesses import skip_vlan_remnant
from netdensest.capture.layers.kinds import NextHeader
from netdensest.capture.octets import u8, u16, u32
from netdensest.kernels.jit import inline_parser

NFULA_PACKET_HDR, NFULA_PAYLOAD = 1, 9
JUNIPER_MAGIC = 0x4D4743
MIN_PKTAP_BYTES = 108
IP_FAMILIES = 2, 10, 23, 24, 28, 30  # AF_INET, and the numbers that different systems give AF_INET6
NFLOG_IP_FAMILIES = 1, 2, 10  # NFPROTO_INET, NFPROTO_IPV4 and NFPROTO_IPV6


@inline_parser
def ip_by_version(frame: np.ndarray, at: int) -> NextHeader:
    """Tell IPv4 from IPv6 by the version field, where nothing else states the type."""
    if at >= len(frame):
        return k.TRUNCATED, at
    version = u8(frame, at) >> 4
    return (k.IP4 if version == 4 else k.IP6 if version == 6 else k.NOT_IP), at


@inline_parser
def loopback(frame: np.ndarray, at: int) -> NextHeader:
    """Step over a BSD loopback header, which is an address family in either byte order."""
    if at + 4 > len(frame):
        return k.TRUNCATED, at
    if u16(frame, at + 2) in (k.IP4, k.IP6):  # some systems write an EtherType instead
        return k.RAW, at + 4
    family = u8(frame, at) | u8(frame, at + 3)
    return (k.RAW if family in IP_FAMILIES else k.NOT_IP), at + 4


@inline_parser
def wifi(frame: np.ndarray, at: int) -> NextHeader:
    """Step over the header of an IEEE 802.11 data frame. Other frames, and encrypted ones, count as not IP."""
    if at + 2 > len(frame):
        return k.TRUNCATED, at
    control, flags = u8(frame, at), u8(frame, at + 1)
    if control & 0x0F != 0x08 and flags == 0x08 and control < 4:  # Cisco's CAPWAP swaps the two
        control, flags = flags, control
    is_data, is_empty, has_qos = control & 0x0F == 0x08, control & 0x40, control & 0x80
    four_addresses, is_protected, has_ht_control = flags & 3 == 3, flags & 0x40, flags & 0x80
    if not is_data or is_empty or is_protected:
        return k.NOT_IP, at
    size = 30 if four_addresses else 24
    if has_qos:
        is_aggregate = at + size < len(frame) and u8(frame, at + size) & 0x80 != 0
        size += 2 + (4 if has_ht_control else 0) + (14 if is_aggregate else 0)
    is_padded = size % 4 != 0 and at + size < len(frame) and u8(frame, at + size) != 0xAA
    return k.LLC, at + size + (2 if is_padded else 0)


@inline_parser
def radiotap(frame: np.ndarray, at: int) -> NextHeader:
    return (k.WIFI, at + u16(frame, at + 2, False)) if at + 4 <= len(frame) else (k.TRUNCATED, at)


@inline_parser
def cooked(frame: np.ndarray, at: int, payload: int) -> NextHeader:
    """Step over a Linux cooked header (SLL or SLL2) whose protocol field is at `at` and which ends at `payload`."""
    return skip_vlan_remnant(frame, u16(frame, at), payload) if at + 2 <= len(frame) else (k.TRUNCATED, at)


@inline_parser
def nflog(frame: np.ndarray, at: int) -> NextHeader:
    """Step over NFLOG attributes.

    They are in the capturing host's byte order, which their small type numbers reveal. For bridge and netdev
    tables, the family does not tell what the payload is, but the first attribute does.
    """
    if at >= len(frame):
        return k.TRUNCATED, at
    is_ip = u8(frame, at) in NFLOG_IP_FAMILIES
    kind, at = k.RAW if is_ip else k.NOT_IP, at + 4
    while at + 4 <= len(frame):
        big_endian = u8(frame, at + 3) & 0x3F != 0
        length, attribute = u16(frame, at, big_endian), u16(frame, at + 2, big_endian)
        if attribute == NFULA_PAYLOAD:
            return kind, at + 4
        if length < 4:
            return k.MALFORMED, at
        if attribute == NFULA_PACKET_HDR and not is_ip and at + 6 <= len(frame):
            kind = u16(frame, at + 4)
        at += (length + 3) & ~3
    return k.NOT_IP, at


@inline_parser
def pflog(frame: np.ndarray, at: int) -> NextHeader:
    """Step over a pflog header. Its length differs between the BSDs, and is stated without its padding."""
    return (k.RAW, at + ((u8(frame, at) + 3) & ~3)) if at < len(frame) else (k.TRUNCATED, at)


@inline_parser
def pktap(frame: np.ndarray, at: int) -> NextHeader:
    """Step over Apple's PKTAP header, which begins with its length, the record type and the next link type.

    The fields are checked, because link type 149 means PKTAP only on macOS.
    """
    if at + 12 > len(frame):
        return k.TRUNCATED, at
    length, record, link = u32(frame, at, False), u32(frame, at + 4, False), u32(frame, at + 8, False)
    is_valid = MIN_PKTAP_BYTES <= length < 2**16 and record == 1 and link < k.LINK
    return (k.LINK + link if is_valid else k.MALFORMED), at + length * is_valid


@inline_parser
def juniper(frame: np.ndarray, at: int) -> NextHeader:
    """Step over a Juniper header.

    Its flags say whether extensions follow, and whether a protocol number replaces Ethernet.
    """
    if at + 6 > len(frame):
        return k.TRUNCATED, at
    if u32(frame, at) >> 8 != JUNIPER_MAGIC:
        return k.MALFORMED, at
    has_extensions, lacks_ethernet = u8(frame, at + 3) & 0x80, u8(frame, at + 3) & 0x02
    at += 6 + u16(frame, at + 4) if has_extensions else 4
    return (k.RAW, at + 4) if lacks_ethernet else (k.ETHERNET, at)
