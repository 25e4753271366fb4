"""Looks closely at a few frames now and then, for signs that the input is not being read as its user means."""

from collections import Counter
from collections.abc import Container, Iterator

import numpy as np

from netdensest.capture.batch import Doubt, Frames
from netdensest.capture.flows.messages import is_export
from netdensest.capture.layers import ip
from netdensest.capture.layers import kinds as k
from netdensest.capture.layers.guesses import has_its_checksum
from netdensest.capture.layers.walk import OUTERMOST, chosen_ip
from netdensest.kernels.jit import parser

RUN, EVERY = 48, 400_000  # so many frames in a row are looked at, once in so many
FIRST_FRAMES = 192  # are all looked at
LARGEST_JUMBO = 9300  # bytes; no wire carries more
TWIN_WITHIN = 500_000  # nanoseconds
COOKED = k.SLL, k.SLL2, k.IP4, k.IP6
TCP, ICMP, ICMP6 = k.PROTOCOL + 6, k.PROTOCOL + 1, k.PROTOCOL + 58
MOST = 0.5
LEAST_SHARES = {
    "offloaded": 0.01,
    "seen_twice": 0.25,
    "cut_tunnel": 0.1,
    "unopened_tunnel": 0.25,
}  # else MOST


class Audit:
    def __init__(self, ports: np.ndarray, *, opens_tunnels: bool) -> None:
        self._ports, self._opens_tunnels = ports, opens_tunnels
        self._tunnels = set(ports[:, 0].tolist())
        self._seen = self._due = self._looked = 0
        self._shares: Counter[str] = Counter()  # of the frames looked at

    def __call__(self, data: np.ndarray, frames: Frames) -> Counter[Doubt]:
        """Each count is an estimate, of the frames since the last look."""
        count, before = len(frames.time), self._seen
        self._seen += count
        if not count or (before >= FIRST_FRAMES and self._seen < self._due + EVERY):
            return Counter()
        covered, self._due = self._seen - self._due, self._seen
        size = min(FIRST_FRAMES if before < FIRST_FRAMES else RUN, count)
        begin = (count - size) // 2
        run = frames.take(slice(begin, begin + size))
        self._looked, found = self._looked + size, Counter(self._findings(data, run))
        self._shares.update(doubt.reason for doubt in found.elements())
        doubts: Counter[Doubt] = Counter()
        for reason in {doubt.reason for doubt in found}:
            alike = Counter({doubt: times for doubt, times in found.items() if doubt.reason == reason})
            least = LEAST_SHARES.get(reason, MOST)
            if alike.total() >= least * size and self._shares[reason] >= least * min(
                self._looked, FIRST_FRAMES
            ):
                doubts[alike.most_common(1)[0][0]] = round(alike.total() / size * covered)
        return doubts

    def _findings(self, data: np.ndarray, frames: Frames) -> Iterator[Doubt]:
        earlier: dict[bytes, int] = {}
        for time, start, length, link, wire, _ in zip(*(column.tolist() for column in frames), strict=True):
            frame = data[start : start + length]
            if wire > LARGEST_JUMBO:
                yield _offloaded()
            if k.LINK + link == k.FLOW_MESSAGE:
                yield _flow_exports()
            elif not _is_plain(frame.tobytes(), link, self._tunnels):
                yield from self._look_inside(frame, link)
            if k.LINK + link in COOKED and (mark := _mark(frame, link)):
                if time - earlier.pop(mark, -TWIN_WITHIN) < TWIN_WITHIN:
                    yield _seen_twice()
                else:
                    earlier[mark] = time

    def _look_inside(self, frame: np.ndarray, link: int) -> Iterator[Doubt]:
        kind, at, depth = chosen_ip(frame, link, self._ports)
        if depth and not self._opens_tunnels:
            yield _tunnelled()
        elif kind == k.TRUNCATED:
            yield _cut(at, is_tunnel=depth > 0)
        elif kind == k.OTHER_ETHERTYPE:
            yield Doubt(
                "mostly_skipped",
                f"most packets hold no IP that can be read: the commonest EtherType is {at:#06x}; "
                "capture where IP is in the clear",
            )
        elif kind >= 0:
            yield from self._look_above(frame, at, depth)

    def _look_above(self, frame: np.ndarray, ip_at: int, depth: int) -> Iterator[Doubt]:
        above, at, end, holds_ip = _above(frame, ip_at)
        port = int.from_bytes(frame[at + 2 : at + 4].tobytes())
        if above == k.UDP and not depth and is_export(frame[at + 8 :].data, end - at - 8):
            yield _flow_exports()
        elif holds_ip and above not in (TCP, ICMP, ICMP6):
            yield _unopened(
                f"UDP port {port}" if above == k.UDP else f"IP protocol {above - k.PROTOCOL}", port
            )
        elif self._opens_tunnels and not depth and above in (k.GRE, k.ESP, k.L2TP_IN_IP):
            yield _unopened(f"IP protocol {above - k.PROTOCOL}", None)
        elif self._opens_tunnels and not depth and above == k.UDP and at + 4 > len(frame):
            yield Doubt(
                "cut_tunnel",
                "packets are cut before their UDP ports, so no tunnel can be seen; "
                "capture with a snap length of 192 or more",
            )


def _is_plain(frame: bytes, link: int, tunnels: Container[int]) -> bool:
    """IPv4 with TCP, or with UDP that shows too little to hide a packet. Such inputs never need the walk compiled."""
    if k.LINK + link != k.ETHERNET or frame[12:15] != b"\x08\0\x45" or len(frame) < 30:
        return False
    if k.PROTOCOL + frame[23] != k.UDP:
        return k.PROTOCOL + frame[23] == TCP
    size, ports = int.from_bytes(frame[16:18]) - 28, (int.from_bytes(frame[at : at + 2]) for at in (34, 36))
    hides_ip = any(port in tunnels for port in ports) or any(byte >> 4 == 4 for byte in frame[:-19][42:130])
    return size < 20 or (len(frame) >= 42 and not hides_ip and not is_export(memoryview(frame)[42:], size))


def _mark(frame: np.ndarray, link: int) -> bytes | None:
    """What forwarding leaves as it is, and tells a packet from the next of its flow."""
    kind, at, _ = chosen_ip(frame, link, OUTERMOST)
    packet = frame[at : at + 64].tobytes()
    return packet[2:8] + packet[12:] if kind == k.IP4 else packet[:7] + packet[8:] if kind == k.IP6 else None


@parser
def _above(frame: np.ndarray, ip_at: int) -> tuple[int, int, int, bool]:
    """The kind and offset of what IP carries, where that ends, and whether an IPv4 header lies within it."""
    kind, at, offset, _ = ip.payload(frame, ip_at)
    holds_ip = False
    for inside in range(at, min(at + 96, len(frame))):
        holds_ip |= has_its_checksum(frame, inside)
    return (k.NO_TUNNEL if offset else kind), at, ip.end(frame, ip_at), holds_ip and not offset


def _offloaded() -> Doubt:
    return Doubt(
        "offloaded",
        "frames are larger than any wire carries, so the counts are of packets that the host has merged; "
        "capture after `ethtool -K INTERFACE gro off gso off tso off lro off`",
    )


def _seen_twice() -> Doubt:
    return Doubt(
        "seen_twice",
        "many packets appear twice, as `any` shows them on a bridge, bond or VLAN and again on its parent, or coming "
        "and going; capture on one interface",
    )


def _flow_exports() -> Doubt:
    return Doubt(
        "flow_exports",
        "these are sFlow, NetFlow or IPFIX exports; add --flows to read the traffic that they tell of",
    )


def _tunnelled() -> Doubt:
    return Doubt(
        "tunnelled",
        "most packets are in a tunnel, whose ends are taken for the sources; add --tunnels inner to look inside",
    )


def _cut(at: int, *, is_tunnel: bool) -> Doubt:
    """Ethernet, a tag and IPv6's addresses may still be to come."""
    enough = -(-(at + 58) // 32) * 32
    cure = f"capture with a snap length of {enough} or more (tcpdump -s {enough})"
    if is_tunnel:
        return Doubt(
            "cut_tunnel", f"packets in a tunnel are cut before their inner source, and are skipped; {cure}"
        )
    return Doubt("mostly_skipped", f"most packets are cut before their source; {cure}")


def _unopened(carrier: str, port: int | None) -> Doubt:
    cure = "capture where the packets are bare"
    if carrier.startswith("UDP"):
        cure = f"name its kind, as in --tunnels inner --tunnel-ports vxlan:{port}"
    return Doubt(
        "unopened_tunnel",
        f"{carrier} is a tunnel that cannot be opened, so its ends are taken for the sources; {cure}",
    )
