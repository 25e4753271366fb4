"""Tests of the header sample: what a row holds, and which packets are picked."""

import io
from ipaddress import ip_address

import numpy as np
import pytest
from scapy.layers.inet import IP, TCP, UDP
from scapy.layers.inet6 import IPv6, IPv6ExtHdrDestOpt, IPv6ExtHdrFragment
from scapy.layers.l2 import Dot1Q, Ether
from scapy.layers.vxlan import VXLAN

from netdensest.capture import headers
from netdensest.capture.batch import Batch, address
from netdensest.capture.decode import FrameDecoder
from netdensest.capture.layers.walk import NO_TUNNEL_PORTS, tunnel_ports
from netdensest.capture.reader import Reader
from netdensest.capture.sampler import ROWS_PER_WINDOW, Sampler
from netdensest.settings import Settings
from netdensest.settings.addresses import Prefix
from netdensest.windows.intake import Intake
from tests import aimed
from tests.builders import START, WIDTH, batch, block, interface, pcap, section

E = Ether(src="02:00:00:00:00:01", dst="02:00:00:00:00:02")
V4 = IP(src="10.0.0.1", dst="192.0.2.7")
V6 = IPv6(src="2001:db8::1", dst="2001:db8::7")
NTP = UDP(sport=123, dport=4000) / b"secret"
SYN = TCP(sport=5, dport=80, flags="SEC", options=[("MSS", 9)]) / b"secret"
FIELDS = ["protocol", "source_port", "destination_port", "flags", "fragment", "wrapping"]


def rows_of(capture, inner=False, buffer=1 << 20):
    sampled = FrameDecoder(tunnel_ports() if inner else NO_TUNNEL_PORTS, Sampler(WIDTH))
    return Batch.join(list(Reader(io.BytesIO(capture), "test", buffer=buffer).batches(sampled))).headers


@pytest.mark.parametrize(
    ("packet", "expected"),
    [
        (E / V4 / NTP, (17, 123, 4000, -1, 0, 0)),
        (E / Dot1Q() / Dot1Q() / V4 / SYN, (6, 5, 80, 2, 0, 2)),
        (E / IP(src="10.0.0.1", dst="192.0.2.7", flags="MF") / NTP, (17, 123, 4000, -1, 1, 0)),
        (E / IP(src="10.0.0.1", dst="192.0.2.7", frag=9, proto=17) / b"secret", (17, -1, -1, -1, 2, 0)),
        (E / V6 / IPv6ExtHdrDestOpt() / SYN, (6, 5, 80, 2, 0, 0)),
        (E / V6 / IPv6ExtHdrFragment(m=1) / NTP, (17, 123, 4000, -1, 1, 0)),
        (E / V6 / IPv6ExtHdrFragment(offset=9, nh=17) / b"secret", (17, -1, -1, -1, 2, 0)),
        (
            E / IP(src="1.1.1.1", dst="1.1.1.2") / UDP() / VXLAN(flags=8) / E / V4 / NTP,
            (17, 123, 4000, -1, 0, 3),
        ),
    ],
)
def test_a_row_holds_the_headers_and_no_payload_however_the_frame_is_cut(packet, expected):
    whole = bytes(packet)
    [row] = rows_of(pcap([(START, whole)]), inner=True)
    assert row[FIELDS].item() == expected
    assert address(row["to_high"], row["to_low"]) in map(ip_address, ("192.0.2.7", "2001:db8::7"))
    assert bytes(row["frame"][: row["stored"]]) == whole.removesuffix(b"secret")
    cut = rows_of(pcap((START, whole[:size]) for size in range(len(whole))), inner=True)
    cut = cut[cut["low"] == row["low"]]
    assert set(cut["source_port"]) <= {-1, row["source_port"]}
    assert set(cut["to_low"]) == {0, row["to_low"]}


def test_size_is_the_length_on_the_wire():
    data, size = aimed.frame("10.0.0.1", "192.0.2.7", size=1400)
    enhanced = block(6, np.array([0, 0, 1, len(data), size], "<u4").tobytes() + data)
    for capture in (aimed.pcap([(START, data, size)]), section() + interface() + enhanced):
        assert rows_of(capture)["size"].tolist() == [1400]


def test_picking_agrees_with_its_definition():
    def mix64(x):
        x = (x ^ x >> 30) * 0xBF58476D1CE4E5B9 % 2**64
        x = (x ^ x >> 27) * 0x94D049BB133111EB % 2**64
        return x ^ x >> 31

    rng = np.random.default_rng(0)
    times = (START + np.sort(rng.integers(1500, size=4000)) * 1000).tolist()
    for weights in (None, rng.zipf(1.8, 4000).tolist()):
        entries, each = batch(times, weights=weights), weights or [1] * 4000
        Sampler(WIDTH).pick(entries)
        draws = [
            mix64((t + (i - times.index(t) + 1) * 0x9E3779B97F4A7C15) % 2**64) / 2**64
            for i, t in enumerate(times)
        ]
        threshold = np.inf
        for _ in range(headers.THRESHOLD_PASSES):
            small = [w for w in each if w <= threshold]
            threshold = sum(small) / (ROWS_PER_WINDOW - len(each) + len(small))
        naive = [
            (t, max(w, threshold))
            for t, w, draw in zip(times, each, draws, strict=True)
            if w / draw > threshold
        ]
        assert (
            headers.thin_sample(entries.headers, sum(each), ROWS_PER_WINDOW)[["time", "packets"]].tolist()
            == naive
        )


def windows(capture, buffer=1 << 22, **settings):
    intake = Intake(Settings(**settings), headers=True)
    return list(intake.windows(Reader(io.BytesIO(capture), "test", buffer=buffer).batches(intake.decode)))


def test_a_windows_sample_is_bounded_unbiased_and_the_same_wherever_the_input_is_cut():
    packets = aimed.timed(aimed.ntp, 4000, 0, 1) + aimed.timed(aimed.syn, 16_000, 0, 1)
    capture = aimed.pcap((time - time % 10**7, *rest) for time, *rest in packets)  # a coarse clock
    whole = windows(capture)
    assert [w.headers.tobytes() for w in windows(capture, 5000)] == [w.headers.tobytes() for w in whole]
    assert max(len(window.headers) for window in whole) < 1.2 * ROWS_PER_WINDOW
    sample = headers.join_samples(window.headers for window in whole)
    assert sample["packets"] @ (sample["source_port"] == 123) == pytest.approx(4000, rel=0.1)
    assert sum(window.bytes for window in whole) == 4000 * 482 + 16_000 * 90

    kept = headers.join_samples(
        w.headers for w in windows(capture, keep=(Prefix("100.64.0.0/16"),), evidence=False)
    )
    assert len(kept) > 2500
    assert set(kept["source_port"]) == {123}
    assert not kept["frame"].any()
