"""A sample as the targets and services of a record."""

import numpy as np

from netdensest.capture.headers import UNKNOWN
from netdensest.episodes.what import names
from netdensest.episodes.what.services import Vector, vectors
from netdensest.episodes.what.targets import gatherings, spelt
from netdensest.records import Service, Target

LEAST = 0.03  # of the packets
MOST_LISTED = 10
CROWD = 10  # sources in a sample, without which nothing is called an attack
ANSWERED = 1 / 4  # packets from the targets for each one to them, which make it a conversation


def targets_of(sample: np.ndarray) -> list[Target]:
    if not len(sample):
        return []
    found = gatherings(sample["to_high"], sample["to_low"], sample["packets"], LEAST)
    return [Target(spelt(network), round(share, 4)) for network, share in found[:MOST_LISTED]]


def services_of(sample: np.ndarray, context: np.ndarray) -> list[Service]:
    """`context` is a sample of the whole link at the time."""
    packets, octets = sample["packets"], sample["packets"] * sample["size"]
    return [
        Service(
            protocol=names.protocol_name(vector.protocol),
            source_port=None if vector.source_port == UNKNOWN else vector.source_port,
            destination_port=None if vector.destination_port == UNKNOWN else vector.destination_port,
            share=round(float(packets[places].sum() / packets.sum()), 4),
            bits_share=round(float(octets[places].sum() / octets.sum()), 4) if octets.any() else None,
            tcp_flags=names.flag_names(vector.flags),
            fragments=vector.is_fragment,
            name=_name(vector, sample[["low", "to_low"]][places], context),
        )
        for vector, places in vectors(sample, LEAST)[:MOST_LISTED]
        if vector.protocol != UNKNOWN
    ]


def mean_size(sample: np.ndarray) -> float | None:
    """In bytes, of those packets whose size is known."""
    known = sample["packets"] * (sample["size"] > 0)
    return float(known @ sample["size"] / known.sum()) if known.any() else None


def _name(vector: Vector, rows: np.ndarray, context: np.ndarray) -> str | None:
    """Answers to a busy client look like a reflection, but for the requests in the other direction."""
    attack = names.attack_name(vector)
    if not attack or len(np.unique(rows["low"])) < max(CROWD, len(np.unique(rows["to_low"])) / 2):
        return names.service_name(vector)
    if vector.source_port == UNKNOWN:
        return attack
    is_alike = context["protocol"] == vector.protocol
    came = (
        is_alike & (context["source_port"] == vector.source_port) & np.isin(context["to_low"], rows["to_low"])
    )
    went = (
        is_alike
        & (context["destination_port"] == vector.source_port)
        & np.isin(context["low"], rows["to_low"])
    )
    is_asked_for = context["packets"] @ went > ANSWERED * (context["packets"] @ came)
    return names.service_name(vector) if is_asked_for else attack
