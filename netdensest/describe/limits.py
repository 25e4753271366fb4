"""Keeps a rule within the operator's limits, which are the settings `never_block` and `own_networks`."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from ipaddress import collapse_addresses, ip_network
from typing import Any

from netdensest.describe.rule import Rule
from netdensest.describe.targets import Network


@dataclass(frozen=True)
class Limits:
    """The prefixes that no rule may cover, and those at which each dropped packet must begin or end."""

    never_block: Sequence[Network] = ()
    own_networks: Sequence[Network] = ()  # empty if they are not known

    @classmethod
    def of(cls, never_block: Iterable[str], own_networks: Iterable[str]) -> "Limits":
        return cls(*([ip_network(str(each)) for each in part] for part in (never_block, own_networks)))

    def applied_to(self, rule: Rule) -> Rule | None:
        """Return the rule narrowed to these limits, or None if nothing is left of it.

        A protected host stays a target only if the rule names it by itself, because then it is the victim.
        """
        spared = collapsed(
            [each for each in (*rule.spared, *self.never_block) if each.version == rule.version]
        )
        own = collapsed([each for each in self.own_networks if each.version == rule.version])
        targets, sources = rule.targets, rule.sources
        is_from_own = sources and not without(sources, own)
        if self.own_networks and not is_from_own:
            if inside := within(targets, own) if targets else own:
                targets, sources = inside, without(sources, own)
            elif not (sources := within(sources, own)):
                return None
        if sources and not without(sources, spared):
            return None
        if not targets:
            return replace(rule, sources=sources, spared=spared)
        protected = [host for host in targets if host.num_addresses == 1 and within([host], spared)]
        targets = sorted([*collapsed(without(targets, spared)), *protected])
        return replace(rule, targets=targets, sources=sources, spared=spared) if targets else None


def collapsed(networks: Sequence[Any]) -> list[Any]:
    return list(collapse_addresses(networks))


def within(networks: Sequence[Any], others: Sequence[Any]) -> list[Any]:
    """Return the prefixes that both lists cover."""
    return [max(a, b, key=lambda each: each.prefixlen) for a in networks for b in others if a.overlaps(b)]


def without(networks: Sequence[Any], excluded: Sequence[Any]) -> list[Any]:
    """Return the prefixes that cover `networks` except for `excluded`."""
    parts = list(networks)
    for gap in excluded:
        parts = [piece for part in parts for piece in _without_one(part, gap)]
    return parts


def _without_one(network: Any, excluded: Any) -> list[Any]:
    if network.version != excluded.version or not network.overlaps(excluded):
        return [network]
    return [] if network.subnet_of(excluded) else sorted(network.address_exclude(excluded))
