import json
import struct
import subprocess
import sys
from contextlib import closing
from ipaddress import ip_network

import numpy as np
import pytest
from mmdb_writer import MMDBWriter
from netaddr import IPSet

import netdensest
from benchmarks import exports
from netdensest.capture.batch import IPV4
from netdensest.capture.headers import Header
from netdensest.capture.streams import zstd
from netdensest.describe.filters import _shapes
from netdensest.describe.targets import dominant_prefixes, format_network
from netdensest.episodes.acceptance import Acceptances
from netdensest.storage.episode_store import EpisodeStore
from tests import aimed, needs
from tests.aimed import LENGTH, ONSET, PAYLOAD, UDP, frame, host, ntp, syn, timed
from tests.builders import SECOND, START


def carpet(rng):
    return ntp(rng, host("198.51.100.1", rng, 254))


def two_vectors(rng):
    return frame(
        host("100.64.0.0", rng, 400), "192.0.2.5", UDP, (123 if rng.random() < 0.6 else 1900, 80), size=482
    )


def fragments(rng, network="100.64.0.0", target="192.0.2.5"):
    ports = 53, int(rng.integers(1024, 65536))
    return frame(host(network, rng, 400), target, UDP, ports, size=1400, offset=185 * (rng.random() < 0.6))


def summarised(record):
    services = [
        (s["name"], s["source_port"], s["destination_port"], s["fragments"]) for s in record["services"]
    ]
    return [target["target"] for target in record["targets"]], services


def ends(*paths, **settings):
    return [record for record in netdensest.replay(*paths, **settings) if record["type"] == "episode_end"]


def counted_by_tcpdump(path, expression):
    done = subprocess.run(
        ["tcpdump", "--count", "-r", "-", expression],
        input=path.read_bytes(),
        capture_output=True,
        check=True,
    )
    return int(done.stdout.split()[0])


@pytest.fixture(scope="module")
def office():
    return aimed.office()


NTP = ("NTP reflection", 123, None, False)
SPLIT_DNS = [(None, None, None, True), ("DNS reflection", 53, None, False)]
ATTACKS = {
    "reflection": (ntp, "192.0.2.5", [NTP]),
    "carpet": (carpet, "198.51.100.0/24", [NTP]),
    "two-vectors": (
        two_vectors,
        "192.0.2.5",
        [("NTP reflection", 123, 80, False), ("SSDP reflection", 1900, 80, False)],
    ),
    "fragments": (fragments, "192.0.2.5", SPLIT_DNS),
    "ipv6-fragments": (lambda rng: fragments(rng, "2001:db8:bad::", "2001:db8::5"), "2001:db8::5", SPLIT_DNS),
    "spoofed": (syn, "192.0.2.5", [("SYN flood", None, 80, False)]),
    "at-the-usual-port": (lambda rng: syn(rng, port=443), "192.0.2.5", [("SYN flood", None, 443, False)]),
    "ipv6-spoofed": (
        lambda rng: syn(rng, "2001:db8:bad::", "2001:db8::5"),
        "2001:db8::5",
        [("SYN flood", None, 80, False)],
    ),
    "vlan": (lambda rng: ntp(rng, vlan=True), "192.0.2.5", [NTP]),
}


@pytest.mark.parametrize(("make", "target", "services"), ATTACKS.values(), ids=ATTACKS)
def test_an_attack_is_described_and_its_filter_holds(office, write, make, target, services):
    attack = timed(make, 150, ONSET, LENGTH)
    [end] = ends(write(aimed.pcap(office + attack)))
    assert summarised(end) == ([target], services)
    assert end["packets_per_second"] == pytest.approx(150, rel=0.1)
    assert end["packets_per_second"] <= end["peak_packets_per_second"] < 200
    assert end["bits_per_second"] == pytest.approx(150 * 8 * attack[0][2], rel=0.1)
    assert (end["usual_packets_per_second"], end["usual_bits_per_second"]) == pytest.approx(
        (600, 600 * 8 * 310), rel=0.05
    )

    needs.tools("tcpdump", "nft")
    assert counted_by_tcpdump(write(aimed.pcap(attack)), end["filter"]) >= 0.9 * len(attack)
    assert counted_by_tcpdump(write(aimed.pcap(office)), end["filter"]) <= 0.001 * len(office)
    needs.namespaces()
    rules = "".join(f"{matches} drop\n" for matches in end["filter_nftables"])
    subprocess.run(
        ["unshare", "--net", "nft", "-cf", write(f"table inet t {{\nchain c {{\n{rules}}}\n}}\n", "rules")],
        check=True,
    )


def test_ipv6_reflectors_with_the_same_interface_identifier_are_many_senders(write, cli):
    def reply(rng):
        reflector = f"2001:db8:{rng.integers(1, 400):x}::123"
        return frame(reflector, "2001:db8::5", UDP, (123, int(rng.integers(1024, 65536))), size=482)

    summary = cli("replay", write(aimed.pcap(timed(reply, 400, 0, 5)))).out
    assert "As a whole it looks like NTP reflection" in " ".join(summary.split())


def test_a_crowd_that_looks_like_the_usual_clients_has_no_filter(office, write):
    def client(rng):
        return frame(
            host("32.0.0.0", rng, 2**30) + 2**30 * int(rng.integers(3)),
            "192.0.2.5",
            UDP,
            (int(rng.integers(1024, 65536)), 53),
        )

    [end] = ends(write(aimed.pcap(office + timed(client, 150, ONSET, LENGTH))))
    assert summarised(end) == (["192.0.2.5"], [("UDP flood", None, 53, False)])
    assert end["filter"] is None
    assert "looks like usual traffic" in end["filter_reason"]


def test_spoofed_floods_are_linked_by_their_vector_across_a_restart(write, tmp_path):
    floods = [timed(syn, 150, 30, 3), timed(ntp, 150, 50, 3), timed(syn, 150, 80, 3)]
    packets = aimed.office(95, 300) + [packet for flood in floods for packet in flood]
    halves = [[p for p in packets if (p[0] < START + 68 * SECOND) == is_first] for is_first in (True, False)]
    found = [end for half in halves for end in ends(write(aimed.pcap(half)), state_dir=tmp_path / "state")]
    assert [(end["same_vector_as"], end["resembles"]) for end in found] == [
        (None, None),
        (None, None),
        (1, None),
    ]


def test_a_tunnels_inner_packets_are_described(office, write):
    outer, _ = frame("192.0.2.200", "192.0.2.201", UDP, (9, 4789))
    outer = outer.removesuffix(PAYLOAD) + b"\x08" + bytes(7)
    packets = [
        (time, outer + data, size + 50) for time, data, size in office + timed(ntp, 150, ONSET, LENGTH)
    ]
    [end] = ends(write(aimed.pcap(packets)), tunnels="inner")
    assert (summarised(end), end["filter"]) == ((["192.0.2.5"], [NTP]), None)
    assert "tunnel" in end["filter_reason"]


def as_sflow(data, size):
    record = bytearray(exports.raw_header(data, 1))
    struct.pack_into("!I", record, 12, size)
    return exports.sflow([exports.flow_sample(100, bytes(record))])


def as_decoded_sflow(data, size):
    body = struct.pack("!II8s4I", size, data[23], data[26:34], *struct.unpack("!HH", data[34:38]), 0, 0)
    return exports.sflow([exports.flow_sample(100, struct.pack("!II", 3, len(body)) + body)])


def as_v5(data, size):
    record = struct.pack("!8s8xII8x4sxBB9x", data[26:34], 2, 2 * size, data[34:38], 0, data[23])
    return struct.pack("!HH18xH", 5, 1, 50) + record


def as_ipfix(data, size):
    width, at = (16, 22) if data[12] == 0x86 else (4, 26)
    fields = [
        (27 if width == 16 else 8, width),
        (28 if width == 16 else 12, width),
        (7, 2),
        (11, 2),
        (4, 1),
        (2, 4),
        (1, 4),
        (34, 1),
    ]
    record = data[at : at + 2 * width + 4] + struct.pack(
        "!BIIB", data[20 if width == 16 else 23], 1, size, 100
    )
    return exports.message(
        10, exports.template_set(10, 256 + width, fields), exports.flow_set(256 + width, record)
    )


@pytest.mark.parametrize("export", [as_sflow, as_decoded_sflow, as_v5, as_ipfix])
def test_flows_are_described_at_their_sampling_rate(office, write, cli, tmp_path, export):
    packets = sorted(office[::2] + timed(ntp, 150, ONSET, LENGTH))
    datagrams = [
        (t, export(data, size))
        for t, data, size in packets
        if data[12] == 8 or export in (as_sflow, as_ipfix)
    ]
    [end] = ends(write(exports.capture(datagrams)), flows=True, window="171ms", state_dir=tmp_path / "state")
    assert summarised(end) == (["192.0.2.5"], [NTP])
    assert (end["packets_per_second"], end["bits_per_second"]) == pytest.approx(
        (15_000, 15_000 * 482 * 8), rel=0.1
    )
    assert end["filter"] == "dst host 192.0.2.5 and udp and src port 123"
    if export is not as_sflow:
        assert (
            "flow records" in cli("episodes", "packets", 1, "--state-dir", tmp_path / "state", status=1).err
        )


@pytest.fixture
def asn_database(tmp_path):
    writer = MMDBWriter(ip_version=6, ipv4_compatible=True, database_type="GeoLite2-ASN")
    for prefix, number, name in (
        ("100.64.0.0/24", 64500, "[red]<b>\x1b[2J"),
        ("100.64.1.0/24", 64501, "Other"),
    ):
        writer.insert_network(
            IPSet([prefix]), {"autonomous_system_number": number, "autonomous_system_organization": name}
        )
    writer.to_db_file(str(tmp_path / "asn.mmdb"))
    return tmp_path / "asn.mmdb"


def test_the_commands_give_the_sentence_the_filter_and_the_packets(
    office, write, cli, tmp_path, asn_database
):
    state = ["--state-dir", tmp_path / "state"]
    capture = write(aimed.pcap(office + timed(ntp, 150, ONSET, LENGTH)))
    summary = cli(
        "replay", capture, *state, "--asn-database", asn_database, "--never-block", "100.64.0.7"
    ).out
    shown = cli("episodes", "show", 1, *state).out
    for text in (summary, shown):
        assert "NTP reflection (UDP from 123) at 192.0.2.5: 1" in text
        assert "AS64500 [red]<b>\\x1b[2J" in " ".join(text.split())
    assert "Top targets: 192.0.2.5 (9" in summary
    networks = json.loads(cli("episodes", "show", 1, "--format", "json", *state).out)["networks"]
    assert {n["asn"]: n["share"] for n in networks} == pytest.approx({64500: 0.64, 64501: 0.36}, abs=0.07)

    needs.tools("tshark", "tcpdump", "nft")
    command = [sys.executable, "-m", "netdensest", "episodes", "packets", "1", *state]
    packets = write(subprocess.run(command, capture_output=True, check=True).stdout, "evidence.pcap")
    assert PAYLOAD not in packets.read_bytes()
    fields = subprocess.check_output(
        ["tshark", "-r", packets, "-Tfields", "-eudp.srcport", "-eframe.len"], text=True
    )
    assert fields.splitlines().count("123\t482") >= 490
    expression = cli("episodes", "filter", 1, *state).out.strip()
    assert expression.endswith("and not src host 100.64.0.7")
    assert counted_by_tcpdump(packets, expression) >= 480
    needs.namespaces()
    rules = write(cli("episodes", "filter", 1, "--syntax", "nftables", *state).out, "rules")
    subprocess.run(["unshare", "--net", "nft", "-cf", rules], check=True)


def test_packets_are_not_kept_unless_wanted_and_go_with_their_episode(office, write, cli, tmp_path):
    capture = write(aimed.pcap(office + timed(ntp, 150, ONSET, LENGTH)))
    ends(capture, state_dir=tmp_path / "without", evidence=False)
    assert (
        "evidence was false"
        in cli("episodes", "packets", 1, "--state-dir", tmp_path / "without", status=1).err
    )
    ends(capture, state_dir=tmp_path / "state")
    with closing(EpisodeStore.open(tmp_path / "state", create=False)) as store:
        stored = zstd.compress(store.evidence(1))[100:200]
        assert stored in store.path.read_bytes()
        store.expire(START + 60 * SECOND, [])
        store.flush()
        assert stored not in store.path.read_bytes()


def test_a_bad_asn_database_is_refused(write, asn_database):
    whole = asn_database.read_bytes()
    for path in (
        asn_database.with_name("absent"),
        write(b"", "empty"),
        write(whole[:-60], "cut"),
        write(whole[-300:], "end"),
    ):
        with pytest.raises(netdensest.InputError, match="asn_database"):
            netdensest.replay(needs.ROOT / "sample_pcaps" / "calm.pcap.xz", asn_database=path)


@pytest.mark.parametrize(
    "networks",
    [
        ["192.0.2.0/24"],
        ["10.0.0.0/20"],
        ["10.0.0.0/24", "10.9.0.0/24"],
        ["192.0.2.0/24", "192.0.2.5"],
        [f"10.0.0.{i}" for i in range(5)],
        [f"10.{i}.0.1" for i in range(8)],
    ],
)
def test_targets_are_the_prefixes_that_were_hit(networks):
    rng = np.random.default_rng(0)
    low = np.concatenate(
        [int(n[0]) + rng.integers(n.num_addresses, size=200) for n in map(ip_network, networks)]
    )
    sample = np.ones(len(low) + 4, Header)
    sample["to_high"], sample["to_low"] = IPV4, np.append(low, rng.integers(2**32, size=4))
    found = dominant_prefixes(sample, "target", 0.03)
    assert sorted(format_network(network) for network, _ in found) == networks


@pytest.mark.parametrize(
    ("name", "sentence", "rate"),
    [
        ("bacnet-reflection", "like BACnet reflection (UDP from 47808 to 30120) and", "from 6,276 sources"),
        (
            "dns-reflection",
            "like DNS reflection (UDP from 53 to 22) and UDP fragments at 192.0.2.10",
            "148 packets/s",
        ),
        ("isakmp-reflection", "like ISAKMP reflection (UDP from 4500) at 192.0.2.10", "from 2,767 sources"),
        ("spoofed-syn-flood", "like SYN flood (TCP to 25565) at 192.0.2.10", "from 37,623 sources"),
    ],
)
def test_real_attacks_come_out_as_what_they_are(captures, cli, name, sentence, rate):
    summary = " ".join(cli("replay", captures / "attack-headers" / f"{name}.pcap.xz").out.split())
    assert sentence in summary
    assert rate in summary


def test_ipv6_hosts_that_end_alike_are_told_apart():
    sample = np.zeros(41, Header)
    sample["high"], sample["low"] = 0x20010DB8_00000000 + np.arange(41), 1
    sample["to_high"], sample["to_low"] = 0x20010DB8_FFFF0000 + (np.arange(41) == 20), 1
    sample["protocol"], sample["source_port"], sample["packets"], sample["samples"] = UDP, 123, 10, 10
    assert not next(_shapes(6, sample, 0.9)).sources
    (acceptances := Acceptances()).remember(1, [], sample, 100)
    acceptances.accept(1, until=1)
    assert acceptances.covering(sample, 100, now=0) == 1
