"""Tests of `episodes filter`: its rules are handed to real BGP daemons and to nftables, in namespaces."""

import socket
import subprocess
from contextlib import closing
from ipaddress import ip_network

import msgspec
import numpy as np
import pytest
from click.testing import CliRunner
from scapy.layers.inet import IP, UDP
from scapy.layers.inet6 import IPv6, IPv6ExtHdrFragment
from scapy.layers.l2 import Dot1Q, Ether

import netdensest
from benchmarks.lab import two_hosts
from netdensest.cli import netdensest as command
from netdensest.describe.rule import Rule, tcpdump_expression
from netdensest.describe.services import Vector
from netdensest.describe.stored_rules import as_recorded, rules_of
from netdensest.errors import InputError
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
    with two_hosts() as (sender, bridge):
        for step in (
            "link add name br0 up type bridge",
            "link add name near up type veth peer name far",
            "link set far up",
            "link set in0 master br0",
            "link set near master br0",
        ):
            bridge.ip(step)
        bridge.call(lambda: subprocess.run(["sysctl", "-qew", *BRIDGE_ONLY], check=True))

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
        eventually(
            lambda: "forwarding" in subprocess.getoutput(f"bridge -n {bridge.name} link show dev near")
        )
        assert passing() == set(frames)
        for number, rules in ((1, first), (1, first), (2, second)):
            nft("-f", "-", text=printed(rules, "--syntax", "nftables", number=number))
        assert nft("list", "table", "inet", "netdensest").count(" drop") == 3
        assert passing() == {"other", "first of other"}
        nft("-f", "-", text=printed(first, "--syntax", "nftables", "--undo"))
        assert passing() == {"ntp", "tagged ntp", "other", "first of other"}


# Where the module br_netfilter is loaded, it would hand bridged packets to the tables for routed ones.
BRIDGE_ONLY = "net.bridge.bridge-nf-call-iptables=0", "net.bridge.bridge-nf-call-ip6tables=0"


def raw_socket(host, interface):
    sock = host.call(lambda: socket.socket(socket.AF_PACKET, socket.SOCK_RAW, socket.htons(3)))
    host.call(lambda: sock.bind((interface, 0)))
    sock.settimeout(20)
    return sock
