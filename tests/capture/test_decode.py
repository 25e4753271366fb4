"""Tests of the frame decoder, mostly on frames that scapy builds."""

import logging

import numpy as np
import pytest
from scapy.contrib.erspan import ERSPAN_II, ERSPAN_III
from scapy.contrib.geneve import GENEVE
from scapy.contrib.gtp import GTP_U_Header, GTPPDUSessionContainer
from scapy.contrib.mpls import MPLS
from scapy.layers.dot11 import Dot11, Dot11QoS, PrismHeader, RadioTap
from scapy.layers.inet import ICMP, IP, UDP
from scapy.layers.inet6 import IPv6, IPv6ExtHdrDestOpt, IPv6ExtHdrFragment
from scapy.layers.l2 import GRE, LLC, SNAP, CookedLinux, CookedLinuxV2, Dot1AD, Dot1Q, Dot3, Ether, Loopback
from scapy.layers.ppp import PPP, PPPoE
from scapy.layers.vxlan import VXLAN

from tests.builders import ethernet
from tests.capture.frames import decode_frames

MACS = {"src": "02:00:00:00:00:01", "dst": "02:00:00:00:00:02"}
E, OUTER = Ether(**MACS), IP(src="192.0.2.7", dst="192.0.2.8")
V4, V6 = IP(src="10.1.2.3", dst="10.0.0.1") / UDP(), IPv6(src="2001:db8::5", dst="2001:db8::6") / UDP()
OUTER6 = IPv6(src="2001:db8::1", dst="2001:db8::2")
CASES = [
    (1, E / V4),
    (1, E / Dot1AD() / Dot1Q() / V6),
    (1, E / MPLS(s=0) / MPLS() / V4),
    (1, E / PPPoE() / PPP() / V6),
    (1, Dot3(**MACS) / LLC() / SNAP() / V4),
    (0, Loopback(type=2) / V4),
    (101, V6),
    (113, CookedLinux() / V4),
    (276, CookedLinuxV2() / V6),
    (127, RadioTap() / Dot11(type=2, subtype=8) / Dot11QoS() / LLC() / SNAP() / V4),
    (1, E / OUTER / V4),
    (1, E / OUTER / GRE(key_present=1, chksum_present=1) / V6),
    (1, E / OUTER / GRE(seqnum_present=1) / ERSPAN_II() / E / V4),
    (1, E / OUTER / GRE(proto=0x22EB) / ERSPAN_III() / E / V4),
    (1, E / OUTER / UDP(dport=4789) / VXLAN(flags=8) / E / OUTER / GRE() / V4),
    (1, E / OUTER / UDP(dport=6081) / GENEVE() / E / V6),
    (1, E / OUTER / UDP(dport=2152) / GTP_U_Header(E=1, next_ex=0x85) / GTPPDUSessionContainer() / V4),
    (1, E / OUTER6 / IPv6ExtHdrDestOpt() / IPv6ExtHdrFragment() / V4),
]


@pytest.mark.parametrize(("link", "packet"), CASES)
def test_sources_are_those_that_scapy_wrote(link, packet):
    sources = [layer.src for layer in packet.iterpayloads() if isinstance(layer, IP | IPv6)]
    assert decode_frames([bytes(packet)], link) == ([sources[0]], {})
    assert decode_frames([bytes(packet)], link, inner=True) == ([sources[-1]], {})


@pytest.mark.parametrize(
    "packet", [E / OUTER / ICMP(type=3) / V4, E / IP(src="192.0.2.7", dst="192.0.2.8", frag=9) / V4]
)
def test_quoted_headers_and_later_fragments_are_no_tunnels(packet):
    assert decode_frames([bytes(packet)], inner=True)[0] == ["192.0.2.7"]


def test_a_cut_packet_is_read_if_its_source_is_there():
    v4, v6 = ethernet("10.0.0.1"), ethernet("2001:db8::1")
    frames = [v4[:34], v4[:30], v4[:29], v6[:38], v6[:34], v4[:5], b""]
    assert decode_frames(frames) == (["10.0.0.1", "10.0.0.1", "2001:db8::1"], {"truncated": 4})


def test_an_unknown_link_type_is_counted_and_named(caplog):
    with caplog.at_level(logging.WARNING):
        assert decode_frames([b"x" * 40] * 3, link=4242) == ([], {"unknown_link_type": 3})
    assert "link type 4242" in caplog.text


def test_scapy_reads_other_link_types():
    wifi = PrismHeader() / Dot11(type=2) / LLC() / SNAP() / OUTER / V4
    assert decode_frames([bytes(wifi), b"junk"], link=119) == (["192.0.2.7"], {"not_ip": 1})
    assert decode_frames([bytes(wifi)], link=119, inner=True)[0] == ["10.1.2.3"]


@pytest.mark.parametrize("link", [0, 1, 9, 50, 51, 101, 104, 105, 108, 113, 127, 239, 276])
def test_damaged_frames_are_used_or_counted(link):
    rng, frames = np.random.default_rng(link), []
    for whole in [bytes(packet) for _, packet in CASES] + [bytes([2, 0, 0, 0, 8, 0, 1, 0] + [0] * 40)]:
        frames += [whole[:size] for size in range(len(whole))]
        for _ in range(300):
            mutant = np.frombuffer(whole, np.uint8).copy()
            mutant[rng.integers(len(whole), size=3)] = rng.choice([0, 1, 4, 8, 0x45, 0x60, 0x85, 255], 3)
            frames.append(mutant[: rng.integers(len(whole) + 20)].tobytes())
    sources, skipped = decode_frames(frames, link, inner=True)  # a read outside a frame would raise
    assert len(sources) + sum(skipped.values()) == len(frames)
