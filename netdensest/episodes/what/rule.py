"""A firewall rule for one IP version: which sampled packets it takes, and how tcpdump and nftables spell it."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from netdensest.capture.batch import IPV4
from netdensest.capture.headers import (
    FROM_A_RECORD,
    LATER_FRAGMENT,
    SCTP,
    TCP,
    TCP_FLAGS,
    UDP,
    UNKNOWN,
    WHOLE,
)
from netdensest.capture.prefix_set import PrefixSet
from netdensest.episodes.what.services import Vector
from netdensest.episodes.what.targets import Network, spelt

KEYWORDS = {TCP: "tcp", UDP: "udp", SCTP: "sctp"}


@dataclass(frozen=True)
class Rule:
    """All parts must hold, and an empty one always does."""

    version: int
    targets: Sequence[Network]
    vectors: Sequence[Vector]
    sources: Sequence[Network] = ()
    lengths: tuple[int, int] | None = None  # as IP headers state them
    spared: Sequence[Network] = ()

    def takes(self, sample: np.ndarray) -> np.ndarray:
        """As tcpdump would, which does not look past IPv6's extension headers."""
        source = (sample["high"].copy(), sample["low"].copy())
        target = (sample["to_high"].copy(), sample["to_low"].copy())
        is_taken = (source[0] == IPV4) == (self.version == 4)
        for networks, addresses in ((self.targets, target), (self.sources, source)):
            if networks:
                is_taken &= PrefixSet(networks).contains(*addresses)
        if self.spared:
            is_taken &= ~PrefixSet(self.spared).contains(*source)
        if self.lengths:
            is_taken &= (sample["ip_length"] >= self.lengths[0]) & (sample["ip_length"] <= self.lengths[1])
        if self.vectors:
            is_taken &= np.any([self._fits(vector, sample) for vector in self.vectors], axis=0)
        return is_taken

    def _fits(self, vector: Vector, sample: np.ndarray) -> np.ndarray:
        fits = sample["protocol"] == vector.protocol
        if vector.is_fragment:
            return fits & (
                sample["fragment"] == LATER_FRAGMENT if self.version == 4 else sample["fragment"] != WHOLE
            )
        fits &= sample["is_extended"] == 0
        for column, port in (
            ("source_port", vector.source_port),
            ("destination_port", vector.destination_port),
        ):
            if port != UNKNOWN:
                fits &= sample[column] == port
        if vector.flags != UNKNOWN:  # a flow with these flags among others may hold a packet with just these
            seen = np.where(sample["link"] == FROM_A_RECORD, sample["flags"] & vector.flags, sample["flags"])
            fits &= seen == vector.flags
        return fits

    def tcpdump(self) -> str:
        ip, length = ("ip", "ip[2:2]") if self.version == 4 else ("ip6", "ip6[4:2]")
        parts = [_either(_hosts("dst", self.targets)), _either(_hosts("src", self.sources))]
        parts = [*parts, _either([" and ".join(self._terms(v)) for v in self.vectors])]
        if self.lengths:
            parts.append(f"{length} >= {self.lengths[0]} and {length} <= {self.lengths[1]}")
        parts += [f"not {term}" for term in _hosts("src", self.spared)]
        return " and ".join(filter(None, parts if self.targets or self.sources else [ip, *parts]))

    def _terms(self, vector: Vector) -> Iterator[str]:
        if vector.is_fragment and self.version == 6:
            yield f"ip6[6] == 44 and ip6[40] == {vector.protocol}"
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
            yield f"{flags} & {TCP_FLAGS:#x} == {vector.flags:#04x}"

    def nftables(self) -> list[str]:
        """The matches of a rule for each vector, in a table of the family inet."""
        ip = "ip" if self.version == 4 else "ip6"
        parts = [] if self.targets or self.sources else [f"meta nfproto ipv{self.version}"]
        for key, networks in (("daddr", self.targets), ("saddr", self.sources), ("saddr !=", self.spared)):
            if networks:
                listed = ", ".join(map(spelt, networks))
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
                else f"frag nexthdr {keyword}"
            )
        elif vector == Vector(vector.protocol):
            yield f"meta l4proto {keyword}"
        if vector.source_port != UNKNOWN:
            yield f"{keyword} sport {vector.source_port}"
        if vector.destination_port != UNKNOWN:
            yield f"{keyword} dport {vector.destination_port}"
        if vector.flags != UNKNOWN:
            yield f"tcp flags & {TCP_FLAGS:#x} == {vector.flags:#04x}"


def tcpdump_expression(rules: Sequence[Rule], tags: int) -> str:
    """For frames with up to so many VLAN tags. Each `vlan` shifts the offsets of all that follows it."""
    whole = bare = (
        rules[0].tcpdump() if len(rules) == 1 else " or ".join(f"({rule.tcpdump()})" for rule in rules)
    )
    for _ in range(tags):
        whole = f"({bare}) or (vlan and ({whole}))"
    return whole


def _hosts(side: str, networks: Sequence[Network]) -> list[str]:
    return [
        f"{side} {'net' if network.num_addresses > 1 else 'host'} {spelt(network)}" for network in networks
    ]


def _either(terms: Sequence[str]) -> str:
    """To tcpdump, `and` binds no tighter than `or`."""
    if len(terms) <= 1:
        return "".join(terms)
    return "(" + " or ".join(f"({term})" if " and " in term else term for term in terms) + ")"
