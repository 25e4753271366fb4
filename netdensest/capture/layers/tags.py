"""Steps over the variable-length tags and shims between Ethernet and IP. Fixed ones are in `walk.FIXED_HEADERS`."""

import numpy as np

from netdensest.capture.layers import kinds as k
from netdensest.capture.layers.guesses import guess_mpls_payload
from netdensest.capture.layers.kinds import NextHeader
from netdensest.capture.octets import u8, u16, u32
from netdensest.kernels.jit import inline_parser

PPP_IP4, PPP_IP6, PPP_MPLS = 0x21, 0x57, 0x281


@inline_parser
def ethertype(frame: np.ndarray, at: int, payload: int) -> NextHeader:
    """Step to the offset `payload`, whose kind is the EtherType at `at`."""
    return (u16(frame, at), payload) if at + 2 <= len(frame) else (k.TRUNCATED, at)


@inline_parser
def mpls(frame: np.ndarray, at: int) -> NextHeader:
    """Step over an MPLS label stack (RFC 3032). It does not state the payload's type, so that is guessed."""
    while at + 4 < len(frame):
        at += 4
        if u8(frame, at - 2) & 1:  # the bottom of the stack
            return guess_mpls_payload(frame, at)
    return k.TRUNCATED, at


@inline_parser
def arista(frame: np.ndarray, at: int) -> NextHeader:
    """Step over an Arista timestamp header, whose version says if the timestamp has 64 or 48 bits."""
    if at + 4 > len(frame):
        return k.TRUNCATED, at
    if u16(frame, at) != 1 or u8(frame, at + 3) >> 4 not in (1, 2):
        return k.NOT_IP, at
    at += 12 if u8(frame, at + 3) >> 4 == 1 else 10
    return ethertype(frame, at, at + 2)


@inline_parser
def macsec(frame: np.ndarray, at: int) -> NextHeader:
    """Step over a MACsec tag (IEEE 802.1AE), unless the payload is encrypted."""
    if at >= len(frame):
        return k.TRUNCATED, at
    has_channel, is_encrypted = u8(frame, at) & 0x20, u8(frame, at) & 0x08
    at += 14 if has_channel else 6
    return (k.OTHER_ETHERTYPE, k.MACSEC) if is_encrypted else ethertype(frame, at, at + 2)


@inline_parser
def nsh(frame: np.ndarray, at: int) -> NextHeader:
    """Step over a Network Service Header (RFC 8300)."""
    if at + 4 > len(frame):
        return k.TRUNCATED, at
    words = u8(frame, at + 1) & 0x3F
    return (next_protocol(u8(frame, at + 3)) if words >= 2 else k.MALFORMED), at + 4 * words


@inline_parser
def next_protocol(number: int) -> int:
    """Return the kind for a Next Protocol number of NSH or VXLAN-GPE."""
    return (k.IP4, k.IP6, k.ETHERNET, k.NSH, k.MPLS)[number - 1] if 1 <= number <= 5 else k.NOT_IP


@inline_parser
def llc(frame: np.ndarray, at: int) -> NextHeader:
    """Step over LLC and SNAP (RFC 1042). An EtherType follows only if the organisation code is 0, or 0xF8 (802.1H)."""
    if at + 8 > len(frame):
        return (k.TRUNCATED if at >= len(frame) or u8(frame, at) == 0xAA else k.NOT_IP), at
    if u32(frame, at) != 0xAAAA0300 or u16(frame, at + 4) not in (0, 0xF8):
        return k.NOT_IP, at
    return u16(frame, at + 6), at + 8


@inline_parser
def ppp(frame: np.ndarray, at: int) -> NextHeader:
    """Step over PPP (RFC 1661 and 1662), which may omit the address and control bytes and a protocol's zero byte."""
    if at + 4 > len(frame):
        return k.TRUNCATED, at
    if u8(frame, at) in (0x0F, 0x8F):
        return k.CISCO_HDLC, at
    if u16(frame, at) == 0xFF03:
        at += 2
    protocol, at = (u8(frame, at), at + 1) if u8(frame, at) & 1 else (u16(frame, at), at + 2)
    if protocol == PPP_IP4:
        return k.IP4, at
    if protocol == PPP_IP6:
        return k.IP6, at
    return (k.MPLS if protocol == PPP_MPLS else k.NOT_IP), at
