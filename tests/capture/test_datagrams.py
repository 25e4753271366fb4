"""Receiving datagrams, and finding the runs of sFlow among them."""

import select
import socket
import struct
from contextlib import ExitStack, closing

import numpy as np
import pytest

from benchmarks.exports import flow_sample, ipv4_header, raw_header, sflow
from netdensest.capture.batch import address
from netdensest.capture.decode import FrameDecoder
from netdensest.capture.flows import decoder
from netdensest.capture.flows.datagrams import Datagrams
from netdensest.capture.flows.decoder import FlowDecoder
from netdensest.capture.live import datagram_buffer, udp
from netdensest.capture.live.datagram_buffer import MAX_OVERRUN_BYTES, DatagramBuffer
from netdensest.settings import Settings
from netdensest.settings.addresses import Endpoints
from tests import needs
from tests.builders import SECOND, START, ethernet
from tests.capture.flows import make_decoder
from tests.running import eventually


@pytest.mark.parametrize("one_by_one", [False, True])
@pytest.mark.parametrize("listener", ["127.0.0.1", "::ffff:127.0.0.1", "::1"])
def test_the_buffer_holds_what_was_sent_and_by_whom(listener, one_by_one, monkeypatch):
    if ":" in listener:
        needs.ipv6()
    if one_by_one:
        monkeypatch.setattr(datagram_buffer, "_recvmmsg", None)
    rng, buffer, host = (
        np.random.default_rng(0),
        DatagramBuffer(2 * MAX_OVERRUN_BYTES, 200),
        listener.split("f:")[-1],
    )
    with ExitStack() as stack:
        receiver, sender = (
            stack.enter_context(
                socket.socket(socket.AF_INET6 if ":" in each else socket.AF_INET, socket.SOCK_DGRAM)
            )
            for each in (listener, host)
        )
        receiver.bind((listener, 0))
        receiver.setblocking(False)
        sent = [rng.bytes(size) for size in (0, 1, 65_000, *rng.integers(100, size=97))]
        for message in sent:
            sender.sendto(message, (host, receiver.getsockname()[1]))
        buffer.receive(receiver, 0, 140, 1 << 20, 70)
        assert buffer.count == 70
        for _ in range(2):  # the second finds nothing
            buffer.receive(receiver, 140, 200, 1 << 20, 100)
        found = buffer.take()
        assert [
            buffer.data[at : at + size].tobytes() for at, size in zip(found.start, found.length, strict=True)
        ] == sent
        assert found.time.tolist() == list(range(1, 200, 2))
        senders = {
            (str(address(high, low)), port) for high, low, port in zip(*found[-2:], found.port, strict=True)
        }
        assert senders == {(host, sender.getsockname()[1])}


@pytest.mark.parametrize("seed", range(3))
def test_runs_of_sflow_are_counted_like_single_datagrams(seed, monkeypatch):
    rng, messages, sequences = np.random.default_rng(seed), [], {}
    datagrams = Datagrams.allocate(600)
    pauses = rng.choice([0, 0.01, 2], 600, p=[0.5, 0.48, 0.02]) * SECOND
    datagrams.time[:] = START + np.cumsum(pauses).astype(int)
    datagrams.high[:], datagrams.low[:] = 1, rng.integers(3, size=600)
    for sender in datagrams.low.tolist():
        agent = int(sender == 2 and rng.random() < 0.2)  # this sender is a relay
        step = rng.choice([1, 0, 5, -3], p=[0.91, 0.03, 0.03, 0.03])
        sequence = sequences[sender, agent] = sequences.get((sender, agent), 5000) + step
        agent_address = (2, 1, 2, 3, 4) if sender == 1 else (1, 10 * sender + agent + 1)
        words = 5, *agent_address, 0, sequence, 0, 0, 0, 0, 0
        messages.append(struct.pack(f"!{len(words)}I", *words) if rng.random() < 0.97 else rng.bytes(50))
    datagrams.length[:] = list(map(len, messages))
    datagrams.start[:] = np.cumsum(datagrams.length) - datagrams.length
    data = np.frombuffer(bytearray().join(messages), np.uint8)

    def outcome():
        under_test = make_decoder()
        skipped = [
            under_test.decode(data, datagrams.take(slice(at, at + 200))).skipped for at in (0, 200, 400)
        ]
        return skipped, under_test.problems, under_test.datagrams, repr(under_test.exporters.known)

    assert 50 < len(set(decoder.run_leaders(data, datagrams).tolist())) < 300
    in_runs = outcome()
    monkeypatch.setattr(decoder, "run_leaders", lambda _, each: np.arange(len(each.time)))
    assert in_runs == outcome()


def test_an_early_burst_of_netflow_does_not_shorten_the_time_of_a_long_run_of_sflow():
    steady = [sflow([flow_sample(1, raw_header(ethernet("10.0.0.1"), 1))], n) for n in range(600)]
    messages = [steady[0], *[struct.pack("!HH20x", 5, 30) + bytes(30 * 48)] * 30, *steady[1:]]
    datagrams, under_test = Datagrams.allocate(len(messages)), make_decoder()
    datagrams.time[:] = START + np.maximum(np.arange(len(messages)) - 30, 0) * SECOND // 10
    datagrams.high[:], datagrams.low[:] = 1, [message[1] for message in messages]
    datagrams.length[:] = list(map(len, messages))
    datagrams.start[:] = np.cumsum(datagrams.length) - datagrams.length
    assert len(under_test.decode(np.frombuffer(bytearray().join(messages), np.uint8), datagrams)) == 600
    assert under_test.is_coarse


def test_a_small_socket_buffer_loses_nothing_while_nobody_polls(monkeypatch):
    monkeypatch.setattr(udp, "SOCKET_BUFFER_BYTES", 100_000)
    decoder = FlowDecoder(Settings(), FrameDecoder())
    source = udp.UdpInput(Endpoints("127.0.0.1:0").each, decoder, Settings().window, Settings().grace)
    source.open()
    [listener], datagram = source._sockets, sflow([flow_sample(1, raw_header(ipv4_header(1)))] * 15)
    with closing(source), socket.socket(type=socket.SOCK_DGRAM) as sender:
        for _ in range(30):  # each burst fits the socket, and all together fill two buffers
            for _ in range(35):
                sender.sendto(datagram, listener.getsockname())
            eventually(lambda: not select.select([listener], [], [], 0)[0], 10)
        polls = [source.poll(0) for _ in range(4)]
    assert sum(each.batch.packets for each in polls) == 30 * 35 * 15
    assert polls[0].drained_at is None and polls[-1].drained_at
