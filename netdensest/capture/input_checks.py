"""Spot checks of frames, for signs that the input is not being read as the user intends."""

import math
from collections import Counter
from collections.abc import Container, Iterator

import numpy as np

from netdensest.capture.batch import Frames, InputWarning
from netdensest.capture.decode import ETHERTYPE_BYTES, PLAIN_IPV4, PLAIN_IPV6, RAW_LINKS
from netdensest.capture.dissect import ETHERNET_HEADER, VLAN_TAG
from netdensest.capture.flows.datagrams import UDP_HEADER_BYTES
from netdensest.capture.flows.messages import is_export
from netdensest.capture.layers import ip
from netdensest.capture.layers import kinds as k
from netdensest.capture.layers.guesses import is_valid_ipv4_header
from netdensest.capture.layers.walk import NO_TUNNEL_PORTS, select_ip_header
from netdensest.kernels.jit import parser

FIRST_FRAMES = 192  # until this many have been seen, every batch is checked, on up to this many frames
CHECK_EVERY_FRAMES = 400_000  # after those, checks are this far apart, as they run in Python
FRAMES_PER_CHECK = 48  # consecutive, so that both copies of a duplicate are seen
MAX_JUMBO_BYTES = 9300  # a larger frame must have been merged by the host's offloading
DUPLICATE_WITHIN_NS = 500_000  # identical packets this close together count as one packet seen twice
COOKED = k.SLL, k.SLL2, k.IP4, k.IP6  # the first headers that Linux's `any` interface gives
TCP, ICMP, ICMP6 = k.PROTOCOL + 6, k.PROTOCOL + 1, k.PROTOCOL + 58
IPV4_PROTOCOL_AT, IPV6_PROTOCOL_AT = 9, 6
MAX_TUNNEL_HEADER_BYTES = 96  # how far into an unknown payload an inner IPv4 header is sought
FINGERPRINT_BYTES = 64  # of the IP packet
BYTES_TO_SOURCE = ETHERNET_HEADER + VLAN_TAG + ip.IPV6_HEADER  # what may still follow a cut header
SNAPLEN_STEP = 32  # the suggested snap length is rounded up to a multiple of this

# The share of the inspected frames that must show a problem before it is reported.
DEFAULT_MIN_SHARE = 0.5
MIN_SHARES = {"offloaded": 0.01, "seen_twice": 0.25, "cut_tunnel": 0.1, "unopened_tunnel": 0.25}

OFFLOADED = InputWarning(
    "offloaded",
    "frames are larger than any wire carries, so the counts are of packets that the host has merged; "
    "capture after `ethtool -K INTERFACE gro off gso off tso off lro off`",
)
SEEN_TWICE = InputWarning(
    "seen_twice",
    "many packets appear twice, as `any` shows them on a bridge, bond or VLAN and again on its parent, or coming "
    "and going; capture on one interface",
)
FLOW_EXPORTS = InputWarning(
    "flow_exports",
    "these are sFlow, NetFlow or IPFIX exports; add --flows to read the traffic that they tell of",
)
TUNNELLED = InputWarning(
    "tunnelled",
    "most packets are in a tunnel, whose ends are taken for the sources; add --tunnels inner to look inside",
)


class InputChecks:
    """Inspects the first frames of an input, and then a short run of frames at intervals.

    `ports` lists the known tunnel ports, even if `opens_tunnels` is false, so that tunnels can be pointed out.
    """

    def __init__(self, ports: np.ndarray, *, opens_tunnels: bool) -> None:
        self._ports, self._opens_tunnels = ports, opens_tunnels
        self._tunnel_ports = set(ports[:, 0].tolist())
        self._seen = self._seen_at_last_check = self._inspected = 0
        self._reason_counts: Counter[str] = Counter()  # over all the frames inspected so far

    def __call__(self, data: np.ndarray, frames: Frames) -> Counter[InputWarning]:
        """Return the warnings that apply, each with an estimate of the frames affected since the last check."""
        count, before = len(frames.time), self._seen
        self._seen += count
        if not count or (
            before >= FIRST_FRAMES and self._seen < self._seen_at_last_check + CHECK_EVERY_FRAMES
        ):
            return Counter()
        covered = self._seen - self._seen_at_last_check
        self._seen_at_last_check = self._seen
        size = min(FIRST_FRAMES if before < FIRST_FRAMES else FRAMES_PER_CHECK, count)
        begin = (count - size) // 2
        run = frames.take(slice(begin, begin + size))
        self._inspected += size
        found = Counter(self._findings(data, run))
        self._reason_counts.update(warning.reason for warning in found.elements())
        input_warnings: Counter[InputWarning] = Counter()
        for reason in {warning.reason for warning in found}:
            same_reason = Counter(
                {warning: times for warning, times in found.items() if warning.reason == reason}
            )
            min_share = MIN_SHARES.get(reason, DEFAULT_MIN_SHARE)
            # The total so far counts too, so that a tiny batch of odd frames among normal ones causes no warning.
            is_common_now = same_reason.total() >= min_share * size
            is_seen_enough = self._reason_counts[reason] >= min_share * min(self._inspected, FIRST_FRAMES)
            if is_common_now and is_seen_enough:
                commonest, _ = same_reason.most_common(1)[0]
                input_warnings[commonest] = round(same_reason.total() / size * covered)
        return input_warnings

    def _findings(self, data: np.ndarray, frames: Frames) -> Iterator[InputWarning]:
        """Yield a warning for each problem of each frame."""
        earlier: dict[bytes, int] = {}
        for time, start, length, link, wire_length, _ in zip(
            *(column.tolist() for column in frames), strict=True
        ):
            frame = data[start : start + length]
            if wire_length > MAX_JUMBO_BYTES:
                yield OFFLOADED
            if k.LINK + link == k.FLOW_MESSAGE:
                yield FLOW_EXPORTS
            elif (ip_at := _plain_ip_at(frame.tobytes(), link, self._tunnel_ports)) is not None:
                yield from self._check_payload(frame, ip_at, 0)
            else:
                yield from self._check_encapsulation(frame, link)
            if k.LINK + link in COOKED and (fingerprint := _fingerprint(frame, link)):
                if time - earlier.pop(fingerprint, -DUPLICATE_WITHIN_NS) < DUPLICATE_WITHIN_NS:
                    yield SEEN_TWICE
                else:
                    earlier[fingerprint] = time

    def _check_encapsulation(self, frame: np.ndarray, link: int) -> Iterator[InputWarning]:
        """Yield a warning if the frame is tunnelled or cut short, or holds no readable IP."""
        kind, at, depth = select_ip_header(frame, link, self._ports)
        if depth and not self._opens_tunnels:
            yield TUNNELLED
        elif kind == k.TRUNCATED:
            yield _cut(at, is_tunnel=depth > 0)
        elif kind == k.OTHER_ETHERTYPE:
            yield InputWarning(
                "mostly_skipped",
                f"most packets hold no IP that can be read: the commonest EtherType is {at:#06x}; "
                "capture where IP is in the clear",
            )
        elif kind >= 0:
            yield from self._check_payload(frame, at, depth)

    def _check_payload(self, frame: np.ndarray, ip_at: int, depth: int) -> Iterator[InputWarning]:
        """Yield a warning if the IP packet carries a flow export, or a tunnel that was not opened."""
        payload_kind, at, end, holds_ip = _inspect_payload(frame, ip_at)
        port, body_at = int.from_bytes(frame[at + 2 : at + 4].tobytes()), at + UDP_HEADER_BYTES
        seeks_tunnel = self._opens_tunnels and not depth
        is_tunnel_protocol = payload_kind in (k.GRE, k.ESP, k.L2TP_IN_IP)
        if payload_kind == k.UDP and not depth and is_export(frame[body_at:].data, end - body_at):
            yield FLOW_EXPORTS
        elif (holds_ip and payload_kind not in (TCP, ICMP, ICMP6)) or (seeks_tunnel and is_tunnel_protocol):
            yield _unopened(payload_kind, port)
        elif seeks_tunnel and payload_kind == k.UDP and at + 4 > len(frame):
            yield InputWarning(
                "cut_tunnel",
                "packets are cut before their UDP ports, so no tunnel can be seen; "
                "capture with a snap length of 192 or more",
            )


def _plain_ip_at(frame: bytes, link: int, tunnel_ports: Container[int]) -> int | None:
    """Return the offset of the IP header, if the decoder's fast path finds it and it opens no known tunnel.

    This is plain Python, so that an input of only such frames never needs the header walk compiled.
    """
    at = first = 0  # the offset of the IP header; its EtherType and its first byte
    if k.LINK + link == k.ETHERNET:
        at = ETHERNET_HEADER + VLAN_TAG * (int.from_bytes(frame[12:ETHERNET_HEADER]) == k.VLAN)
        first = int.from_bytes(frame[at - ETHERTYPE_BYTES : at + 1])
    elif k.LINK + link in RAW_LINKS and frame:
        first = (k.IP6 if frame[0] >> 4 == 6 else k.IP4) << 8 | frame[0]
    if first == PLAIN_IPV4 and len(frame) >= at + ip.IPV4_DESTINATION_AT:
        protocol, payload_at = k.PROTOCOL + frame[at + IPV4_PROTOCOL_AT], at + ip.IPV4_HEADER
    elif first >> 4 == PLAIN_IPV6 and len(frame) >= at + ip.IPV6_DESTINATION_AT:
        protocol, payload_at = k.PROTOCOL + frame[at + IPV6_PROTOCOL_AT], at + ip.IPV6_HEADER
    else:
        return None
    ports = (int.from_bytes(frame[port_at : port_at + 2]) for port_at in (payload_at, payload_at + 2))
    if protocol == k.UDP:
        return None if any(port in tunnel_ports for port in ports) else at
    return None if protocol in (*k.TUNNEL_PROTOCOLS, *k.EXTENSIONS) else at


def _fingerprint(frame: np.ndarray, link: int) -> bytes | None:
    """Return the start of the IP packet without the fields that forwarding changes, such as the TTL and checksum."""
    kind, at, _ = select_ip_header(frame, link, NO_TUNNEL_PORTS)
    packet = frame[at : at + FINGERPRINT_BYTES].tobytes()
    if kind == k.IP4:
        return packet[2:8] + packet[12:]
    return packet[:7] + packet[8:] if kind == k.IP6 else None


@parser
def _inspect_payload(frame: np.ndarray, ip_at: int) -> tuple[int, int, int, bool]:
    """Return the kind, start and end of the IP payload, and whether an IPv4 header lies near its start."""
    kind, at, offset, _ = ip.payload(frame, ip_at)
    holds_ip = False
    for inside in range(at, min(at + MAX_TUNNEL_HEADER_BYTES, len(frame))):
        holds_ip |= is_valid_ipv4_header(frame, inside)
    return (k.NO_TUNNEL if offset else kind), at, ip.end(frame, ip_at), holds_ip and not offset


def _cut(at: int, *, is_tunnel: bool) -> InputWarning:
    """Build the warning for frames that are cut short in the header at offset `at`, with a snap length to use."""
    enough = math.ceil((at + BYTES_TO_SOURCE) / SNAPLEN_STEP) * SNAPLEN_STEP
    remedy = f"capture with a snap length of {enough} or more (tcpdump -s {enough})"
    if is_tunnel:
        return InputWarning(
            "cut_tunnel", f"packets in a tunnel are cut before their inner source, and are skipped; {remedy}"
        )
    return InputWarning("mostly_skipped", f"most packets are cut before their source; {remedy}")


def _unopened(kind: int, port: int) -> InputWarning:
    """Build the warning for a tunnel in an IP payload of this kind. The port matters only for UDP."""
    carrier, remedy = f"IP protocol {kind - k.PROTOCOL}", "capture where the packets are bare"
    if kind == k.UDP:
        carrier = f"UDP port {port}"
        remedy = f"name its kind, as in --tunnels inner --tunnel-ports vxlan:{port}"
    return InputWarning(
        "unopened_tunnel",
        f"{carrier} is a tunnel that cannot be opened, so its ends are taken for the sources; {remedy}",
    )
