"""A filter that takes an episode's packets and spares the usual ones, or the reason why there is none.

Half of the episode's sample shapes a few candidates, from the plainest to the narrowest. The other half and the
usual traffic, which shaped nothing, choose among them.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from ipaddress import collapse_addresses
from itertools import chain
from typing import Any

import numpy as np

from netdensest.capture.batch import IPV4
from netdensest.capture.headers import BURIED, UNKNOWN, chosen
from netdensest.episodes.tuning import FEW
from netdensest.episodes.what.rule import Rule, tcpdump_expression
from netdensest.episodes.what.services import Vector, vectors
from netdensest.episodes.what.targets import Network, gatherings

LEAST_TAKEN, MOST_HARMED = 0.9, 0.001
COVERAGES = 0.98, 0.94  # of the packets, by each part of a rule; the second leaves more strays aside
LEAST = 0.01  # of the packets, for a term of a rule
MOST_TERMS = 12
HANDFUL = 8  # sources, which a rule then always names


@dataclass(frozen=True)
class Filter:
    reason: str | None = None  # why there is none
    tcpdump: str | None = None
    nftables: list[str] = field(default_factory=list)


def find_filter(own: np.ndarray, usual: np.ndarray, never_block: Sequence[Network]) -> Filter:
    shaping, checking = own[::2], own[1::2]
    if len(checking) < FEW:
        return Filter("too few of its packets were sampled to check a filter on")
    if _effective_size(usual) < 1 / MOST_HARMED:
        return Filter("too little usual traffic was sampled to check a filter on")
    if _share(own, own["wrapping"] == BURIED) > 1 - LEAST_TAKEN:
        return Filter("its packets are inside a tunnel, MPLS or PPPoE, where a plain filter does not reach")
    is_ipv4 = shaping["high"] == IPV4
    families = [(4, is_ipv4), (6, ~is_ipv4)]
    ladders = [
        chain.from_iterable(map(partial(_ladder, version, chosen(shaping, has_it), never_block), COVERAGES))
        for version, has_it in families
        if _share(shaping, has_it) >= LEAST
    ]
    least_harm = None
    for rules in zip(*ladders, strict=True):
        if _least_share(checking, _taken(rules, checking)) < LEAST_TAKEN:
            continue
        is_harmed = _taken(rules, usual)
        if _most_share(usual, is_harmed) <= MOST_HARMED:
            tags = int(own["wrapping"][own["wrapping"] < BURIED].max())
            return Filter(
                None, tcpdump_expression(rules, tags), [line for r in rules for line in r.nftables()]
            )
        least_harm = min(least_harm or 1, _most_share(usual, is_harmed))
    if least_harm is None:
        return Filter("no short rule takes nine in ten of its packets")
    return Filter(f"it looks like usual traffic, of which the best rule would take up to {least_harm:.1%}")


def _ladder(
    version: int, sample: np.ndarray, never_block: Sequence[Network], enough: float
) -> Iterator[Rule]:
    spared = _collapsed([network for network in never_block if network.version == version])
    targets, sources = _places(sample, "to_high", "to_low", enough), _places(sample, "high", "low", enough)
    is_handful = len(np.unique(sample["low"])) <= HANDFUL
    rule = Rule(version, targets, _vectors(sample, enough), sources if is_handful else (), spared=spared)
    yield rule
    yield replace(rule, sources=sources)
    shortest, longest = np.quantile(
        sample["ip_length"], [LEAST, 1 - LEAST], weights=sample["packets"], method="inverted_cdf"
    ).tolist()
    rule = replace(rule, lengths=(shortest, longest) if shortest > 0 else None)
    yield rule
    yield replace(rule, sources=sources)


def _places(sample: np.ndarray, high: str, low: str, enough: float) -> list[Network]:
    """Nothing, if a short list cannot cover them or would say next to nothing."""
    found = gatherings(sample[high], sample[low], sample["packets"], LEAST)[:MOST_TERMS]
    shares = np.cumsum([share for _, share in found])
    networks = [network for network, _ in found[: np.searchsorted(shares, enough) + 1]]
    is_useful = found and shares[-1] >= min(COVERAGES) and min(n.prefixlen for n in networks) >= 8
    return _collapsed(networks) if is_useful else []


def _vectors(sample: np.ndarray, enough: float) -> list[Vector]:
    found: list[Vector] = []
    missing = sample["packets"].sum() * enough
    for vector, places in vectors(sample, LEAST):
        if missing > 0:
            found.append(vector)
            missing -= sample["packets"][places].sum()
    found = [vector for vector in found if not any(_is_within(vector, other) for other in found)]
    return found if len(found) <= MOST_TERMS and all(v.protocol != UNKNOWN for v in found) else []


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


def _taken(rules: Sequence[Rule], sample: np.ndarray) -> np.ndarray:
    return np.any([rule.takes(sample) for rule in rules], axis=0)


def _share(sample: np.ndarray, which: np.ndarray) -> float:
    return float(sample["packets"] @ which / sample["packets"].sum())


def _effective_size(sample: np.ndarray) -> float:
    """The number of rows of equal weight that would be as telling. A huge flow record was sure to be
    picked, so it adds no more doubt than a large one."""
    packets = sample["packets"]
    if not len(packets):
        return 0
    return float(packets.sum() ** 2 / (packets @ np.minimum(packets, np.median(packets) * FEW)))


def _most_share(sample: np.ndarray, which: np.ndarray) -> float:
    """About one standard error above the estimate, and above 0 even if no row is among them."""
    share, size = _share(sample, which), _effective_size(sample)
    return min(share + (1 + np.sqrt(share * (1 - share) * size)) / size, 1)


def _least_share(sample: np.ndarray, which: np.ndarray) -> float:
    return 1 - _most_share(sample, ~which)
