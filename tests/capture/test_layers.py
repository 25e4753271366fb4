"""Tests of the header walk on every encapsulation, against tshark and a naive walk."""

import subprocess
from collections import defaultdict

import numpy as np
import pytest

from netdensest.capture.layers import kinds
from netdensest.settings.addresses import TunnelPort
from tests import needs
from tests.builders import START, pcap
from tests.capture.frames import decode_frames
from tests.capture.wrappers import (
    BELOW_IP,
    LINKS,
    MACS,
    TUNNELS,
    framed,
    naive_sources,
    packet,
    random_stack,
    udp,
)

SOURCES, OUTER = ["198.51.100.7", "2001:db8::7"], "192.0.2.1"


@pytest.mark.parametrize("source", SOURCES)
def test_each_encapsulation_gives_its_source(source):
    ip = packet(source)
    for name, wrap in BELOW_IP.items():
        assert decode_frames([MACS + wrap(ip)]) == ([source], {}), name
    for name, wrap in LINKS.items():
        link, frame = wrap(ip)
        assert decode_frames([frame], link) == ([source], {}), name
    for name, wrap in TUNNELS.items():
        frame = framed(packet(OUTER, *wrap(ip, framed(ip))))
        assert (decode_frames([frame]), decode_frames([frame], inner=True)) == (
            ([OUTER], {}),
            ([source], {}),
        ), name


def test_tshark_reads_the_same_from_these_frames(write):
    """This shows that the builders follow the specifications.

    Those that tshark cannot reliably dissect are left out.
    """
    needs.tools("tshark")
    ip = packet(SOURCES[0])
    unknown = ("ttag", "pseudowire", "l2tp-3", "capwap-wifi", "macsec", "srv6", "fabricpath")
    frames = {name: MACS + wrap(ip) for name, wrap in BELOW_IP.items()}
    frames |= {name: framed(packet(OUTER, *wrap(ip, framed(ip)))) for name, wrap in TUNNELS.items()}
    frames = {
        name: frame
        for name, frame in frames.items()
        if not name.startswith((*unknown, "gtp", "pppoe", "l2tp"))
    }
    path = write(pcap((START, frame) for frame in frames.values()))
    lines = subprocess.check_output(
        ["tshark", "-r", path, "-Tfields", "-eip.src", "-Eoccurrence=l"], text=True
    )
    assert dict(zip(frames, lines.splitlines(), strict=True)) == dict.fromkeys(frames, SOURCES[0])


def test_what_is_not_ip_in_a_pseudowire_or_is_encrypted_gets_no_source():
    lldp = bytes.fromhex("8847 003e8140 62") + MACS[1:] + bytes.fromhex("88cc") + bytes(60)
    encrypted = bytes.fromhex("88e5 0c00 00000001") + framed(packet(OUTER))[12:]
    assert decode_frames([MACS + lldp, MACS + encrypted]) == ([], {"not_ip": 2})


def test_a_tunnel_may_be_on_another_port():
    frame = framed(packet(OUTER, *udp(8473, bytes.fromhex("08000000 00006400") + framed(packet(SOURCES[0])))))
    assert decode_frames([frame], inner=True)[0] == [OUTER]
    assert decode_frames([frame], inner=True, ports=[TunnelPort.parse("8473=VXLAN").parts])[0] == SOURCES[:1]
    assert tuple(kinds.TUNNELS) == TunnelPort.KINDS


@pytest.mark.parametrize("seed", range(needs.ROUNDS))
def test_random_stacks_agree_with_the_naive_walk_and_survive_cuts_and_mutations(seed):
    rng, by_link = np.random.default_rng(seed), defaultdict(list)
    for _ in range(600):
        link, frame, sources = random_stack(rng)
        assert list(naive_sources(link, frame)) == sources
        assert decode_frames([frame], link)[0] + decode_frames([frame], link, inner=True)[0] == [
            sources[0],
            sources[-1],
        ], frame.hex()
        cut = frame[: rng.integers(len(frame))]
        assert set(decode_frames([cut], link, inner=True)[0]) <= set(sources), cut.hex()  # none is invented
        for _ in range(40):
            mutant = np.frombuffer(frame, np.uint8).copy()
            mutant[rng.integers(len(frame), size=3)] = rng.choice([0, 1, 4, 8, 0x45, 0x60, 0x85, 255], 3)
            by_link[link].append(mutant[: rng.integers(2 * len(frame))].tobytes())
    for link, frames in by_link.items():
        found, skipped = decode_frames(frames, link, inner=True)  # a read outside a frame would raise
        assert len(found) + sum(skipped.values()) == len(frames)


def test_a_cut_tunnel_is_never_counted_for_its_outer_source():
    ip = packet(SOURCES[1])
    for name, wrap in TUNNELS.items():
        frame = framed(packet(OUTER, *wrap(ip, framed(ip))))
        cuts = [frame[:size] for size in range(38, len(frame) - len(ip) + 24)]
        assert decode_frames(cuts, inner=True) == ([], {"truncated": len(cuts)}), name
