"""Finds an attack in traffic that has no baseline, such as a capture of the attack alone, by its look."""

from typing import NamedTuple

import numpy as np

from netdensest.capture.headers import LATER_FRAGMENT, TCP, UDP, UNKNOWN, take_rows
from netdensest.capture.protocols import ACK, REFLECTORS, SYN
from netdensest.describe.answers import is_answered
from netdensest.describe.groups import WIDE_BLOCK, connections, effective_count, hosts
from netdensest.describe.sample import MIN_LISTED_SHARE, mean_size
from netdensest.describe.services import Vector, vectors
from netdensest.describe.shape import handshakes_complete
from netdensest.detect.floods.keys import ANY_ICMP, TCP_RST, TCP_SYN, TCP_SYN_ACK, vectors_of
from netdensest.kernels.numbering import fast_isin
from netdensest.settings.units import SECOND
from netdensest.windows.input_sample import TimedSample

MIN_SENDERS = 10  # for each target
MIN_HANDSHAKE_RATE = 100  # SYNs or SYN-ACKs a second; scanners and retrying clients send fewer
# That rate is taken over the middle half of the packets, and over at least this time, so a brief burst is no flood.
MIN_RATE_SECONDS = 0.5
MIN_ATTACK_MAJORITY = 0.5  # of the packets or of the bits, for the traffic as a whole to be an attack
# Ordinary replies of these are smaller. Those of DNS may also come from anywhere, but the others' from a few networks.
MIN_REFLECTION_BYTES = {"DNS": 512, "SNMP": 512, "NTP": 128}
MIN_SCATTERED_NETWORKS = 50  # an effective number


class EvidentAttack(NamedTuple):
    """The rows of a sample that belong to an attack, as masks. All are False if nothing looks like one."""

    is_attack: np.ndarray
    is_backscatter: np.ndarray  # the resets, ICMP and SYN-ACKs that its victims send
    # What a filter should take, if the attack is most of the traffic. It leaves the victims their other TCP.
    is_unwanted: np.ndarray


def evident_attack(sample: np.ndarray) -> EvidentAttack:
    """Return the rows of the vectors that look like attacks, and the rows that go with those."""
    kinds, is_attack = vectors_of(sample), np.zeros(len(sample), bool)
    for vector, indices in vectors(sample, MIN_LISTED_SHARE, kinds * np.isin(kinds, (TCP_SYN, TCP_SYN_ACK))):
        is_attack[indices] = _looks_like_attack(vector, take_rows(sample, indices), TimedSample(sample, 1))
    victims = hosts(take_rows(sample, is_attack), "target")
    is_to_victim, is_from_victim = (fast_isin(hosts(sample, end), victims) for end in ("target", "source"))
    is_part = is_attack | (is_to_victim & (sample["fragment"] == LATER_FRAGMENT))
    is_refusal = (
        np.isin(kinds, (TCP_RST, TCP_SYN_ACK, ANY_ICMP)) & (is_to_victim | is_from_victim) & ~is_attack
    )
    is_mostly = any(
        0 < weights @ is_part >= MIN_ATTACK_MAJORITY * (weights @ ~is_refusal)
        for weights in (sample["packets"], sample["packets"] * sample["size"])
    )
    is_unwanted = is_attack | (is_to_victim & ~is_refusal & (sample["protocol"] != TCP))
    return EvidentAttack(is_attack, is_refusal & is_from_victim, is_unwanted & is_mostly)


def _looks_like_attack(vector: Vector, own: np.ndarray, link: TimedSample) -> bool:
    """Whether a few targets get many SYNs or SYN-ACKs that lead nowhere, or many replies that they did not ask for."""
    packets = own["packets"].sum()
    min_senders = MIN_SENDERS * effective_count(hosts(own, "target"), own["packets"])
    has_many_sources = len(np.unique(hosts(own, "source"))) >= min_senders
    if vector.flags in (SYN, SYN | ACK):
        # One host can flood a port from many of its own. SYNs to many ports would be a scan.
        is_one_port = vector.flags == SYN and vector.destination_port != UNKNOWN
        has_many_senders = has_many_sources or (
            is_one_port and len(np.unique(connections(own))) >= min_senders
        )
        early, late = np.quantile(own["time"], (0.25, 0.75))
        is_fast = packets / 2 >= MIN_HANDSHAKE_RATE * max((late - early) / SECOND, MIN_RATE_SECONDS)
        return has_many_senders and is_fast and not handshakes_complete(own, packets, link, None)
    if vector.protocol != UDP or vector.source_port not in REFLECTORS or not has_many_sources:
        return False
    service = REFLECTORS[vector.source_port]
    # The clients of a server may send from its own port.
    is_scattered = (
        service != "DNS"
        and vector.destination_port != vector.source_port
        and effective_count(hosts(own, "source", WIDE_BLOCK), own["packets"]) >= MIN_SCATTERED_NETWORKS
    )
    is_large = (mean_size(own) or 0) >= MIN_REFLECTION_BYTES.get(service, 0)
    return (is_large or is_scattered) and not is_answered(own, packets, link, None)
