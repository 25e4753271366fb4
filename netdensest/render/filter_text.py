"""Says what an episode's filter costs: how much usual traffic it takes, and what it breaks."""

from netdensest.capture.headers import ICMP, ICMP6, TCP, UDP
from netdensest.capture.protocols import ACK, REFLECTORS, SYN, flag_names, protocol_name
from netdensest.records import EpisodeRecord, FilterRule, FilterVector
from netdensest.render.text import percent


def filter_cost(record: EpisodeRecord) -> str:
    """Return the cost in one or two sentences, or nothing if there is no filter."""
    if not record.filter:
        return ""
    broken = dict.fromkeys(_broken_by(rule) for rule in record.rules)
    breaks = f"This filter stops {'; and '.join(broken)}."
    if (cost := record.filter_cost_share) is None:
        return f"{breaks} It is not known how much of the target's usual traffic that is."
    return f"{breaks} That is {percent(cost) if cost else 'none'} of the target's usual packets."


def _broken_by(rule: FilterRule) -> str:
    words = ", ".join(dict.fromkeys(map(_vector_words, rule.vectors))) or "all traffic"
    limits = ["from its sources"] * bool(rule.sources) + ["in packets of its lengths"] * bool(rule.lengths)
    return ", ".join([words, *limits]) if len(rule.vectors) > 1 else " ".join([words, *limits])


def _vector_words(vector: FilterVector) -> str:
    protocol, flags, name = vector.protocol, vector.tcp_flags, protocol_name(vector.protocol)
    name = f"IP protocol {name}" if name.isdecimal() else name.upper()
    ports = (("from", vector.source_port), ("to", vector.destination_port))
    place = "".join(f" {side} port {port}" for side, port in ports if port is not None)
    if vector.fragments:
        return f"{name} packets that come in fragments"
    if protocol == TCP and flags == SYN:
        return f"all new connections{place}"
    if protocol == TCP and flags == SYN | ACK:
        return f"the target's own new connections, by their SYN-ACKs{place}"
    if protocol == TCP and (flags is None or flags & ACK):
        return f"all TCP connections{place}"
    if protocol == TCP:
        return f"TCP with the flags {flag_names(flags or 0)}{place}"
    if protocol == UDP and vector.source_port in REFLECTORS:
        return f"the replies to the target's own {REFLECTORS[vector.source_port]} requests"
    if protocol in (ICMP, ICMP6):
        return "ping and path MTU discovery" + ", and neighbour discovery" * (protocol == ICMP6)
    return f"all {name}{place}" + " (DNS replies too)" * (protocol == UDP and not place)
