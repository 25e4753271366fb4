"""Tests of the daemon's live capture, on a virtual link between two network namespaces."""

import fcntl
import os
import signal
import socket
import struct
import time

import pytest

from benchmarks.lab import connect, two_hosts
from tests import needs
from tests.builders import ethernet, ip
from tests.running import eventually

FRAME = ethernet("198.51.100.1", bytes(26))
TAGGED = FRAME[:12] + b"\x81\x00\x00\x07" + FRAME[12:]


@pytest.fixture
def hosts():
    """Two namespaces: the sender, with the interface out0, and the receiver, with in0."""
    needs.namespaces()
    with two_hosts() as hosts:
        yield hosts


@pytest.fixture
def watch(hosts, start):
    """A function that starts the daemon on the receiver."""

    def watch(*arguments, interface="in0"):
        return start("run", "--interface", interface, "--min-packets", 1, *arguments, host=hosts[1])

    return watch


def send(host, frames, interface="out0"):
    with host.call(lambda: socket.socket(socket.AF_PACKET, socket.SOCK_RAW)) as sock:
        host.call(lambda: sock.bind((interface, 0)))
        for frame in frames:
            sock.send(frame)


def total(records):
    return sum(record["packets"] for record in records)


@pytest.mark.parametrize("capture", ["auto", "scapy"])
def test_plain_and_tagged_packets_count_and_the_clock_closes_their_window(hosts, watch, capture):
    daemon = watch("--capture", capture).until_logged("reading interface")
    send(hosts[0], [FRAME, TAGGED, ethernet("2001:db8::1"), FRAME[:12] + b"\x08\x06" + bytes(28)] * 10)
    eventually(lambda: total(daemon.records()) == 30)
    daemon.until('skipped_packets_total{reason="not_ip"}', 10)
    time.sleep(1.5)  # the ring's open block grows old
    for _ in range(20):
        send(hosts[0], [FRAME])
    assert total(daemon.stop()) == 50
    assert "clock" not in daemon.log


def test_any_interface_goes_by_the_protocol_and_not_by_the_first_byte(hosts, watch):
    daemon = watch("--keep", "198.51.100.1", interface="any").until_logged("reading")
    send(hosts[0], [FRAME[:12] + b"\x88\x47\x61\xa8\x01\x40" + FRAME[14:]] * 5)
    assert total(daemon.stop()) == 5


@pytest.mark.parametrize(("interface", "capture"), [("lo", "auto"), ("any", "auto"), ("lo", "scapy")])
def test_loopback_packets_count_once(hosts, watch, interface, capture):
    daemon = watch(
        "--capture", capture, "--listen", "off", "--filter", "udp port 9", interface=interface
    ).until_logged("reading")
    with hosts[1].call(lambda: socket.socket(type=socket.SOCK_DGRAM)) as sock:
        for _ in range(25):
            sock.sendto(b"x", ("127.0.0.1", 9))
    assert total(daemon.stop()) == 25


def test_a_tun_device_has_no_link_header(hosts, watch):
    needs.require(os.path.exists("/dev/net/tun"), "tun devices")
    with hosts[1].call(lambda: open("/dev/net/tun", "r+b", 0)) as tun:
        fcntl.ioctl(tun, 0x400454CA, struct.pack("16sH22x", b"tun0", 0x1001))  # TUNSETIFF
        hosts[1].ip("link set tun0 up")
        daemon = watch("--filter", "not src 10.0.0.3", interface="tun0").until_logged("reading")
        for source in ("10.0.0.1", "10.0.0.3", "2001:db8::1"):
            tun.write(ip(source, bytes(8)))
        assert total(daemon.stop()) == 2


@pytest.mark.parametrize(("direction", "expected"), [("in", 3), ("out", 5), ("both", 8)])
def test_direction(hosts, watch, direction, expected):
    daemon = watch("--direction", direction).until_logged("reading")
    send(hosts[0], [FRAME] * 3)
    send(hosts[1], [FRAME] * 5, "in0")
    assert total(daemon.stop()) == expected


def test_sampled_packets_are_weighted(hosts, watch):
    daemon = watch("--sample-rate", 10).until_logged("reading")
    send(hosts[0], [FRAME] * 50_000)
    estimate = total(daemon.stop())
    assert estimate % 10 == 0
    assert 45_000 < estimate < 55_000


def test_after_a_burst_beyond_the_ring_seen_plus_dropped_equals_sent(hosts, watch):
    daemon = watch("--ring-size", "1MiB").until_logged("reading")
    for sent in (30_000, 60_000):
        daemon.process.send_signal(signal.SIGSTOP)
        send(hosts[0], [FRAME] * 30_000)
        daemon.process.send_signal(signal.SIGCONT)
        eventually(
            lambda sent=sent: (m := daemon.metrics())["packets_total"] + m["dropped_packets_total"] == sent,
            20,
        )
    assert daemon.metrics()["dropped_packets_total"] > 30_000


def test_the_interface_may_be_absent_go_down_and_be_made_anew(hosts, watch):
    sender, receiver = hosts
    sender.ip("link delete out0")
    daemon = watch().until_logged("does not exist")
    assert (daemon.get("/readyz"), daemon.get("/healthz"), daemon.metrics()["input_up"]) == (503, "ok\n", 0)
    steps = [
        lambda: connect(*hosts),
        lambda: (
            receiver.ip("link set in0 down"),
            daemon.until_logged("is down"),
            receiver.ip("link set in0 up"),
        ),
        lambda: (sender.ip("link delete out0"), daemon.until_logged("does not exist", 2), connect(*hosts)),
    ]
    for number, step in enumerate(steps, 1):
        step()
        daemon.until_logged("reading interface", number)
        send(sender, [FRAME] * 10)
        daemon.until("packets_total", 10 * number)
    assert (daemon.get("/readyz"), daemon.log.count("does not exist")) == ("ready\n", 2)


def test_a_mistyped_interface_gets_a_suggestion(watch):
    assert "did you mean in0?" in watch(interface="inn0").until_logged("does not exist").log


def test_a_bad_filter_and_a_missing_capability_are_explained(hosts, start, watch):
    assert watch("--filter", "tcp prot 1").until_logged("does not compile").process.wait() == 2
    needs.tools("setpriv")
    daemon = start(
        "run", "--interface", "in0", host=hosts[1], prefix=["setpriv", "--bounding-set", "-net_raw"]
    )
    assert daemon.until_logged("CAP_NET_RAW").process.wait() == 1
