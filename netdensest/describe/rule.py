"""A firewall rule for one IP version: which sampled packets it takes, and how tcpdump and nftables spell it."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from netdensest.capture.batch import IPV4
from netdensest.capture.headers import (
    FIRST_FRAGMENT,
    LATER_FRAGMENT,
    SCTP,
    TCP,
    TCP_FLAGS_MASK,
    UDP,
    UNKNOWN,
)
from netdensest.capture.prefix_set import PrefixSet
from netdensest.capture.protocols import SYN
from netdensest.describe.groups import is_in_prefixes
from netdensest.describe.services import Vector
from netdensest.describe.targets import Network, format_network

KEYWORDS = {TCP: "tcp", UDP: "udp", SCTP: "sctp"}


@dataclass(frozen=True)
class Rule:
    """A rule that matches a packet if all its parts do. An empty part matches every packet."""

    version: int
    targets: Sequence[Network]
    vectors: Sequence[Vector]
    sources: Sequence[Network] = ()
    lengths: tuple[int, int] | None = None  # as IP headers state them
    spared: Sequence[Network] = ()  # as sources, and as targets too if it names none

    @property
    def spared_targets(self) -> Sequence[Network]:
        return () if self.targets else self.spared

    def matches(self, sample: np.ndarray) -> np.ndarray:
        """Return which rows tcpdump would match. It does not look past IPv6's extension headers."""
        targets, sources, spared = self._prefix_sets
        is_matched = (sample["high"] == IPV4) == (self.version == 4)
        if self.targets:
            is_matched &= is_in_prefixes(sample, "target", targets)
        if self.sources:
            is_matched &= is_in_prefixes(sample, "source", sources)
        if self.spared:
            is_matched &= ~is_in_prefixes(sample, "source", spared)
        if self.spared_targets:
            is_matched &= ~is_in_prefixes(sample, "target", spared)
        if self.lengths:
            is_matched &= (sample["ip_length"] >= self.lengths[0]) & (sample["ip_length"] <= self.lengths[1])
        if self.vectors:
            is_matched &= np.any([self._fits(vector, sample) for vector in self.vectors], axis=0)
        return is_matched

    def covers(self, other: "Rule") -> bool:
        """Whether it is sure to take every packet that the other rule takes, apart from those that it spares."""
        if self.version != other.version:
            return False
        for own, others in ((self.targets, other.targets), (self.sources, other.sources)):
            if own and not (others and all(any(a[0] in b and a[-1] in b for b in own) for a in others)):
                return False
        if self.vectors and not (other.vectors and set(other.vectors) <= set(self.vectors)):
            return False
        (least, most), (shortest, longest) = (each.lengths or (0, math.inf) for each in (self, other))
        return least <= shortest and longest <= most

    @cached_property
    def _prefix_sets(self) -> tuple[PrefixSet, PrefixSet, PrefixSet]:
        return PrefixSet(self.targets), PrefixSet(self.sources), PrefixSet(self.spared)

    def _fits(self, vector: Vector, sample: np.ndarray) -> np.ndarray:
        fits = sample["protocol"] == vector.protocol
        if vector.is_fragment:
            return fits & (sample["fragment"] == LATER_FRAGMENT)
        is_first_fragment = (sample["fragment"] == FIRST_FRAGMENT) & self._takes_first_fragments(vector)
        fits &= (sample["is_extended"] == 0) | is_first_fragment
        for column, port in (
            ("source_port", vector.source_port),
            ("destination_port", vector.destination_port),
        ):
            if port != UNKNOWN:
                fits &= sample[column] == port
        if vector.flags != UNKNOWN:  # the packets of a record with mixed flags may have any but SYN
            fits &= (sample["flags"] == vector.flags) | (
                (sample["flags"] == UNKNOWN) & (not vector.flags & SYN)
            )
        return fits

    def _takes_first_fragments(self, vector: Vector) -> bool:
        """Whether the vector's ports must be looked for behind IPv6's fragment header too."""
        is_fragmented = any(each.is_fragment and each.protocol == vector.protocol for each in self.vectors)
        return self.version == 6 and is_fragmented and not vector.is_fragment and vector.flags == UNKNOWN

    def tcpdump(self) -> str:
        """Return the rule as an expression in tcpdump's syntax."""
        ip, length = ("ip", "ip[2:2]") if self.version == 4 else ("ip6", "ip6[4:2]")
        parts = [_either(_hosts("dst", self.targets)), _either(_hosts("src", self.sources))]
        terms = [self._terms(vector) for vector in self.vectors]
        terms += [
            _first_fragment_terms(vector) for vector in self.vectors if self._takes_first_fragments(vector)
        ]
        parts.append(_either([" and ".join(each) for each in terms]))
        if self.lengths:
            parts.append(f"{length} >= {self.lengths[0]} and {length} <= {self.lengths[1]}")
        parts += [f"not {term}" for term in _hosts("src", self.spared) + _hosts("dst", self.spared_targets)]
        return " and ".join(filter(None, parts if self.targets or self.sources else [ip, *parts]))

    def _terms(self, vector: Vector) -> Iterator[str]:
        if vector.is_fragment and self.version == 6:
            yield f"ip6[6] == 44 and ip6[40] == {vector.protocol} and ip6[42:2] & 0xfff8 != 0"
            return
        yield KEYWORDS.get(vector.protocol, f"proto {vector.protocol}")
        if vector.is_fragment:
            yield "ip[6:2] & 0x1fff != 0"
        if vector.source_port != UNKNOWN:
            yield f"src port {vector.source_port}"
        if vector.destination_port != UNKNOWN:
            yield f"dst port {vector.destination_port}"
        if vector.flags != UNKNOWN:
            flags = "tcp[13]" if self.version == 4 else "ip6[6] == 6 and ip6[53]"
            yield f"{flags} & {TCP_FLAGS_MASK:#x} == {vector.flags:#04x}"

    def nftables(self, family: str = "inet") -> list[str]:
        """Return the matches of an nftables rule for each vector, in a table of the family inet or bridge."""
        ip = "ip" if self.version == 4 else "ip6"
        any_address = f"meta nfproto ipv{self.version}" if family == "inet" else f"meta protocol {ip}"
        parts = [] if self.targets or self.sources else [any_address]
        for key, networks in (
            ("daddr", self.targets),
            ("saddr", self.sources),
            ("saddr !=", self.spared),
            ("daddr !=", self.spared_targets),
        ):
            if networks:
                listed = ", ".join(map(format_network, networks))
                parts.append(f"{ip} {key} " + (f"{{ {listed} }}" if len(networks) > 1 else listed))
        if self.lengths:
            parts.append(f"{ip} length " + "-".join(map(str, sorted(set(self.lengths)))))
        return [" ".join([*parts, *self._matches(vector)]) for vector in self.vectors] or [" ".join(parts)]

    def _matches(self, vector: Vector) -> Iterator[str]:
        keyword = KEYWORDS.get(vector.protocol, vector.protocol)
        if vector.is_fragment:
            yield (
                f"ip protocol {keyword} ip frag-off & 0x1fff != 0"
                if self.version == 4
                else f"frag nexthdr {keyword} frag frag-off != 0"
            )
        elif vector == Vector(vector.protocol):
            yield f"meta l4proto {keyword}"
        if vector.source_port != UNKNOWN:
            yield f"{keyword} sport {vector.source_port}"
        if vector.destination_port != UNKNOWN:
            yield f"{keyword} dport {vector.destination_port}"
        if vector.flags != UNKNOWN:
            yield f"tcp flags & {TCP_FLAGS_MASK:#x} == {vector.flags:#04x}"


def tcpdump_expression(rules: Sequence[Rule], tags: int) -> str:
    """Join the rules, for frames with up to so many VLAN tags. Each `vlan` shifts the offsets after it."""
    whole = bare = (
        rules[0].tcpdump() if len(rules) == 1 else " or ".join(f"({rule.tcpdump()})" for rule in rules)
    )
    for _ in range(tags):
        whole = f"({bare}) or (vlan and ({whole}))"
    return whole


def _first_fragment_terms(vector: Vector) -> Iterator[str]:
    """Yield the terms that match the vector in a first fragment of IPv6.

    The fragment header has the type 44 and takes bytes 40 to 47, so the ports follow at 48 and 50.
    """
    yield f"ip6[6] == 44 and ip6[40] == {vector.protocol} and ip6[42:2] & 0xfff8 == 0"
    for offset, port in ((48, vector.source_port), (50, vector.destination_port)):
        if port != UNKNOWN:
            yield f"ip6[{offset}:2] == {port}"


def _hosts(side: str, networks: Sequence[Network]) -> list[str]:
    return [
        f"{side} {'net' if network.num_addresses > 1 else 'host'} {format_network(network)}"
        for network in networks
    ]


def _either(terms: Sequence[str]) -> str:
    """Join the terms with `or`. They need brackets, since to tcpdump `and` binds no tighter than `or`."""
    if len(terms) <= 1:
        return "".join(terms)
    return "(" + " or ".join(f"({term})" if " and " in term else term for term in terms) + ")"
