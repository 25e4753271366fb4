"""Turns an episode's rules into BGP FlowSpec rules (RFC 8955 and 8956), or its targets into blackhole routes.

What FlowSpec cannot express is refused. A rule is never made wider.
"""

from collections.abc import Sequence
from ipaddress import ip_network
from itertools import product
from typing import NamedTuple

from netdensest.capture.headers import SCTP
from netdensest.describe.limits import Limits, without
from netdensest.describe.rule import Rule
from netdensest.describe.services import Vector
from netdensest.describe.targets import Network
from netdensest.errors import InputError
from netdensest.records import EpisodeRecord

MAX_FLOW_RULES = 128  # for one episode; routers hold only a few thousand
IPV6_HEADER_BYTES = 40
MIN_BLACKHOLE_SHARE = 0.1  # of the episode's packets, that a host must receive
MIN_BLACKHOLED_SHARE = 0.5  # that all those hosts must receive


class FlowRule(NamedTuple):
    """The components of one FlowSpec rule. None matches every packet."""

    version: int
    target: Network | None
    source: Network | None
    vector: Vector | None
    lengths: tuple[int, int] | None  # of the whole IP packet


def flow_rules(rules: Sequence[Rule]) -> list[FlowRule]:
    """Return one rule for each target, source and vector, since FlowSpec takes only one prefix on each side."""
    found: list[FlowRule] = []
    for rule in rules:
        if not rule.targets and not rule.sources:
            raise InputError("its filter names no address, so a router would apply it to all traffic")
        if any(v.protocol == SCTP and v != Vector(SCTP, v.is_fragment) for v in rule.vectors):
            raise InputError("it names SCTP ports, and FlowSpec matches only those of TCP and UDP")
        targets, sources = rule.targets or _unprotected(rule, ()), _unprotected(rule, rule.sources)
        vectors: Sequence[Vector | None] = rule.vectors or [None]
        if (count := len(found) + len(targets) * len(sources) * len(vectors)) > MAX_FLOW_RULES:
            why = ", because FlowSpec cannot leave out never_block" if rule.spared else ""
            raise InputError(f"it would take {count:,} rules{why}, and the limit is {MAX_FLOW_RULES}")
        header = IPV6_HEADER_BYTES * (rule.version == 6)
        lengths = rule.lengths and (rule.lengths[0] + header, rule.lengths[1] + header)
        found += [FlowRule(rule.version, *parts, lengths) for parts in product(targets, sources, vectors)]
    return found


def _unprotected(rule: Rule, networks: Sequence[Network]) -> Sequence[Network | None]:
    if not rule.spared:
        return networks or [None]
    return without(networks or [ip_network("0.0.0.0/0" if rule.version == 4 else "::/0")], rule.spared)


def blackhole_hosts(record: EpisodeRecord, limits: Limits) -> list[Network]:
    """Return the single hosts that receive most of the episode's packets, if all of them may be cut off."""
    targets = [(ip_network(each.target), each.share) for each in record.targets]
    hosts = {
        host: share for host, share in targets if host.num_addresses == 1 and share >= MIN_BLACKHOLE_SHARE
    }
    if sum(hosts.values()) < MIN_BLACKHOLED_SHARE:
        raise InputError("its target is no single host, and only those are blackholed")
    for host in hosts:
        if any(map(host.overlaps, limits.never_block)):
            raise InputError(f"its target {host.network_address} is in never_block")
        if limits.own_networks and not any(map(host.overlaps, limits.own_networks)):
            raise InputError(f"its target {host.network_address} is outside own_networks")
    return list(hosts)
