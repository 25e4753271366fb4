"""Describes a sample of headers as the targets and services of a record, by the names that operators use."""

import numpy as np

from netdensest.capture.headers import ICMP, ICMP6, UNKNOWN, effective_samples, take_rows
from netdensest.capture.protocols import ACK, PSH, REFLECTORS, RST, SERVICES, SYN, flag_names, protocol_name
from netdensest.describe.services import Vector, vectors
from netdensest.describe.shape import main_vector
from netdensest.describe.targets import dominant_prefixes, format_network
from netdensest.detect.floods.keys import FIRST_REPLY, vectors_of
from netdensest.records import Service, Target

MIN_LISTED_SHARE = 0.03  # of the packets, for a target or a service to be listed
MIN_ATTACK_SHARE = 0.1  # of an attack's packets or bits, for a service to be named as a part of it
MAX_LISTED = 10  # targets or services
MIN_SCATTERED_SHARE = 0.002  # for one of many prefixes, if no target is large
MAX_SCATTERED = 64  # such prefixes, or targets of a flood
MIN_LISTED_VICTIM_SAMPLES = 8  # for a flood's target to be listed, however small its share

TCP_FLOODS = {
    SYN: "SYN flood", SYN | ACK: "SYN-ACK reflection", RST: "RST flood", RST | ACK: "RST flood", ACK: "ACK flood",
    PSH | ACK: "ACK flood",
}  # fmt: skip


def targets_of(sample: np.ndarray, *, is_flood: bool = False) -> list[Target]:
    """Return the main targets or, if those have under half of the packets, the many small ones.

    A flood's sample holds nothing else, so each target is listed that has enough samples not to be a stray.
    """
    if not len(sample):
        return []
    found = dominant_prefixes(sample, "target", MIN_SCATTERED_SHARE)[:MAX_SCATTERED]
    least = (
        min(MIN_LISTED_VICTIM_SAMPLES / effective_samples(sample), MIN_LISTED_SHARE)
        if is_flood
        else MIN_LISTED_SHARE
    )
    main = [
        (network, share) for network, share in (found if is_flood else found[:MAX_LISTED]) if share >= least
    ]
    is_scattered = sum(share for _, share in main) < 0.5 < sum(share for _, share in found)
    return [
        Target(format_network(network), round(share, 4))
        for network, share in (found if is_scattered else main)
    ]


def services_of(sample: np.ndarray, *, is_attack: bool | np.ndarray) -> list[Service]:
    """Return the sample's main services, named as attacks if it is one. A mask says that only some rows are."""
    packets, octets = sample["packets"], sample["packets"] * sample["size"]
    classes = is_attack * vectors_of(sample) if isinstance(is_attack, np.ndarray) else 0
    services = []
    for vector, indices in vectors(sample, MIN_LISTED_SHARE, classes)[:MAX_LISTED]:
        share = float(packets[indices].sum() / packets.sum())
        bits_share = float(octets[indices].sum() / octets.sum()) if octets.any() else None
        own = take_rows(sample, indices)
        is_replies = main_vector(own) >= FIRST_REPLY
        if isinstance(is_attack, np.ndarray):
            is_named = is_attack[indices[0]]
        else:
            is_named = is_attack and max(share, bits_share or 0) >= MIN_ATTACK_SHARE
        service = Service(
            protocol=protocol_name(vector.protocol),
            source_port=None if vector.source_port == UNKNOWN else vector.source_port,
            destination_port=None if vector.destination_port == UNKNOWN else vector.destination_port,
            share=round(share, 4),
            bits_share=bits_share and round(bits_share, 4),
            tcp_flags=flag_names(vector.flags),
            fragments=vector.is_fragment,
            name=_attack_name(vector, is_replies=is_replies) if is_named else _service_name(vector),
            is_attack=bool(is_named),
        )
        if vector.protocol != UNKNOWN:
            services.append(service)
    if any(service.is_attack and not service.fragments for service in services):
        for service in services:  # the fragments are those of that attack's large packets
            if service.fragments:
                service.name, service.is_attack = None, False
    return services


def mean_size(sample: np.ndarray) -> float | None:
    """Return the mean size in bytes of those packets whose size is known."""
    known = sample["packets"] * (sample["size"] > 0)
    return float(known @ sample["size"] / known.sum()) if known.any() else None


def _attack_name(vector: Vector, *, is_replies: bool) -> str:
    """Return what an attack with this vector is called. `is_replies` says whether its packets are a reflector's."""
    if vector.is_fragment:
        return "Fragment flood"
    if is_replies and vector.source_port in REFLECTORS:
        return f"{REFLECTORS[vector.source_port]} reflection"
    if vector.protocol in (ICMP, ICMP6):
        return "ICMP flood"
    protocol = protocol_name(vector.protocol)
    return TCP_FLOODS.get(vector.flags) or f"{'IP' if protocol.isdecimal() else protocol.upper()} flood"


def _service_name(vector: Vector) -> str | None:
    known = SERVICES.get(vector.protocol, {})
    return known.get(vector.destination_port) or known.get(vector.source_port)
