"""Finds a filter that takes an episode's packets and spares the usual ones, or the reason why there is none.

Half of the episode's sample shapes a few rules, from the plainest to the narrowest. The other half and the usual
traffic, which shaped nothing, choose among them.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from ipaddress import collapse_addresses
from itertools import chain
from typing import Any

import numpy as np

from netdensest.capture.batch import IPV4
from netdensest.capture.headers import ENCAPSULATED, UNKNOWN, effective_samples, take_rows
from netdensest.capture.prefix_set import PrefixSet
from netdensest.describe.groups import End, share
from netdensest.describe.rule import Rule, tcpdump_expression
from netdensest.describe.services import Vector, vectors
from netdensest.describe.targets import MIN_SPECIFIC_PREFIX_LENGTH, Network, dominant_prefixes

MIN_MATCHED_SHARE = 0.9  # of the episode's packets
MAX_LINK_SHARE = 0.001  # of the link's usual packets, that a clean filter takes
MAX_COLLATERAL = 0.01  # of the targets' usual packets, likewise
MIN_BENEFIT = 2  # packets of an attack that any other filter must take for each usual one
COVERAGES = 0.98, 0.94  # of the packets, by each part of a rule; the second leaves more strays aside
MIN_TERM_SHARE = 0.01  # of the packets, for a term of a rule
MIN_TARGET_SHARE = 0.002  # of the packets, for one of many targets
MIN_CHECKING_SAMPLES = 12
MAX_TERMS = 12  # vectors or sources in a rule
MAX_TARGET_TERMS = 64
MAX_ALWAYS_NAMED_SOURCES = 8  # sources, which a rule then always names


@dataclass(frozen=True)
class Filter:
    """The rules of a filter, or the reason why there is none."""

    reason: str | None = None  # why there is none
    rules: Sequence[Rule] = ()
    vlan_tags: int = 0  # the most that its packets had
    collateral: float | None = None  # the share of the targets' usual packets that it takes

    @property
    def tcpdump(self) -> str | None:
        return tcpdump_expression(self.rules, self.vlan_tags) if self.rules else None

    @property
    def nftables(self) -> list[str]:
        return [line for rule in self.rules for line in rule.nftables()]


def find_filter(
    own: np.ndarray,
    usual: np.ndarray,
    never_block: Sequence[Network],
    attack_size: float,
    victims: Sequence[Network] = (),
) -> Filter:
    """Return the plainest clean filter. Failing that, an attack gets the one that costs its targets least.

    `attack_size` is an attack's rate over the link's usual rate, and 0 for other traffic. If `victims` cover
    its packets, they are the filter's targets, however small some of their shares are.
    """
    # A row that stands for several observations serves for both halves.
    is_even, is_several = np.arange(len(own)) % 2 == 0, own["samples"] > 1
    fitting, checking = take_rows(own, is_even | is_several), take_rows(own, ~is_even | is_several)
    if checking["samples"].sum() < MIN_CHECKING_SAMPLES:
        return Filter("too few of its packets were sampled to check a filter on")
    if share(own, own["wrapping"] == ENCAPSULATED) > 1 - MIN_MATCHED_SHARE:
        return Filter("its packets are inside a tunnel, MPLS or PPPoE, where a plain filter does not reach")
    is_ipv4 = fitting["high"] == IPV4
    families = [(4, is_ipv4), (6, ~is_ipv4)]
    candidates_by_version = [
        chain.from_iterable(
            map(
                partial(_candidate_rules, version, take_rows(fitting, has_it), never_block, victims),
                COVERAGES,
            )
        )
        for version, has_it in families
        if share(fitting, has_it) >= MIN_TERM_SHARE
    ]
    tags = int(own["wrapping"][own["wrapping"] < ENCAPSULATED].max())
    at_targets = take_rows(usual, _is_at_targets(usual, own))
    is_checkable = effective_samples(usual) >= 1 / MAX_LINK_SHARE
    costly: list[tuple[float, Filter]] = []
    lowest_cost = np.inf
    for rules in zip(*candidates_by_version, strict=True):
        if _lower_bound(checking, _matched(rules, checking)) < MIN_MATCHED_SHARE:
            continue
        is_dropped = _matched(rules, usual)
        cost = share(usual, is_dropped) if len(usual) else 0
        collateral = round(share(at_targets, _matched(rules, at_targets)), 4) if len(at_targets) else None
        if collateral is None and is_checkable:
            collateral = 0.0  # they had no traffic to lose
        found = Filter(None, rules, tags, collateral)
        is_clean = is_checkable and _upper_bound(usual, is_dropped) <= MAX_LINK_SHARE
        if is_clean and (collateral or 0) <= MAX_COLLATERAL:
            return found
        if attack_size > MIN_BENEFIT * cost and (
            is_clean or all(rule.targets or rule.sources for rule in rules)
        ):
            costly.append((cost, found))
        lowest_cost = min(lowest_cost, cost)
    if costly:
        return min(costly, key=lambda each: each[0])[1]
    if lowest_cost == np.inf:
        return Filter("no short rule takes nine in ten of its packets")
    if not is_checkable:
        return Filter("too little usual traffic was sampled to check a filter on")
    return Filter(f"it looks like usual traffic, of which the best rule would take {lowest_cost:.1%}")


def _is_at_targets(usual: np.ndarray, own: np.ndarray) -> np.ndarray:
    found = dominant_prefixes(own, "target", MIN_TARGET_SHARE)
    return PrefixSet([network for network, _ in found]).contains(
        usual["to_high"].copy(), usual["to_low"].copy()
    )


def _candidate_rules(
    version: int,
    sample: np.ndarray,
    never_block: Sequence[Network],
    victims: Sequence[Network],
    enough: float,
) -> Iterator[Rule]:
    """Yield rules that cover `enough` of the sample, from the plainest to the narrowest."""
    spared = _collapsed([network for network in never_block if network.version == version])
    targets, sources = (
        _collapsed([each for each in victims if each.version == version]),
        _networks(sample, "source", enough),
    )
    is_covered = PrefixSet(targets).contains(sample["to_high"].copy(), sample["to_low"].copy())
    if (
        share(sample, is_covered) < min(COVERAGES)
        or min(each.prefixlen for each in targets) < MIN_SPECIFIC_PREFIX_LENGTH
    ):
        targets = _networks(sample, "target", enough)
    has_few_sources = len(np.unique(sample["low"])) <= MAX_ALWAYS_NAMED_SOURCES
    rule = Rule(version, targets, _vectors(sample, enough), sources if has_few_sources else (), spared=spared)
    yield rule
    yield replace(rule, sources=sources)
    shortest, longest = np.quantile(
        sample["ip_length"],
        [MIN_TERM_SHARE, 1 - MIN_TERM_SHARE],
        weights=sample["packets"],
        method="inverted_cdf",
    ).tolist()
    rule = replace(rule, lengths=(shortest, longest) if shortest > 0 else None)
    yield rule
    yield replace(rule, sources=sources)


def _networks(sample: np.ndarray, end: End, enough: float) -> list[Network]:
    """Return a short list of prefixes that covers the addresses, or nothing if there is no useful one."""
    min_share, most = (MIN_TARGET_SHARE, MAX_TARGET_TERMS) if end == "target" else (MIN_TERM_SHARE, MAX_TERMS)
    found = dominant_prefixes(sample, end, min_share)[:most]
    shares = np.cumsum([part for _, part in found])
    networks = [network for network, _ in found[: np.searchsorted(shares, enough) + 1]]
    is_useful = (
        found
        and shares[-1] >= min(COVERAGES)
        and min(n.prefixlen for n in networks) >= MIN_SPECIFIC_PREFIX_LENGTH
    )
    return _collapsed(networks) if is_useful else []


def _vectors(sample: np.ndarray, enough: float) -> list[Vector]:
    found: list[Vector] = []
    missing = sample["packets"].sum() * enough
    for vector, indices in vectors(sample, MIN_TERM_SHARE):
        if missing > 0:
            found.append(vector)
            missing -= sample["packets"][indices].sum()
    found = [vector for vector in found if not any(_is_within(vector, other) for other in found)]
    return found if len(found) <= MAX_TERMS and all(v.protocol != UNKNOWN for v in found) else []


def _is_within(narrow: Vector, wide: Vector) -> bool:
    parts = zip(
        (narrow.source_port, narrow.destination_port, narrow.flags),
        (wide.source_port, wide.destination_port, wide.flags),
        strict=True,
    )
    is_alike = narrow != wide and (narrow.protocol, narrow.is_fragment) == (wide.protocol, wide.is_fragment)
    return is_alike and all(wanted in (UNKNOWN, value) for value, wanted in parts)


def _collapsed(networks: list[Any]) -> list[Network]:
    return list(collapse_addresses(networks))


def _matched(rules: Sequence[Rule], sample: np.ndarray) -> np.ndarray:
    return np.any([rule.matches(sample) for rule in rules], axis=0)


def _upper_bound(sample: np.ndarray, which: np.ndarray) -> float:
    """Return the share of these rows plus about one standard error. It is above 0 even if there are none."""
    part, size = min(share(sample, which), 1), effective_samples(sample)
    return min(part + (1 + np.sqrt(part * (1 - part) * size)) / size, 1)


def _lower_bound(sample: np.ndarray, which: np.ndarray) -> float:
    return 1 - _upper_bound(sample, ~which)
