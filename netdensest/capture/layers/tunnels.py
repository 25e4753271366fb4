"""Steps over the tunnel headers that IP carries.

The walk has checked that the first eight bytes of each header were captured, or the first four for UDP.
"""

import numpy as np

from netdensest.capture.layers import kinds as k
from netdensest.capture.layers.guesses import looks_like_ethernet
from netdensest.capture.layers.kinds import NextHeader
from netdensest.capture.layers.tags import next_protocol
from netdensest.capture.octets import u8, u16, u32
from netdensest.kernels.jit import inline_parser

TZSP_PADDING, TZSP_END = 0, 1  # tags
TZSP_ETHERNET, TZSP_WIFI = 1, 18  # links
GTP_G_PDU = 255  # the message type that carries a user's packet


@inline_parser
def udp(frame: np.ndarray, at: int, ports: np.ndarray) -> NextHeader:
    """Step over UDP if its port is in `ports`, which has rows of a port and a kind.

    GTP-U, CAPWAP and L2TP also match by the source port, because they reply from their own port to any other.
    """
    for row in range(len(ports)):
        port, kind = ports[row, 0], ports[row, 1]
        if u16(frame, at + 2) == port or (u16(frame, at) == port and kind in (k.GTP_U, k.CAPWAP, k.L2TP)):
            return kind, at + 8
    return k.NO_TUNNEL, at


@inline_parser
def gre(frame: np.ndarray, at: int) -> NextHeader:
    """Step over GRE (RFC 2784, 2890 and 2637), and over an ERSPAN or WCCP header that it carries."""
    flags, payload = u16(frame, at), u16(frame, at + 2)
    checksum, key, sequence = flags >> 15 & 1, flags >> 13 & 1, flags >> 12 & 1
    acknowledgement = flags >> 7 & 1 if flags & 7 == 1 else 0
    at += 4 * (1 + checksum + key + sequence + acknowledgement)
    if payload == k.ERSPAN_II:
        return k.ETHERNET, at + (8 if sequence else 0)  # type I has no sequence number and no header
    if payload == k.ERSPAN_III:
        if at + 12 > len(frame):
            return k.TRUNCATED, at
        carries_ip, has_subheader = u8(frame, at + 10) >> 2 & 31 == 2, u8(frame, at + 11) & 1
        return (k.RAW if carries_ip else k.ETHERNET), at + 12 + 8 * has_subheader
    if payload == k.WCCP:  # version 2 has a header, which never begins as IP does
        return k.RAW, at + (0 if at < len(frame) and u8(frame, at) >> 4 in (4, 6) else 4)
    return payload, at


@inline_parser
def vxlan(frame: np.ndarray, at: int) -> NextHeader:
    """Step over VXLAN (RFC 7348) or its Generic Protocol Extension.

    In the latter, the flag P says that the payload's type is given.
    """
    flags = u8(frame, at)
    if flags & 0x04:
        return next_protocol(u8(frame, at + 3)), at + 8
    return (k.ETHERNET if flags & 0x08 else k.NO_TUNNEL), at + 8


@inline_parser
def geneve(frame: np.ndarray, at: int) -> NextHeader:
    """Step over Geneve (RFC 8926) and its options."""
    return (u16(frame, at + 2) if u8(frame, at) >> 6 == 0 else k.NO_TUNNEL), at + 8 + 4 * (u8(frame, at) & 63)


@inline_parser
def gtp_u(frame: np.ndarray, at: int) -> NextHeader:
    """Step over a GTP-U version 1 G-PDU header (3GPP TS 29.281). Each extension ends with the type of the next."""
    flags = u8(frame, at)
    if flags >> 4 != 3 or u8(frame, at + 1) != GTP_G_PDU:
        return k.NO_TUNNEL, at
    at += 12 if flags & 7 else 8
    while flags & 4 and at < len(frame) and u8(frame, at - 1):
        if u8(frame, at) == 0:
            return k.MALFORMED, at
        at += 4 * u8(frame, at)
    return k.RAW, at


@inline_parser
def tzsp(frame: np.ndarray, at: int) -> NextHeader:
    """Step over the TaZmen Sniffer Protocol, which MikroTik uses for mirroring.

    Its header has a version, a type, a link and a list of tags.
    """
    link = u16(frame, at + 2)
    if u8(frame, at) != 1 or u8(frame, at + 1) > 1 or link not in (TZSP_ETHERNET, TZSP_WIFI):
        return k.NO_TUNNEL, at
    at += 4
    while at + 2 <= len(frame):
        if u8(frame, at) == TZSP_END:
            return (k.ETHERNET if link == TZSP_ETHERNET else k.WIFI), at + 1
        at += 1 if u8(frame, at) == TZSP_PADDING else 2 + u8(frame, at + 1)
    return k.TRUNCATED, at


@inline_parser
def capwap(frame: np.ndarray, at: int) -> NextHeader:
    """Step over a CAPWAP data header (RFC 5415), unless the packet is encrypted, a keep-alive or a later fragment."""
    words, is_native, is_keep_alive = u8(frame, at + 1) >> 3, u8(frame, at + 2) & 1, u8(frame, at + 3) & 0x08
    if u8(frame, at) or words < 2 or is_keep_alive or u16(frame, at + 6) >> 3:
        return k.NO_TUNNEL, at
    return (k.WIFI if is_native else k.ETHERNET), at + 4 * words


@inline_parser
def l2tp(frame: np.ndarray, at: int) -> NextHeader:
    """Step over an L2TP data header in UDP: version 2 (RFC 2661), which carries PPP, or version 3."""
    flags = u16(frame, at)
    if flags & 0x8000 or flags & 15 not in (2, 3):
        return k.NO_TUNNEL, at
    if flags & 15 == 3:
        return l2tp_session(frame, at + 4)
    has_length, has_sequence, has_offset = flags >> 14 & 1, flags >> 11 & 1, flags >> 9 & 1
    at += 6 + 2 * has_length + 4 * has_sequence
    if at + 2 > len(frame):
        return k.TRUNCATED, at
    return k.PPP, at + has_offset * (2 + u16(frame, at))


@inline_parser
def l2tp_session(frame: np.ndarray, at: int) -> NextHeader:
    """Step over an L2TPv3 session header (RFC 3931).

    Only the tunnel's ends know the lengths of the cookie and the sublayer, so each possible length is tried.
    """
    if u32(frame, at) == 0:  # a control message
        return k.NO_TUNNEL, at
    for payload in range(at + 4, at + 20, 4):
        if looks_like_ethernet(frame, payload, False):
            return k.ETHERNET, payload
        if payload + 4 <= len(frame) and u32(frame, payload) in (0xFF030021, 0xFF030057):  # PPP with IP
            return k.PPP, payload
    return (k.NOT_IP if at + 32 <= len(frame) else k.TRUNCATED), at
