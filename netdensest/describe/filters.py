"""Finds a filter that takes an episode's packets and spares the usual ones, or the reason why there is none.

A few candidate rules, from the plainest to the narrowest, are fitted to half of the episode's sample. They are checked
on the other half and on the usual traffic. A rule that has no targets yet is called a shape.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import chain

import numpy as np

from netdensest.capture.batch import IPV4
from netdensest.capture.headers import ENCAPSULATED, TCP, UNKNOWN, effective_samples, take_rows
from netdensest.capture.prefix_set import PrefixSet
from netdensest.capture.protocols import ACK, SYN
from netdensest.describe.groups import hosts, is_in_prefixes, share
from netdensest.describe.limits import Limits, collapsed
from netdensest.describe.rule import Rule
from netdensest.describe.services import Vector, vectors
from netdensest.describe.targets import (
    MIN_SPECIFIC_PREFIX_LENGTH,
    Network,
    are_targets_scattered,
    dominant_prefixes,
    victims,
)

MIN_MATCHED_SHARE = 0.9  # of the episode's packets
MAX_LINK_SHARE = 0.001  # of the link's usual packets, that a clean filter takes
MAX_COLLATERAL = 0.01  # of the targets' usual packets, likewise
MIN_IDLE_PROOF_SAMPLES = 100  # of usual traffic without any to the targets, for them to have none to lose
MIN_BENEFIT = 2  # packets of an attack that any other filter must take for each usual one
COVERAGES = 0.98, 0.94  # of the packets, by each part of a rule; the second leaves more strays aside
MIN_TERM_SHARE = 0.01  # of the packets, for a term of a rule
MIN_TARGET_SHARE = 0.002  # of the packets, for one of many targets
LENGTH_QUANTILES = 0.01, 0.99  # of the packets' lengths, between which a rule takes them
MIN_CHECKING_SAMPLES = 12  # in the half of the sample on which rules are checked
MIN_VECTOR_SAMPLES = 4  # for a vector to be in a rule; fewer may be a bystander's
MAX_TERMS = 12  # vectors or sources in a rule
MAX_TARGET_TERMS = 256
MAX_ALWAYS_NAMED_SOURCES = 8  # if an episode has no more sources, every rule names them
# The bytes that TCP's header may have in the packets without data that every connection needs, by their flags
ESSENTIAL_TCP_BYTES = {SYN: (24, 44), SYN | ACK: (24, 44), ACK: (20, 32)}
IPV4_HEADER_BYTES = 20


@dataclass(frozen=True)
class Filter:
    """The rules of a filter, or the reason why there is none."""

    reason: str | None = None  # why there is none
    rules: Sequence[Rule] = ()
    vlan_tags: int = 0  # the most that its packets had
    collateral: float | None = None  # the share of the targets' usual packets that it takes
    cost: float | None = None  # that share with the packets of the connections that it breaks


def find_filter(
    own: np.ndarray,
    usual: np.ndarray,
    limits: Limits,
    size: float,
    *,
    is_attack: bool,
    listed: Sequence[Network] = (),
) -> Filter:
    """Return the plainest clean filter. Failing that, an attack gets the one that costs least.

    `size` is the traffic's rate over the link's usual rate. A victim that is `listed` stays in the filter, however
    small its share is.
    """
    # A row that stands for several observations serves for both halves.
    is_even, is_several = np.arange(len(own)) % 2 == 0, own["samples"] > 1
    fitting, checking = take_rows(own, is_even | is_several), take_rows(own, ~is_even | is_several)
    if checking["samples"].sum() < MIN_CHECKING_SAMPLES:
        return Filter("too few of its packets were sampled to check a filter on")
    if share(own, own["wrapping"] == ENCAPSULATED) > 1 - MIN_MATCHED_SHARE:
        return Filter("its packets are inside a tunnel, MPLS or PPPoE, where a plain filter does not reach")
    own_networks = PrefixSet(limits.own_networks)
    is_from_own, is_to_own = (is_in_prefixes(own, end, own_networks) for end in ("source", "target"))
    if limits.own_networks and share(own, is_from_own | is_to_own) < MIN_MATCHED_SHARE:
        return Filter("its packets neither come from own_networks nor go there")
    is_ipv4 = fitting["high"] == IPV4
    shapes_by_version = [
        chain(*[_shapes(version, take_rows(fitting, has_it), enough) for enough in COVERAGES])
        for version, has_it in ((4, is_ipv4), (6, ~is_ipv4))
        if share(fitting, has_it) >= MIN_TERM_SHARE
    ]
    aim = _Aim(own, usual, limits, size, listed, is_outbound=share(own, is_from_own & ~is_to_own) > 0.5)
    tags = int(own["wrapping"][own["wrapping"] < ENCAPSULATED].max())
    is_checkable = effective_samples(usual) >= 1 / MAX_LINK_SHARE
    costly: list[tuple[float, Filter]] = []
    lowest_share, has_shape = np.inf, False
    for shapes in zip(*shapes_by_version, strict=True):
        if _lower_bound(checking, _matched(shapes, checking)) < MIN_MATCHED_SHARE:
            continue
        has_shape, rules = True, list(filter(None, map(aim.at_victims, shapes)))
        if not rules or _lower_bound(checking, _matched(rules, checking)) < MIN_MATCHED_SHARE:
            continue
        is_dropped, is_at_targets = _matched(rules, usual), _is_at_targets(usual, own, rules)
        is_lost = is_dropped | _is_of_broken_connection(rules, usual)
        found = Filter(None, rules, tags)
        if len(at_targets := take_rows(usual, is_at_targets)):
            collateral, cost = (
                round(share(at_targets, each[is_at_targets]), 4) for each in (is_dropped, is_lost)
            )
            found = replace(found, collateral=collateral, cost=cost)
        elif effective_samples(usual) >= MIN_IDLE_PROOF_SAMPLES:
            found = replace(found, collateral=0.0, cost=0.0)
        is_clean = is_checkable and _upper_bound(usual, is_dropped) <= MAX_LINK_SHARE
        if is_clean and (found.cost or 0) <= MAX_COLLATERAL:
            return found
        dropped_share, lost_share = (
            share(usual, each) if len(usual) else 0 for each in (is_dropped, is_lost)
        )
        if is_attack and size > MIN_BENEFIT * dropped_share:
            costly.append((lost_share, found))
        lowest_share = min(lowest_share, dropped_share)
    if costly:
        return min(costly, key=lambda each: each[0])[1]
    if not has_shape:
        return Filter("no short rule takes nine in ten of its packets")
    if lowest_share == np.inf:
        return Filter("it looks like usual traffic at its targets, or they are uncertain or in never_block")
    if not is_checkable:
        return Filter("too little usual traffic was sampled to check a filter on")
    return Filter(f"it looks like usual traffic, of which the best rule would take {lowest_share:.1%}")


@dataclass(frozen=True)
class _Aim:
    """Gives a rule its targets. The fields are the arguments of `find_filter`."""

    own: np.ndarray
    usual: np.ndarray
    limits: Limits
    size: float
    listed: Sequence[Network]
    is_outbound: bool

    def at_victims(self, shape: Rule) -> Rule | None:
        """Return a rule for the victims of the packets that `shape` takes, or None if they are not known yet.

        Only a few senders whose targets are unknown, or are surely too many to list, get a rule without targets.
        """
        own, usual = (take_rows(each, shape.matches(each)) for each in (self.own, self.usual))
        # What the usual traffic would add to a target's share, at the rate that a victim must exceed
        scale = MIN_BENEFIT * self.own["packets"].sum() / max(self.size * self.usual["packets"].sum(), 1e-9)
        targets, covered = [], 0.0
        for network, part in victims(own)[:MAX_TARGET_TERMS]:
            if covered >= max(COVERAGES) and network not in self.listed:
                continue
            expected = (
                usual["packets"] @ is_in_prefixes(usual, "target", PrefixSet([network])) if len(usual) else 0
            )
            if part * own["packets"].sum() > scale * expected:
                targets.append(network)
            covered += part
        if covered < MIN_MATCHED_SHARE:
            if not shape.sources or not are_targets_scattered(own, MAX_TARGET_TERMS):
                return None
            targets = []
        elif not targets:
            return None
        if self.is_outbound and not shape.sources:
            senders = collapsed([each for each in self.limits.own_networks if each.version == shape.version])
            shape = replace(shape, sources=senders)
        return self.limits.applied_to(replace(shape, targets=targets))


def _is_at_targets(usual: np.ndarray, own: np.ndarray, rules: Sequence[Rule]) -> np.ndarray:
    """Return which usual rows go to the rules' targets. For rules without any, the episode's targets serve."""
    targets = [each for rule in rules for each in rule.targets]
    if not all(rule.targets for rule in rules):
        targets += [network for network, _ in dominant_prefixes(own, "target", MIN_TARGET_SHARE)]
    return is_in_prefixes(usual, "target", PrefixSet(targets))


def _is_of_broken_connection(rules: Sequence[Rule], usual: np.ndarray) -> np.ndarray:
    """Return which usual rows belong to TCP connections whose handshakes or acknowledgements the rules drop."""
    is_broken = np.zeros(len(usual), bool)
    is_to_server = usual["destination_port"] <= usual["source_port"]
    for rule in rules:
        tcp_flags = {each.flags for each in rule.vectors if each.protocol == TCP}
        for flags in tcp_flags & ESSENTIAL_TCP_BYTES.keys():
            least, most = (n + IPV4_HEADER_BYTES * (rule.version == 4) for n in ESSENTIAL_TCP_BYTES[flags])
            has_other_lengths = rule.lengths and (rule.lengths[1] < least or rule.lengths[0] > most)
            if has_other_lengths and not rule.matches(take_rows(usual, usual["flags"] == flags)).any():
                continue
            essential = usual.copy()
            essential["flags"] = flags
            is_sent = is_to_server == (flags == SYN) if flags & SYN else True
            is_broken |= replace(rule, lengths=None).matches(essential) & (usual["protocol"] == TCP) & is_sent
    return is_broken


def _shapes(version: int, sample: np.ndarray, enough: float) -> Iterator[Rule]:
    """Yield rules without targets that cover `enough` of the sample, from the plainest to the narrowest."""
    sources = _sources(sample, enough)
    has_few_sources = len(np.unique(hosts(sample, "source"))) <= MAX_ALWAYS_NAMED_SOURCES
    rule = Rule(version, (), _vectors(sample, enough), sources if has_few_sources else ())
    yield rule
    yield replace(rule, sources=sources)
    shortest, longest = np.quantile(
        sample["ip_length"], LENGTH_QUANTILES, weights=sample["packets"], method="inverted_cdf"
    ).tolist()
    rule = replace(rule, lengths=(shortest, longest) if shortest > 0 else None)
    yield rule
    yield replace(rule, sources=sources)


def _sources(sample: np.ndarray, enough: float) -> list[Network]:
    """Return a short list of prefixes that covers the sources, or nothing if there is no useful one."""
    found = dominant_prefixes(sample, "source", MIN_TERM_SHARE)[:MAX_TERMS]
    shares = np.cumsum([part for _, part in found])
    networks = [network for network, _ in found[: np.searchsorted(shares, enough) + 1]]
    is_useful = (
        found
        and shares[-1] >= min(COVERAGES)
        and min(n.prefixlen for n in networks) >= MIN_SPECIFIC_PREFIX_LENGTH
    )
    return collapsed(networks) if is_useful else []


def _vectors(sample: np.ndarray, enough: float) -> list[Vector]:
    """Return a short list of vectors that covers `enough` of the sample, or nothing if there is none."""
    found: list[Vector] = []
    missing = sample["packets"].sum() * enough
    for vector, indices in vectors(sample, MIN_TERM_SHARE):
        if missing > 0 and sample["samples"][indices].sum() >= MIN_VECTOR_SAMPLES:
            found.append(vector)
            missing -= sample["packets"][indices].sum()
    found = [vector for vector in found if not any(_is_within(vector, other) for other in found)]
    return found if len(found) <= MAX_TERMS and all(v.protocol != UNKNOWN for v in found) else []


def _is_within(narrow: Vector, wide: Vector) -> bool:
    """Whether `wide` is another vector that takes every packet of `narrow`."""
    parts = zip(
        (narrow.source_port, narrow.destination_port, narrow.flags),
        (wide.source_port, wide.destination_port, wide.flags),
        strict=True,
    )
    is_alike = narrow != wide and (narrow.protocol, narrow.is_fragment) == (wide.protocol, wide.is_fragment)
    return is_alike and all(wanted in (UNKNOWN, value) for value, wanted in parts)


def _matched(rules: Sequence[Rule], sample: np.ndarray) -> np.ndarray:
    return np.any([rule.matches(sample) for rule in rules], axis=0)


def _upper_bound(sample: np.ndarray, which: np.ndarray) -> float:
    """Return the share of these rows plus about one standard error. It is above 0 even if there are none."""
    part, size = min(share(sample, which), 1), effective_samples(sample)
    return min(part + (1 + np.sqrt(part * (1 - part) * size)) / size, 1)


def _lower_bound(sample: np.ndarray, which: np.ndarray) -> float:
    return 1 - _upper_bound(sample, ~which)
