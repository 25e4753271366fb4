"""Converts rules to the form in which records hold them, and back."""

from collections.abc import Sequence
from ipaddress import ip_network
from typing import Any

from netdensest.capture.headers import UNKNOWN
from netdensest.describe.rule import Rule, tcpdump_expression
from netdensest.describe.services import Vector
from netdensest.records import EpisodeRecord, FilterRule, FilterVector


def filter_fields(rules: Sequence[Rule], vlan_tags: int) -> dict[str, Any]:
    """Return the fields of a record that spell these rules."""
    return {
        "filter": tcpdump_expression(rules, vlan_tags) if rules else None,
        "filter_nftables": [line for rule in rules for line in rule.nftables()],
        "rules": [as_recorded(rule, vlan_tags) for rule in rules],
    }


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
        spared_targets=list(map(str, rule.spared_targets)),
    )


def rules_of(record: EpisodeRecord) -> list[Rule]:
    return [
        Rule(
            each.ip_version,
            list(map(ip_network, each.targets)),
            list(map(_vector, each.vectors)),
            list(map(ip_network, each.sources)),
            each.lengths,
            list(map(ip_network, each.spared_sources)),
        )
        for each in record.rules
    ]


def _vector(recorded: FilterVector) -> Vector:
    values = recorded.source_port, recorded.destination_port, recorded.tcp_flags
    return Vector(
        recorded.protocol, recorded.fragments, *(UNKNOWN if value is None else value for value in values)
    )
