"""Walks from header to header through a frame, to the IP header that supplies the source."""

from collections.abc import Iterable

import numpy as np

from netdensest.capture.layers import ip, links, tags, tunnels
from netdensest.capture.layers import kinds as k
from netdensest.capture.layers.guesses import skip_vlan_remnant
from netdensest.capture.layers.kinds import NextHeader
from netdensest.kernels.jit import as_int64, inline_parser, parser

# These two bound the work that a crafted frame can cause.
MAX_HEADERS = 32  # before each IP header
MAX_TUNNELS = 8  # nested in one frame
BY_ETHERTYPE = 0  # in FIXED_HEADERS: the next kind is the EtherType at the offset in the last column
NO_TUNNEL_PORTS = np.empty((0, 2), np.int64)  # pass this as `ports` to open no tunnel at all

# fmt: off
FIXED_HEADERS = np.array([
    # header            length  what follows  EtherType's offset
    (k.ETHERNET,        14,     BY_ETHERTYPE, 12),
    (k.VLAN,            4,      BY_ETHERTYPE, 2),
    (k.QINQ,            4,      BY_ETHERTYPE, 2),
    (k.OLD_QINQ,        4,      BY_ETHERTYPE, 2),
    (k.VN_TAG,          6,      BY_ETHERTYPE, 4),
    (k.PORT_EXTENSION,  8,      BY_ETHERTYPE, 6),   # IEEE 802.1BR
    (k.TRUSTSEC,        8,      BY_ETHERTYPE, 6),
    (k.TTAG,            8,      BY_ETHERTYPE, 6),
    (k.CISCO_HDLC,      4,      BY_ETHERTYPE, 2),
    (k.IPOIB,           44,     BY_ETHERTYPE, 40),
    (k.FABRICPATH,      2,      k.ETHERNET,   0),
    (k.BACKBONE_BRIDGE, 4,      k.ETHERNET,   0),   # IEEE 802.1ah
    (k.BRIDGED_ETHERNET, 0,     k.ETHERNET,   0),
    (k.ETHERIP,         2,      k.ETHERNET,   0),   # RFC 3378
    (k.ETHERNET_IN_IP,  0,      k.ETHERNET,   0),   # RFC 8986, for SRv6
    (k.PPPOE,           6,      k.PPP,        0),
    (k.PPP_ETHER,       6,      k.PPP,        0),
    (k.PPP_HDLC,        0,      k.PPP,        0),
    (k.GRE_PPP,         0,      k.PPP,        0),
    (k.MPLS_MULTICAST,  0,      k.MPLS,       0),
    (k.MPLS_IN_IP,      0,      k.MPLS,       0),
    (k.ENC,             12,     k.RAW,        0),
    (k.IP4_IN_IP,       0,      k.RAW,        0),
    (k.IP6_IN_IP,       0,      k.RAW,        0),
    (k.OLD_RAW,         0,      k.RAW,        0),
    (k.OPENBSD_RAW,     0,      k.RAW,        0),
    (k.LINK_IP4,        0,      k.RAW,        0),
    (k.LINK_IP6,        0,      k.RAW,        0),
    (k.NETLINK,         0,      k.NOT_IP,     0),
    (k.FLOW_MESSAGE,    0,      k.NOT_IP,     0),
])


@inline_parser
def _step(frame: np.ndarray, kind: int, at: int, ports: np.ndarray) -> NextHeader:
    """Step over one header of the given kind."""
    if kind == k.RAW:                       return links.ip_by_version(frame, at)
    for row in range(len(FIXED_HEADERS)):
        if FIXED_HEADERS[row, 0] == kind:
            follows, end = FIXED_HEADERS[row, 2], at + FIXED_HEADERS[row, 1]
            return tags.ethertype(frame, at + FIXED_HEADERS[row, 3], end) if follows == BY_ETHERTYPE else (follows, end)
    if kind == k.MPLS:                      return tags.mpls(frame, at)
    if kind == k.PPP:                       return tags.ppp(frame, at)
    if kind == k.ARISTA:                    return tags.arista(frame, at)
    if kind == k.MACSEC:                    return tags.macsec(frame, at)
    if kind == k.NSH:                       return tags.nsh(frame, at)
    if kind <= k.MAX_802_3_LENGTH:          return tags.llc(frame, at)
    if kind < k.LINK:                       return k.OTHER_ETHERTYPE, kind
    if kind == k.SLL:                       return links.cooked(frame, at + 14, at + 16)
    if kind == k.SLL2:                      return links.cooked(frame, at, at + 20)
    if kind in (k.NULL, k.LOOP):            return links.loopback(frame, at)
    if kind == k.RADIOTAP:                  return links.radiotap(frame, at)
    if kind == k.WIFI:                      return links.wifi(frame, at)
    if kind == k.NFLOG:                     return links.nflog(frame, at)
    if kind == k.PFLOG:                     return links.pflog(frame, at)
    if kind in (k.PKTAP, k.APPLE_PKTAP):    return links.pktap(frame, at)
    if kind == k.JUNIPER:                   return links.juniper(frame, at)
    if kind < k.PROTOCOL:                   return k.UNKNOWN_LINK, at
    is_tunnel = kind >= k.VXLAN or kind in (k.GRE, k.L2TP_IN_IP)
    if at + (4 if kind == k.UDP else 8) > len(frame):
        return (k.TRUNCATED if is_tunnel else k.NO_TUNNEL), at
    if kind == k.UDP:                       return tunnels.udp(frame, at, ports)
    if kind == k.GRE:                       return tunnels.gre(frame, at)
    if kind == k.VXLAN:                     return tunnels.vxlan(frame, at)
    if kind == k.GENEVE:                    return tunnels.geneve(frame, at)
    if kind == k.GTP_U:                     return tunnels.gtp_u(frame, at)
    if kind == k.TZSP:                      return tunnels.tzsp(frame, at)
    if kind == k.CAPWAP:                    return tunnels.capwap(frame, at)
    if kind == k.L2TP:                      return tunnels.l2tp(frame, at)
    if kind == k.L2TP_IN_IP:                return tunnels.l2tp_session(frame, at)
    return k.NO_TUNNEL, at
# fmt: on


def tunnel_ports(more: Iterable[tuple[str, int]] = ()) -> np.ndarray:
    """Return rows of a UDP port and the kind that it carries.

    The (name, port) pairs in `more` override the usual ones.
    """
    usual = [(name, port) for name, (_, ports) in k.TUNNELS.items() for port in ports]
    return np.array([(port, k.TUNNELS[name][0]) for name, port in [*more, *usual]], np.int64)


@parser
def find_ip(frame: np.ndarray, kind: int, at: int, ports: np.ndarray) -> NextHeader:
    """Walk to the next IP header that has a whole source address. A negative kind says why there is none."""
    if kind in (k.IP4, k.IP6):  # live capture on `any` gives frames without a link header
        kind, at = skip_vlan_remnant(frame, kind, at)
    for _ in range(MAX_HEADERS):
        if kind < 0:
            return kind, at
        if kind in (k.IP4, k.IP6):
            return ip.validate(frame, kind, at), at
        kind, at = _step(frame, kind, at, ports)
    return k.MALFORMED, at


@parser
def select_ip_header(frame: np.ndarray, link: int, ports: np.ndarray) -> tuple[int, int, int]:
    """Return the kind, offset and tunnel depth of the outermost IP header or, given `ports`, the innermost.

    If a tunnel holds no IP, its own header is returned. If the capture has cut it short, the kind is TRUNCATED, so
    that the packet is not attributed to the tunnel's end.
    """
    kind, at = find_ip(frame, k.LINK + link, as_int64(0), ports)
    depth = 0
    while len(ports) and kind >= 0 and depth < MAX_TUNNELS:
        payload_kind, payload_at, fragment_offset, _ = ip.payload(frame, at)
        if fragment_offset:
            break
        inner_kind, inner_at = find_ip(frame, payload_kind, payload_at, ports)
        if inner_kind < 0 and (inner_kind != k.TRUNCATED or ip.end(frame, at) <= len(frame)):
            break
        kind, at, depth = inner_kind, inner_at, depth + 1
    return kind, at, depth
