"""A capture of an attack alone has no baseline, and is named by its look. The traffic is synthetic."""

import numpy as np
import pytest

from benchmarks.packets import OWN, answers, outsiders, stream, visitors, with_answers, write_capture
from netdensest.capture.headers import ICMP, TCP, UDP
from netdensest.capture.protocols import ACK, RST, SYN

START, VICTIM = 1_700_000_000, OWN + 5


def burst(rng, count, sources, **fields):
    return stream(
        rng, START, 0.5, 2 * count, **{"source": outsiders(rng, sources), "target": VICTIM} | fields
    )


def syn_ack_reflection(rng):
    reflected = burst(rng, 6000, 5000, protocol=TCP, source_port=[80, 80, 443], flags=[SYN | ACK] * 6 + [RST])
    return [reflected, burst(rng, 300, 50, protocol=ICMP)]


def snmp_reflection(rng):
    return [
        burst(rng, 4000, 4000, protocol=UDP, source_port=161, size=[90, 140, 300]),
        burst(rng, 300, 300, protocol=ICMP),
    ]


def syn_flood_with_resets(rng, sources=3000):
    syns = burst(rng, 3000, sources, protocol=TCP, destination_port=80, flags=SYN)
    resets = syns[::2].copy()
    resets["flags"] = RST
    return [syns, answers(syns, flags=RST | ACK), resets]


def summary(cli, tmp_path, parts):
    return " ".join(cli("replay", write_capture(tmp_path / "short.pcap", *parts)).out.split())


def test_one_packet_and_one_source_are_counted_in_the_singular(cli, tmp_path):
    packet = burst(np.random.default_rng(0), 10, 1, protocol=ICMP)[:1]
    assert "An average window has 1 packet from 1 source." in summary(cli, tmp_path, [packet])


@pytest.mark.parametrize(
    ("scene", "name", "term"),
    [
        (syn_ack_reflection, "SYN-ACK reflection", "== 0x12"),
        (snmp_reflection, "SNMP reflection", "src port 161"),
        (syn_flood_with_resets, "SYN flood (TCP to 80) at 198.18.0.5", "== 0x02"),
        (lambda rng: syn_flood_with_resets(rng, 1), "SYN flood", "== 0x02"),
    ],
)
def test_an_attack_is_named_and_gets_a_narrow_filter(cli, tmp_path, scene, name, term):
    text = summary(cli, tmp_path, scene(np.random.default_rng(0)))
    assert f"As a whole it looks like {name}" in text
    assert term in text.partition("looks like an attack from start to end")[2]


@pytest.mark.parametrize(
    "scene",
    [
        lambda rng: with_answers(visitors(rng, START, 0.5, 4000, VICTIM)),
        lambda rng: burst(
            rng, 3000, 1, source=(10 << 24) + np.arange(3000), protocol=UDP, source_port=161, size=120
        ),
        lambda rng: burst(rng, 3000, 3000, protocol=UDP, source_port=123, destination_port=123, size=90),
        lambda rng: burst(rng, 3000, 1, protocol=TCP, destination_port=np.arange(1, 3000), flags=SYN),
        lambda rng: stream(
            rng, START, 20, 3, source=outsiders(rng, 60), target=VICTIM, protocol=TCP, flags=SYN
        ),
    ],
    ids=["visitors", "polled agents", "clients of NTP", "a port scan", "slow scanners"],
)
def test_ordinary_traffic_of_a_like_shape_is_no_attack(cli, tmp_path, scene):
    assert "looks like" not in summary(cli, tmp_path, [scene(np.random.default_rng(0))])
