"""Writes FlowSpec rules and blackhole routes for GoBGP, ExaBGP and BIRD. Each takes one line."""

import shlex
import struct
from abc import ABC, abstractmethod
from collections.abc import Iterator

from netdensest.capture.headers import TCP_FLAGS_MASK, UNKNOWN
from netdensest.describe.flowspec import FlowRule
from netdensest.describe.targets import Network

BLACKHOLE_COMMUNITY = 65535, 666  # RFC 7999
# This lies in the discard prefix of RFC 6666; a session over IPv4 has no IPv6 next hop.
IPV6_DISCARD_NEXT_HOP = "100::1"


class RouterSyntax(ABC):
    """The syntax of one BGP daemon. With `undo`, its lines withdraw what they would otherwise announce."""

    def __init__(self, *, undo: bool, bytes_per_second: int = 0) -> None:
        """Each FlowSpec rule lets `bytes_per_second` through."""
        self.undo, self.bytes_per_second = undo, bytes_per_second

    @property
    def action(self) -> list[str]:
        """What a rule does, in the words of GoBGP and ExaBGP."""
        return ["rate-limit", str(self.bytes_per_second)] if self.bytes_per_second else ["discard"]

    @abstractmethod
    def flow(self, rule: FlowRule) -> str:
        """Return a line for a rule that discards or limits the packets."""

    @abstractmethod
    def blackhole(self, host: Network) -> str:
        """Return a line for a host route with the blackhole community."""


class GoBgp(RouterSyntax):
    """Shell commands for the client of GoBGP."""

    FLAG_NAMES = "F", "S", "R", "P", "A", "U"

    def flow(self, rule: FlowRule) -> str:
        words = ["match"]
        for name, value in _components(rule, "==", self.FLAG_NAMES):
            words += [name, value]
        return self._command(f"ipv{rule.version}-flowspec", [*words, "then", *self.action])

    def blackhole(self, host: Network) -> str:
        next_hop = ["nexthop", IPV6_DISCARD_NEXT_HOP] if host.version == 6 else []
        community = "{}:{}".format(*BLACKHOLE_COMMUNITY)
        return self._command(f"ipv{host.version}", [str(host), *next_hop, "community", community])

    def _command(self, family: str, words: list[str]) -> str:
        return shlex.join(["gobgp", "global", "rib", "-a", family, "del" if self.undo else "add", *words])


class ExaBgp(RouterSyntax):
    """Commands for the API of ExaBGP."""

    FLAG_NAMES = "fin", "syn", "rst", "push", "ack", "urgent"

    def flow(self, rule: FlowRule) -> str:
        components = _components(rule, "=", self.FLAG_NAMES)
        if rule.version == 6:
            components = (
                ("next-header" if name == "protocol" else name, value) for name, value in components
            )
        matches = " ".join(f"{name} {value};" for name, value in components)
        return f"{self._verb} flow route {{ match {{ {matches} }} then {{ {' '.join(self.action)}; }} }}"

    def blackhole(self, host: Network) -> str:
        next_hop = IPV6_DISCARD_NEXT_HOP if host.version == 6 else "self"
        return f"{self._verb} route {host} next-hop {next_hop} community [{'{}:{}'.format(*BLACKHOLE_COMMUNITY)}]"

    @property
    def _verb(self) -> str:
        return "withdraw" if self.undo else "announce"


class Bird(RouterSyntax):
    """Routes for a static protocol of BIRD 2. They are withdrawn by deleting them from its configuration."""

    # The first four bytes of FlowSpec's traffic-rate extended community. The other four are the rate, as a float.
    TRAFFIC_RATE = 0x8006_0000

    def flow(self, rule: FlowRule) -> str:
        vector = rule.vector
        parts = [
            f"{name} {prefix}" for name, prefix in (("dst", rule.target), ("src", rule.source)) if prefix
        ]
        if vector:
            parts.append(f"{'proto' if rule.version == 4 else 'next header'} {vector.protocol}")
            ports = ("dport", vector.destination_port), ("sport", vector.source_port)
            parts += [f"{name} {port}" for name, port in ports if port != UNKNOWN]
            if vector.flags != UNKNOWN:
                parts.append(f"tcp flags {vector.flags:#04x}/{TCP_FLAGS_MASK:#04x}")
        if rule.lengths:
            parts.append("length {}..{}".format(*rule.lengths))
        if vector and vector.is_fragment:
            parts.append("fragment is_fragment")
        rate = int.from_bytes(struct.pack("!f", self.bytes_per_second))
        action = f"bgp_ext_community.add((generic, {self.TRAFFIC_RATE:#x}, {rate:#x}));"
        return f"route flow{rule.version} {{ {'; '.join(parts)}; }} {{ {action} }};"

    def blackhole(self, host: Network) -> str:
        return f"route {host} blackhole {{ bgp_community.add({BLACKHOLE_COMMUNITY}); }};"


ROUTER_SYNTAXES: dict[str, type[RouterSyntax]] = {"gobgp": GoBgp, "exabgp": ExaBgp, "bird": Bird}


def _components(rule: FlowRule, equals: str, flag_names: tuple[str, ...]) -> Iterator[tuple[str, str]]:
    """Yield the names and values of a rule's components, which GoBGP and ExaBGP write nearly alike."""
    yield from (
        (name, str(prefix))
        for name, prefix in (("destination", rule.target), ("source", rule.source))
        if prefix
    )
    if vector := rule.vector:
        numbers = {
            "protocol": vector.protocol,
            "destination-port": vector.destination_port,
            "source-port": vector.source_port,
        }
        yield from ((name, f"{equals}{number}") for name, number in numbers.items() if number != UNKNOWN)
        if vector.flags != UNKNOWN:
            yield (
                "tcp-flags",
                "&".join(
                    f"{'=' if vector.flags >> bit & 1 else '!'}{name}" for bit, name in enumerate(flag_names)
                ),
            )
        if vector.is_fragment:
            yield "fragment", "is-fragment"
    if rule.lengths:
        yield "packet-length", ">={}&<={}".format(*rule.lengths)
