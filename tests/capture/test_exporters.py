"""These tests cover sFlow agents that are relayed, overlap or change their rate, and runs without a baseline."""

import struct

import numpy as np
import pytest

import netdensest
from benchmarks.exports import capture, flow_sample, ipv4_header, raw_header
from netdensest.capture.flows.agents import Agents
from netdensest.capture.flows.exporters import FORGET_AFTER, MAX_EXPORTERS
from netdensest.capture.flows.samples import FlowFields
from netdensest.capture.headers import LATER_FRAGMENT, TCP, UDP, UNKNOWN, Header
from netdensest.capture.sampler import Sampler
from netdensest.detect.sampling_rate import SamplingRate
from netdensest.settings.units import SECOND
from tests import aimed
from tests.builders import START
from tests.capture.flows import decoded, make_decoder

AGENT = 0xC0000201  # 192.0.2.1


def datagram(agent, samples):
    return struct.pack("!7I", 5, 1, agent, 0, 0, 0, len(samples)) + b"".join(samples)


def samples_of(sources, rate=100):
    return [flow_sample(rate, raw_header(ipv4_header(int(source)))) for source in sources]


def test_an_expanded_sample_has_an_interface_of_32_bits():
    record = raw_header(ipv4_header(1))
    body = struct.pack("!11I", 0, 0, 7, 100, 0, 0, 0, 2**31 + 5, 0, 2, 1) + record
    sample = struct.pack("!II", 3, len(body)) + body
    decoder = make_decoder(split="interface")
    decoder._sflow._decoder.sampler = Sampler(10**9)
    assert decoded(decoder, datagram(AGENT, [sample])).headers["ingress"].tolist() == [2**31 + 5]


@pytest.mark.parametrize(("agents", "names"), [(1, {"192.0.2.99"}), (2, {"192.0.2.1", "192.0.2.2"})])
def test_agents_behind_a_relay_go_by_their_own_address_and_a_lone_one_by_its_sender(agents, names):
    decoder = make_decoder()
    decoded(decoder, *(datagram(AGENT + n, samples_of([1])) for n in range(agents)), exporter="192.0.2.99")
    assert {exporter.name for exporter in decoder.exporters.known.values()} == names


def test_a_record_with_both_ports_0_is_of_fragments_unless_it_has_tcp_flags():
    zeros, rows = np.zeros(3, np.int64), np.zeros(3, Header)
    fields = FlowFields(*[zeros] * len(FlowFields._fields))
    fields._replace(protocol=np.array([UDP, TCP, TCP]), flags=np.array([0, 0, 0x10])).fill_headers(
        rows, np.arange(3)
    )
    assert (rows["fragment"] == LATER_FRAGMENT).tolist() == [True, True, False]
    assert rows["source_port"].tolist() == [UNKNOWN, UNKNOWN, 0]


def test_a_full_table_of_senders_gives_up_only_one_that_has_long_been_silent():
    agents, relay, first, second = Agents(), (1, 0), (2, 1), (2, 2)
    for sender in range(MAX_EXPORTERS):
        agents.note((0, sender), first, START)
    for time, expected in ((START + SECOND, relay), (START + FORGET_AFTER + SECOND, second)):
        agents.note((0, 0), first, time)
        agents.note(relay, first, time)
        agents.note(relay, second, time)
        assert agents.name_and_alias(relay, second)[0] == expected
    assert agents.name_and_alias((0, 0), second)[0] == second
    assert len(agents.snapshot()) == MAX_EXPORTERS


@pytest.mark.parametrize(("offset", "reasons"), [(0, ["several_hops"]), (1000, [])])
def test_flows_that_two_agents_report_cause_a_warning(offset, reasons):
    sources = np.random.default_rng(0).integers(1, 20, 600)
    datagrams = [
        datagram(AGENT + n % 2, samples_of(part + offset * (n % 2)))
        for n, part in enumerate(np.split(sources, 60))
    ]
    assert [warning.reason for warning in decoded(make_decoder(), *datagrams).input_warnings] == reasons


def test_a_change_of_the_sampling_rate_is_no_episode(write):
    rng, timed = np.random.default_rng(0), []
    weights = np.arange(5.0, 4005) ** -0.8
    for time in np.arange(0, 130, 1 / 200):
        rate = 8000 if 40 < time < 100 else 1000
        if rng.random() < 1000 / rate:
            sources = 1 + np.searchsorted(weights.cumsum(), weights.sum() * rng.random(10))
            lives = (time / 200 + sources / 97).astype(int)
            timed.append(
                (START + int(time * SECOND), datagram(AGENT, samples_of(sources + 5000 * lives, rate)))
            )
    assert {record["type"] for record in netdensest.replay(write(capture(timed)), flows=True)} == {"window"}


def test_a_mix_of_sampling_rates_that_always_varies_is_no_change():
    rng, sampling = np.random.default_rng(0), SamplingRate()
    changes = [sampling.has_changed(rate) for rate in rng.uniform(100, 400, 500)]
    assert not any(changes[50:])
    assert sampling.has_changed(50_000)


@pytest.mark.parametrize("seconds", [3, 40])
def test_a_capture_of_only_an_attack_gets_a_filter_and_no_all_clear(cli, write, tmp_path, seconds):
    attack, state = write(aimed.pcap(aimed.timed(aimed.ntp, 300, 0, seconds))), tmp_path / "state"
    text = " ".join(cli("replay", attack, "--state-dir", state).out.split())
    assert "Normal" not in cli("status", "--state-dir", state, status=3).out
    assert "no baseline" in text
    assert "NTP reflection (UDP from 123) at 192.0.2.5" in text
    assert "dst host 192.0.2.5 and udp and src port 123" in text
    assert "Nothing unusual" not in text
