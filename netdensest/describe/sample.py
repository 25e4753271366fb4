"""Describes a sample of headers as the targets and services of a record."""

import numpy as np

from netdensest.capture.headers import UDP, UNKNOWN, effective_samples, take_rows
from netdensest.capture.protocols import REFLECTORS, SYN, flag_names, protocol_name
from netdensest.describe import names
from netdensest.describe.answers import is_answered
from netdensest.describe.groups import effective_count
from netdensest.describe.services import Vector, vectors
from netdensest.describe.shape import handshakes_complete, main_vector
from netdensest.describe.targets import dominant_prefixes, format_network
from netdensest.detect.floods.keys import FIRST_REPLY
from netdensest.records import Service, Target
from netdensest.windows.input_sample import TimedSample

MIN_LISTED_SHARE = 0.03  # of the packets
MIN_ATTACK_SHARE = 0.1  # of an attack's packets or bits, for a service to be named as a part of it
MAX_LISTED = 10
MIN_SCATTERED_SHARE = 0.002  # for one of many prefixes, if no target is large
MAX_SCATTERED = 64
MIN_VICTIM_SAMPLES = 8  # for a flood's target to be listed, however small its share
MIN_REFLECTION_SOURCES = 10  # for traffic outside an episode to look like an attack
MIN_REFLECTION_BYTES = {
    "DNS": 512,
    "SNMP": 512,
    "NTP": 128,
}  # likewise; ordinary replies of these are smaller


def targets_of(sample: np.ndarray, *, is_flood: bool = False) -> list[Target]:
    """Return the main targets or, if those have under half of the packets, the many small ones.

    A flood's sample holds nothing else, so each target is listed that has enough samples not to be a stray.
    """
    if not len(sample):
        return []
    found = dominant_prefixes(sample, "target", MIN_SCATTERED_SHARE)[:MAX_SCATTERED]
    least = (
        min(MIN_VICTIM_SAMPLES / effective_samples(sample), MIN_LISTED_SHARE)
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


def services_of(sample: np.ndarray, *, is_attack: bool | None) -> list[Service]:
    """Return the sample's main services, named as attacks if it is one. With None, that is judged by their look."""
    packets, octets = sample["packets"], sample["packets"] * sample["size"]
    services = []
    for vector, indices in vectors(sample, MIN_LISTED_SHARE)[:MAX_LISTED]:
        share = float(packets[indices].sum() / packets.sum())
        bits_share = float(octets[indices].sum() / octets.sum()) if octets.any() else None
        own = take_rows(sample, indices)
        is_replies = main_vector(own) >= FIRST_REPLY
        if is_attack is None:
            is_named = _looks_like_attack(vector, own, sample)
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
            name=names.attack_name(vector, is_replies=is_replies) if is_named else names.service_name(vector),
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


def _looks_like_attack(vector: Vector, own: np.ndarray, link: np.ndarray) -> bool:
    """Whether many sources send a few targets bare SYNs, or large replies that were not asked for."""
    targets = effective_count(own["to_low"], own["packets"])
    if len(np.unique(own["low"])) < MIN_REFLECTION_SOURCES * targets:
        return False
    packets, whole = own["packets"].sum(), TimedSample(link, 1)
    if vector.flags == SYN:
        return not handshakes_complete(own, packets, whole, None)
    if vector.protocol != UDP or vector.source_port not in REFLECTORS:
        return False
    min_size = MIN_REFLECTION_BYTES.get(REFLECTORS[vector.source_port], 0)
    return (mean_size(own) or 0) >= min_size and not is_answered(own, packets, whole, None)
