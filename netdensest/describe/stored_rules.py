"""Converts rules to the form in which records hold them, and back, narrowed by the prefixes that are protected now."""

from collections.abc import Sequence
from ipaddress import collapse_addresses, ip_network
from typing import Any

from netdensest.capture.headers import UNKNOWN
from netdensest.describe.rule import Rule
from netdensest.describe.services import Vector
from netdensest.describe.targets import Network
from netdensest.records import EpisodeRecord, FilterRule, FilterVector


def as_recorded(rule: Rule, vlan_tags: int) -> FilterRule:
    def known(value: int) -> int | None:
        return None if value == UNKNOWN else value

    return FilterRule(
        ip_version=rule.version,
        targets=list(map(str, rule.targets)),
        sources=list(map(str, rule.sources)),
        spared_sources=list(map(str, rule.spared)),
        vectors=[
            FilterVector(
                v.protocol, known(v.source_port), known(v.destination_port), known(v.flags), v.is_fragment
            )
            for v in rule.vectors
        ],
        lengths=rule.lengths,
        vlan_tags=vlan_tags,
    )


def rules_of(record: EpisodeRecord, never_block: Sequence[Network]) -> list[Rule]:
    """Return the record's rules, which spare `never_block` as well as what they spared when they were made."""
    rules = []
    for each in record.rules:
        targets, sources = list(map(ip_network, each.targets)), list(map(ip_network, each.sources))
        spared: list[Any] = list(map(ip_network, each.spared_sources))
        spared += (network for network in never_block if network.version == each.ip_version)
        if not sources or without(sources, spared):
            vectors = list(map(_vector, each.vectors))
            rules.append(
                Rule(
                    each.ip_version, targets, vectors, sources, each.lengths, list(collapse_addresses(spared))
                )
            )
    return rules


def without(networks: Sequence[Any], excluded: Sequence[Any]) -> list[Network]:
    """Return the prefixes that cover `networks` except for `excluded`."""
    parts = list(networks)
    for gap in excluded:
        parts = [piece for part in parts for piece in _without_one(part, gap)]
    return parts


def _without_one(network: Any, excluded: Any) -> list[Any]:
    if network.version != excluded.version or not network.overlaps(excluded):
        return [network]
    return [] if network.subnet_of(excluded) else sorted(network.address_exclude(excluded))


def _vector(recorded: FilterVector) -> Vector:
    values = recorded.source_port, recorded.destination_port, recorded.tcp_flags
    return Vector(
        recorded.protocol, recorded.fragments, *(UNKNOWN if value is None else value for value in values)
    )
