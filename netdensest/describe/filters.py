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
from netdensest.capture.headers import ENCAPSULATED, UNKNOWN, take_rows
from netdensest.capture.prefix_set import PrefixSet
from netdensest.describe.rule import Rule, tcpdump_expression
from netdensest.describe.services import Vector, vectors
from netdensest.describe.targets import Network, dominant_prefixes

MIN_MATCHED_SHARE = 0.9  # of the episode's packets
MAX_LINK_SHARE = 0.001  # of the link's usual packets, that a clean filter takes
MAX_COLLATERAL = 0.01  # of the targets' usual packets, likewise
MIN_BENEFIT = 2  # packets of an attack that any other filter must take for each usual one
COVERAGES = 0.98, 0.94  # of the packets, by each part of a rule; the second leaves more strays aside
MIN_TERM_SHARE = 0.01  # of the packets, for a term of a rule
MIN_TARGET_SHARE = 0.002  # of the packets, for one of many targets
MIN_CHECKING_ROWS = 12
MAX_ROW_WEIGHT_FACTOR = 30  # times the median; see `_effective_size`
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
    own: np.ndarray, usual: np.ndarray, never_block: Sequence[Network], attack_size: float
) -> Filter:
    """Return the plainest clean filter. Failing that, an attack gets the one that costs its targets least.

    `attack_size` is an attack's rate over the link's usual rate, and 0 for other traffic.
    """
    fitting, checking = own[::2], own[1::2]
    if len(checking) < MIN_CHECKING_ROWS:
        return Filter("too few of its packets were sampled to check a filter on")
    if _share(own, own["wrapping"] == ENCAPSULATED) > 1 - MIN_MATCHED_SHARE:
        return Filter("its packets are inside a tunnel, MPLS or PPPoE, where a plain filter does not reach")
    is_ipv4 = fitting["high"] == IPV4
    families = [(4, is_ipv4), (6, ~is_ipv4)]
    candidates_by_version = [
        chain.from_iterable(
            map(partial(_candidate_rules, version, take_rows(fitting, has_it), never_block), COVERAGES)
        )
        for version, has_it in families
        if _share(fitting, has_it) >= MIN_TERM_SHARE
    ]
    tags = int(own["wrapping"][own["wrapping"] < ENCAPSULATED].max())
    at_targets = take_rows(usual, _is_at_targets(usual, own))
    is_checkable = _effective_size(usual) >= 1 / MAX_LINK_SHARE
    costly: list[tuple[float, Filter]] = []
    lowest_cost = np.inf
    for rules in zip(*candidates_by_version, strict=True):
        if _lower_bound(checking, _matched(rules, checking)) < MIN_MATCHED_SHARE:
            continue
        is_dropped = _matched(rules, usual)
        cost = _share(usual, is_dropped) if len(usual) else 0
        collateral = round(_share(at_targets, _matched(rules, at_targets)), 4) if len(at_targets) else None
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
    found = dominant_prefixes(own["to_high"], own["to_low"], own["packets"], MIN_TARGET_SHARE)
    return PrefixSet([network for network, _ in found]).contains(
        usual["to_high"].copy(), usual["to_low"].copy()
    )


def _candidate_rules(
    version: int, sample: np.ndarray, never_block: Sequence[Network], enough: float
) -> Iterator[Rule]:
    """Yield rules that cover `enough` of the sample, from the plainest to the narrowest."""
    spared = _collapsed([network for network in never_block if network.version == version])
    targets, sources = (
        _networks(sample, "to_high", "to_low", enough),
        _networks(sample, "high", "low", enough),
    )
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


def _networks(sample: np.ndarray, high: str, low: str, enough: float) -> list[Network]:
    """Return a short list of prefixes that covers the addresses, or nothing if there is no useful one."""
    min_share, most = (MIN_TARGET_SHARE, MAX_TARGET_TERMS) if low == "to_low" else (MIN_TERM_SHARE, MAX_TERMS)
    found = dominant_prefixes(sample[high], sample[low], sample["packets"], min_share)[:most]
    shares = np.cumsum([share for _, share in found])
    networks = [network for network, _ in found[: np.searchsorted(shares, enough) + 1]]
    is_useful = found and shares[-1] >= min(COVERAGES) and min(n.prefixlen for n in networks) >= 8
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


def _share(sample: np.ndarray, which: np.ndarray) -> float:
    return float(sample["packets"] @ which / sample["packets"].sum())


def _effective_size(sample: np.ndarray) -> float:
    """Return the number of rows of equal weight that would be as informative.

    A huge flow record was sure to be sampled, so it adds no more variance than a large one.
    """
    packets = sample["packets"]
    if not len(packets):
        return 0
    return float(
        packets.sum() ** 2 / (packets @ np.minimum(packets, np.median(packets) * MAX_ROW_WEIGHT_FACTOR))
    )


def _upper_bound(sample: np.ndarray, which: np.ndarray) -> float:
    """Return the share of these rows plus about one standard error. It is above 0 even if there are none."""
    share, size = min(_share(sample, which), 1), _effective_size(sample)
    return min(share + (1 + np.sqrt(share * (1 - share) * size)) / size, 1)


def _lower_bound(sample: np.ndarray, which: np.ndarray) -> float:
    return 1 - _upper_bound(sample, ~which)
