"""Reads an episode's rules back from its record, and narrows them by prefixes that are protected now.

Every release that has filters stores them in `filter_nftables`, as `Rule.nftables` writes them.
"""

import re
from collections.abc import Sequence
from dataclasses import replace
from ipaddress import collapse_addresses, ip_network
from typing import Any

from netdensest.capture.headers import UNKNOWN
from netdensest.describe.rule import KEYWORDS, Rule
from netdensest.describe.services import Vector
from netdensest.describe.targets import Network
from netdensest.records import EpisodeRecord

PROTOCOLS = {keyword: number for number, keyword in KEYWORDS.items()}


def rules_of(record: EpisodeRecord, never_block: Sequence[Network]) -> list[Rule]:
    """Return the record's rules, which spare `never_block` as well as what they spared when they were made."""
    rules: list[Rule] = []
    for line in record.filter_nftables:
        rule, vector = _rule(line), _vector(line)
        if not rules or replace(rules[-1], vectors=()) != rule:
            rules.append(rule)
        rules[-1] = replace(rules[-1], vectors=[*rules[-1].vectors, *filter(None, [vector])])
    narrowed = []
    for rule in rules:
        spared: list[Any] = [*rule.spared, *(each for each in never_block if each.version == rule.version)]
        if not rule.sources or without(rule.sources, spared):
            narrowed.append(replace(rule, spared=list(collapse_addresses(spared))))
    return narrowed


def vlan_tags_of(record: EpisodeRecord) -> int:
    return (record.filter or "").count("vlan and")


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


def _rule(line: str) -> Rule:
    def networks(key: str) -> list[Network]:
        found = re.search(rf"ip6? {key} (?:\{{ (.*?) \}}|([\da-f.:/]+))", line)
        return [ip_network(text) for text in (found[1] or found[2]).split(", ")] if found else []

    length = re.search(r"length (\d+)(?:-(\d+))?", line)
    return Rule(
        version=6 if line.startswith(("ip6", "meta nfproto ipv6")) else 4,
        targets=networks("daddr"),
        vectors=(),
        sources=networks("saddr"),
        lengths=(int(length[1]), int(length[2] or length[1])) if length else None,
        spared=networks("saddr !="),
    )


def _vector(line: str) -> Vector | None:
    def number(pattern: str) -> int:
        found = re.search(pattern, line)
        return int(found[1], 0) if found else UNKNOWN

    found = re.search(r"(?:ip protocol|nexthdr|l4proto) (\w+)|\b(tcp|udp|sctp) ", line)
    if not found:
        return None
    name = found[1] or found[2]
    return Vector(
        PROTOCOLS.get(name) or int(name),
        is_fragment="frag" in line,
        source_port=number(r"sport (\d+)"),
        destination_port=number(r"dport (\d+)"),
        flags=number(r"flags & \w+ == (\w+)"),
    )
