"""What operators call services and attacks."""

from netdensest.capture.headers import ICMP, ICMP6
from netdensest.capture.protocols import ACK, PSH, REFLECTORS, RST, SERVICES, SYN, protocol_name
from netdensest.describe.services import Vector

TCP_FLOODS = {
    SYN: "SYN flood", SYN | ACK: "SYN-ACK reflection", RST: "RST flood", RST | ACK: "RST flood", ACK: "ACK flood",
    PSH | ACK: "ACK flood",
}  # fmt: skip


def attack_name(vector: Vector, *, is_replies: bool) -> str:
    """Return what an attack with this vector is called. `is_replies` says whether its packets are a reflector's."""
    if vector.is_fragment:
        return "Fragment flood"
    if is_replies and vector.source_port in REFLECTORS:
        return f"{REFLECTORS[vector.source_port]} reflection"
    if vector.protocol in (ICMP, ICMP6):
        return "ICMP flood"
    protocol = protocol_name(vector.protocol)
    return TCP_FLOODS.get(vector.flags) or f"{'IP' if protocol.isdecimal() else protocol.upper()} flood"


def service_name(vector: Vector) -> str | None:
    known = SERVICES.get(vector.protocol, {})
    return known.get(vector.destination_port) or known.get(vector.source_port)
