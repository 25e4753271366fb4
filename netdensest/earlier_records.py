"""Recovers from the text of an earlier release's record what records now hold as data.

Those releases wrote a filter only as text for nftables and tcpdump, and marked an attack only by its name.
"""

import re
from collections.abc import Sequence
from ipaddress import ip_network
from typing import Any

PROTOCOLS = {"tcp": 6, "udp": 17, "sctp": 132}


def is_attack_name(name: str | None) -> bool:
    return name is not None and name.endswith((" flood", " reflection"))


def rules(nftables: Sequence[str], tcpdump: str | None) -> list[dict[str, Any]]:
    """Return the fields of each `FilterRule`. Consecutive lines that differ only in their vectors are one rule."""
    found: list[tuple[dict[str, Any], list[dict[str, Any]]]] = []
    for line in nftables:
        if not found or found[-1][0] != _addresses(line):
            found.append((_addresses(line), []))
        found[-1][1].extend(_vectors(line))
    tags = (tcpdump or "").count("vlan and")
    return [rule | {"vectors": vectors, "vlan_tags": tags} for rule, vectors in found]


def _addresses(line: str) -> dict[str, Any]:
    def prefixes(key: str) -> list[str]:
        found = re.search(rf"ip6? {key} (?:\{{ (.*?) \}}|([\da-f.:/]+))", line)
        return [str(ip_network(text)) for text in (found[1] or found[2]).split(", ")] if found else []

    length = re.search(r"length (\d+)(?:-(\d+))?", line)
    return {
        "ip_version": 6 if line.startswith(("ip6", "meta nfproto ipv6")) else 4,
        "targets": prefixes("daddr"),
        "sources": prefixes("saddr"),
        "spared_sources": prefixes("saddr !="),
        "lengths": (int(length[1]), int(length[2] or length[1])) if length else None,
    }


def _vectors(line: str) -> list[dict[str, Any]]:
    """Return the line's vector, if it has one."""

    def number(pattern: str) -> int | None:
        found = re.search(pattern, line)
        return int(found[1], 0) if found else None

    found = re.search(r"(?:ip protocol|nexthdr|l4proto) (\w+)|\b(tcp|udp|sctp) ", line)
    if not found:
        return []
    name = found[1] or found[2]
    vector = {
        "protocol": PROTOCOLS.get(name) or int(name),
        "source_port": number(r"sport (\d+)"),
        "destination_port": number(r"dport (\d+)"),
        "tcp_flags": number(r"flags & \w+ == (\w+)"),
        "fragments": "frag" in line,
    }
    return [vector]
