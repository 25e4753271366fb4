"""Tests of `episodes filter`: its rules are handed to real BGP daemons and to nftables, in namespaces."""

import re
import shlex
import struct
import subprocess
from contextlib import closing
from ipaddress import ip_address, ip_network

import msgspec
import numpy as np
import pytest
from click.testing import CliRunner
from scapy.layers.inet import IP, UDP
from scapy.layers.inet6 import IPv6, IPv6ExtHdrFragment
from scapy.layers.l2 import Dot1Q, Ether

import netdensest
from benchmarks import mitigation, packets
from benchmarks.lab import bridged_hosts, raw_socket
from netdensest.cli import netdensest as command
from netdensest.describe.rule import Rule, tcpdump_expression
from netdensest.describe.services import Vector
from netdensest.describe.stored_rules import as_recorded, rules_of
from netdensest.errors import InputError, UsageError
from netdensest.records import Target
from netdensest.storage.episode_store import EpisodeStore, StoredSources
from netdensest.windows.counts import NO_SOURCES
from netdensest.windows.prefixes import Grouping
from tests import needs
from tests.bgp import routers
from tests.builders import episode_start
from tests.running import eventually

pytestmark = pytest.mark.slow

HOST, HOST6, SENDERS = ip_network("192.0.2.5"), ip_network("2001:db8::5"), ip_network("198.51.100.0/24")
NTP, SYN, FRAGMENTS = Vector(17, source_port=123), Vector(6, destination_port=443, flags=2), Vector(17, True)
NEW_FIELDS = "is_attack", "rules"
DISCARD, BLACKHOLE = [{"type": 128, "subtype": 6, "as": 0, "rate": 0}], [65535 << 16 | 666]


def record_with(rules, number=1, targets=None):
    return episode_start(
        episode=number,
        targets=[Target(str(each), 1) for each in targets or rules[0].targets],
        filter=tcpdump_expression(rules, 0),
        filter_nftables=[line for rule in rules for line in rule.nftables()],
        filter_collateral=0,
        is_attack=True,
        rules=[as_recorded(rule, 0) for rule in rules],
    )


@pytest.fixture
def printed(tmp_path):
    """A function that stores an episode with these rules, and returns what `episodes filter` prints for it."""

    def printed(rules, *flags, number=1, targets=None):
        nobody = StoredSources.of(NO_SOURCES, Grouping(32, 128))
        with closing(EpisodeStore.open(tmp_path / "state", create=True)) as store:
            store.save_episode(record_with(rules, number, targets), nobody, nobody)
        arguments = ["episodes", "filter", str(number), "--state-dir", str(tmp_path / "state"), *flags]
        return CliRunner().invoke(command, arguments, catch_exceptions=False).stdout

    return printed


@pytest.mark.parametrize("seed", range(3))
def test_the_rules_are_read_from_a_record_and_from_the_text_of_an_earlier_release(seed):
    rng = np.random.default_rng(seed)

    def some(choices):
        return [each for each in choices if rng.random() < 0.5]

    for _ in range(100):
        networks = {4: [HOST, SENDERS], 6: [HOST6, ip_network("2001:db8:1::/48")]}
        spared = {4: [ip_network("10.0.0.0/8")], 6: [ip_network("fc00::/7")]}
        vectors = [
            NTP,
            SYN,
            FRAGMENTS,
            Vector(47),
            Vector(47, True),
            Vector(6, flags=0),
            Vector(132, False, 1, 2),
        ]
        lengths = [None, (60, 60), (100, 200)][rng.integers(3)]
        rules = [
            Rule(v, some(networks[v]), some(vectors), some(networks[v]), lengths, some(spared[v]))
            for v in (4, 6)
        ]
        assert rules_of(record_with(rules)) == rules
        record = record_with([rule for rule in rules if not rule.spared_targets] or [Rule(4, [HOST], [])])
        earlier = {
            name: value for name, value in msgspec.to_builtins(record).items() if name not in NEW_FIELDS
        }
        assert msgspec.convert(earlier, type(record)).rules == record.rules


@pytest.mark.parametrize(("syntax", "program"), [("gobgp", "gobgp"), ("exabgp", "exabgp"), ("bird", "birdc")])
def test_a_peer_gets_the_rules_and_routes_and_loses_them_again(printed, tmp_path, syntax, program):
    ipv4 = [Rule(4, [HOST], [NTP, SYN, FRAGMENTS, Vector(47)]), Rule(4, [], [NTP], [SENDERS], (100, 200))]
    ipv6 = [Rule(6, [HOST6], [NTP, SYN, FRAGMENTS], lengths=(60, 160))]

    def lines(*flags):
        return "".join(
            printed(rules, "--syntax", syntax, *flags, *more)
            for rules in (ipv4, ipv6)
            for more in ([], ["--blackhole"])
        )

    with routers(tmp_path, program) as lab:
        hand_over = lab.start(syntax)
        hand_over(lines())
        eventually(lambda: len(lab.table()) >= 10)
        table = lab.table()
        assert (table.pop(str(HOST)), table.pop(str(HOST6))) == (BLACKHOLE, BLACKHOLE)
        assert all(actions == DISCARD for actions in table.values())
        # Each daemon has its own way to say that SYN is set, and that the other five flags are not.
        flags = {"gobgp": "!F&=S&!R&!P&!A&!U", "exabgp": "!F&=S&!R&!P&!A&!U", "bird": "=S&!FRPAU"}[syntax]
        to_host, to_host6 = "[destination: 192.0.2.5/32]", "[destination: 2001:db8::5/128/0]"
        udp, length = "[protocol: ==udp]", "[packet-length: >=100&<=200]"
        syns = f"[protocol: ==tcp][destination-port: ==443][tcp-flags: {flags}]"
        assert {route.replace("=is-", "is-") for route in table} == {
            f"{to_host}{udp}[source-port: ==123]",
            f"{to_host}{syns}",
            f"{to_host}{udp}[fragment: is-fragment]",
            f"{to_host}[protocol: ==gre]",
            f"[source: 198.51.100.0/24]{udp}[source-port: ==123]{length}",
            f"{to_host6}{udp}[source-port: ==123]{length}",
            f"{to_host6}{syns}{length}",
            f"{to_host6}{udp}{length}[fragment: is-fragment]",
        }
        hand_over("" if syntax == "bird" else lines("--undo"))
        eventually(lambda: not lab.table())


def test_never_block_is_cut_out_of_every_syntax(printed):
    rules, flags = [Rule(4, [HOST], [NTP])], ["--never-block", "128.0.0.0/2"]
    assert printed(rules, *flags).strip().endswith("and not src net 128.0.0.0/2")
    assert printed(rules, *flags, "--syntax", "nftables").count("saddr != 128.0.0.0/2") == 2
    lines = printed(rules, *flags, "--syntax", "gobgp").splitlines()
    assert [line.partition(" source ")[2].split()[0] for line in lines] == ["0.0.0.0/1", "192.0.0.0/2"]


def test_the_lists_of_the_latest_run_apply_without_its_configuration(printed, tmp_path):
    calm = needs.ROOT / "sample_pcaps" / "calm.pcap.xz"
    next(
        netdensest.replay(
            calm, state_dir=tmp_path / "state", never_block="10.0.0.1", own_networks="10.0.0.0/8"
        )
    )
    next(netdensest.replay(calm, state_dir=tmp_path / "state"))
    assert "not src host 10.0.0.1" in printed([Rule(4, [ip_network("10.0.0.2")], [NTP])])
    with pytest.raises(InputError, match="outside own_networks"):
        printed([Rule(4, [HOST], [NTP])], "--syntax", "bird", "--blackhole")


@pytest.mark.parametrize(
    ("rule", "flags", "reason"),
    [
        (Rule(4, [], [NTP]), [], "names no address"),
        (Rule(4, [HOST], [NTP]), ["--own-networks", "10.0.0.0/8"], "outside own_networks"),
        (Rule(4, [SENDERS], [NTP]), ["--never-block", "198.51.0.0/16"], "in never_block"),
        (Rule(4, [HOST], [Vector(132, destination_port=9)]), [], "SCTP ports"),
        (
            Rule(4, [HOST], [SYN]),
            ["--max-collateral", "50%"],
            "all new connections to port 443. It is not known",
        ),
        (Rule(4, [HOST], [NTP]), ["--blackhole", "--max-collateral", "0.9"], "cuts the target off"),
        (Rule(4, [HOST], [NTP], [SENDERS]), ["--never-block", "198.51.0.0/16"], "all its sources"),
        (Rule(6, [HOST6], [NTP, SYN]), ["--never-block", "2001:db8:1::1"], "cannot leave out never_block"),
        (Rule(4, [SENDERS], [NTP]), ["--blackhole"], "no single host"),
        (Rule(4, [HOST], [NTP]), ["--blackhole", "--never-block", "192.0.2.0/24"], "in never_block"),
        (Rule(4, [HOST], [NTP]), ["--blackhole", "--own-networks", "10.0.0.0/8"], "outside own_networks"),
    ],
)
def test_an_unsafe_rule_is_refused_with_the_reason(printed, rule, flags, reason):
    with pytest.raises(InputError, match=reason):
        printed([rule], "--syntax", "exabgp", *flags)


def test_a_blackhole_comes_with_a_warning(printed, caplog):
    assert "65535:666" in printed([Rule(4, [HOST], [NTP])], "--syntax", "gobgp", "--blackhole")
    assert "cuts the target off" in caplog.text


def test_nftables_drops_on_a_bridge_and_each_episode_is_undone_alone(printed):
    needs.tools("nft")
    needs.namespaces()
    ethernet = Ether(src="02:00:00:00:00:01", dst="02:00:00:00:00:02")
    ip, ip6 = IP(src="198.51.100.1", dst="192.0.2.5"), IPv6(src="2001:db8:1::1", dst="2001:db8::5")
    frames = {
        "ntp": ethernet / ip / UDP(sport=123),
        "tagged ntp": ethernet / Dot1Q(vlan=7) / ip / UDP(sport=123),
        "other": ethernet / ip / UDP(sport=124),
        "first of ntp": ethernet / ip6 / IPv6ExtHdrFragment(m=1) / UDP(sport=123),
        "first of other": ethernet / ip6 / IPv6ExtHdrFragment(m=1, id=1) / UDP(sport=124),
        "later": ethernet / ip6 / IPv6ExtHdrFragment(offset=9, nh=17, id=2),
    }
    with bridged_hosts() as (sender, bridge):

        def nft(*arguments, text=""):
            return subprocess.check_output([*bridge.prefix, "nft", *arguments], input=text, text=True)

        def passing():
            with raw_socket(sender, "out0") as out, raw_socket(bridge, "far") as far:
                for name, frame in [*frames.items(), ("the last", frames["other"])]:
                    out.send(bytes(frame / f"<<{name}>>"))
                names = iter(
                    lambda: far.recv(999).partition(b"<<")[2].partition(b">>")[0].decode(), "the last"
                )
                return set(filter(None, names))

        first, second = [Rule(4, [HOST], [NTP])], [Rule(6, [HOST6], [NTP, FRAGMENTS])]
        assert passing() == set(frames)
        for number, rules in ((1, first), (1, first), (2, second)):
            nft("-f", "-", text=printed(rules, "--syntax", "nftables", number=number))
        assert nft("list", "table", "inet", "netdensest").count(" drop") == 3
        assert passing() == {"other", "first of other"}
        nft("-f", "-", text=printed(first, "--syntax", "nftables", "--undo"))
        assert passing() == {"ntp", "tagged ntp", "other", "first of other"}


def test_a_rule_before_the_sampler_holds():
    """The attack outlasts the 10 s after which its episode ends. A limit for hosts spares it the learning."""
    needs.tools("nft")
    needs.namespaces()
    result = mitigation.attack(2, 22, ["--hook-hold", "10m", "--max-host-packet-rate", "1000"])
    assert [call for call in result.calls if call != "update"] == ["start"]
    assert 0 < result.passed_seconds < 15
    assert result.usual_share > 0.9


def test_a_rate_limit_reaches_the_peer_and_the_kernel(printed, tmp_path):
    needs.tools("nft")
    rules, flags = [Rule(4, [HOST], [NTP])], ["--rate-limit", "8 Mbit/s", "--syntax"]
    assert printed(rules, *flags, "exabgp").strip().endswith("then { rate-limit 1000000; } }")
    assert f"0x80060000, 0x{struct.pack('!f', 1e6).hex()})" in printed(rules, *flags, "bird")
    with routers(tmp_path) as lab:
        lab.start("gobgp")(printed(rules, *flags, "gobgp"))
        assert list(eventually(lab.table).values()) == [[DISCARD[0] | {"rate": 1_000_000}]]
        script = "nft -f - && nft list ruleset"
        listed = subprocess.check_output(
            [*lab.peer.prefix, "sh", "-c", script], input=printed(rules, *flags, "nftables"), text=True
        )
    assert listed.count("limit rate over 1000000 bytes/second") == 2


@pytest.mark.parametrize(
    "flags",
    [
        ["--rate-limit", "10M"],
        ["--rate-limit", "500kpps", "--syntax", "gobgp"],
        ["--rate-limit", "0", "--syntax", "gobgp"],
        ["--max-collateral", "5"],
        ["--max-collateral", "nan"],
    ],
)
def test_a_bad_limit_is_refused(printed, flags):
    with pytest.raises(UsageError, match=flags[0]):
        printed([Rule(4, [HOST], [NTP])], *flags)


def test_a_rule_without_a_target_is_warned_of(printed, caplog):
    assert "source 198.51.100.0/24" in printed([Rule(4, [], [NTP], [SENDERS])], "--syntax", "gobgp")
    assert "RFC 8955, section 6" in caplog.text


def flowspec_takes(line, probes):
    """Return which packets the rule in a command for GoBGP matches, by RFC 8955, section 4.2.2."""
    words, taken = shlex.split(line), np.ones(len(probes), bool)
    has_ports = np.isin(probes["protocol"], (6, 17)) & ~probes["is_fragment"]
    parts = words[words.index("match") + 1 : words.index("then")]
    for name, value in zip(parts[::2], parts[1::2], strict=True):
        numbers = list(map(int, re.findall(r"\d+", value)))
        if name in ("destination", "source"):
            network, addresses = ip_network(value), probes["source" if name == "source" else "target"]
            taken &= (int(network[0]) <= addresses) & (addresses <= int(network[-1]))
        elif name == "tcp-flags":
            for term in value.split("&"):
                is_set = probes["flags"] >> "FSRPAU".index(term[1]) & 1 == 1
                taken &= has_ports & (probes["protocol"] == 6) & (is_set == (term[0] == "="))
        elif name == "packet-length":
            taken &= (numbers[0] <= probes["size"] - 14) & (probes["size"] - 14 <= numbers[1])
        elif name == "fragment":
            taken &= probes["is_fragment"]
        else:
            taken &= (probes[name.replace("-", "_")] == numbers[0]) & (has_ports | (name == "protocol"))
    return taken


def test_tcpdump_nftables_and_flowspec_take_the_same_packets(printed, tmp_path):
    """The rules are random, and wider than the limits allow. No form may take a packet beyond those."""
    needs.tools("nft", "tcpdump")
    needs.namespaces()
    rng, own, protected = (
        np.random.default_rng(0),
        ip_network("192.0.2.0/25"),
        [HOST, ip_network("198.51.100.0/25")],
    )
    hosts = [
        int(ip_address(each))
        for each in ("192.0.2.5", "192.0.2.6", "192.0.2.200", "198.51.100.1", "198.51.100.200")
    ]
    fields = {
        "protocol": [6, 17, 17, 47],
        "source_port": [123, 9],
        "destination_port": [443, 9],
        "flags": [2, 18],
    }
    probes = packets.stream(rng, 1, 1, 1500, source=hosts, target=hosts, size=[74, 150], **fields)
    probes["time"], probes["is_fragment"] = np.arange(len(probes)), rng.random(len(probes)) < 0.2
    capture, frames = (
        packets.write_capture(tmp_path / "probes.pcap", probes),
        packets.pcap_records(probes)[:, 16:],
    )
    # Each probe's number is its IP identification.
    frames[:, 18:20] = np.arange(len(probes), dtype=">u2").view(np.uint8).reshape(-1, 2)
    limits = ["--own-networks", str(own), "--never-block", ",".join(map(str, protected))]

    def some(choices):
        return [each for each in choices if rng.random() < 0.5]

    def passing(out, far):
        for index, frame in enumerate(frames):
            out.send(mitigation.whole_frame(frame, probes["size"][index]))
            if index % 50 == 49:  # the receiving socket's buffer is small
                out.send(mitigation.LAST_FRAME)
                yield from (
                    int.from_bytes(each[18:20]) for each in iter(lambda: far.recv(999), mitigation.LAST_FRAME)
                )

    counts = []
    with (
        bridged_hosts() as (sender, bridge),
        raw_socket(sender, "out0") as out,
        raw_socket(bridge, "far") as far,
    ):
        while len(counts) < 8 * needs.ROUNDS:
            targets = [[HOST], [ip_network("192.0.0.0/8")], []][rng.integers(3)]
            sources = [[], [SENDERS], [ip_network("192.0.2.6")]][rng.integers(3)]
            rule = Rule(
                4,
                targets,
                some([NTP, SYN, FRAGMENTS, Vector(47)]),
                sources,
                [None, (100, 200)][rng.integers(2)],
            )
            try:
                lines = printed([rule], "--syntax", "gobgp", *limits, targets=[HOST]).splitlines()
            except InputError:  # it takes more rules than FlowSpec is given
                continue
            taken = set(
                np.flatnonzero(np.any([flowspec_takes(line, probes) for line in lines], axis=0)).tolist()
            )
            listing = subprocess.check_output(
                ["tcpdump", "-ttnqr", capture, printed([rule], *limits, targets=[HOST])],
                stderr=subprocess.DEVNULL,
            )
            assert {int(float(line.split()[0])) for line in listing.splitlines()} == taken, rule
            text = printed([rule], "--syntax", "nftables", *limits, targets=[HOST])
            subprocess.run([*bridge.prefix, "nft", "-f", "-"], input=text, text=True, check=True)
            assert set(range(len(probes))) - set(passing(out, far)) == taken, rule
            for source, target in (
                map(ip_address, each) for each in probes[list(taken)][["source", "target"]].tolist()
            ):
                assert source in own or target in own
                assert not any(source in each or (target in each and targets != [HOST]) for each in protected)
            counts.append(len(taken))
    assert np.count_nonzero(counts) > len(counts) / 2
