"""Whether some packets are answered, as far as the input can show it.

What was never visible in the input is unknown, not absent. So answers are missing only if the normal traffic of the
same hosts, or else of their neighbours, shows them. `own` is always a sample of the packets in question.
"""

from typing import NamedTuple

import numpy as np

from netdensest.capture.batch import IPV4
from netdensest.capture.headers import join_samples, take_rows
from netdensest.capture.protocols import AMPLIFIER_PORTS, ECHO_REQUESTS
from netdensest.describe.groups import (
    BLOCK,
    HOST,
    OPPOSITE,
    PORT_COLUMNS,
    WIDE_BLOCK,
    End,
    combined,
    effective_count,
    has_same,
    hosts,
    pairs,
    sampling_interval,
    share,
    sums_for,
)
from netdensest.describe.shape import is_group_address, main_vector, near_end, rates_of
from netdensest.detect.constants import MIN_ANSWER_RATIO
from netdensest.detect.floods.keys import (
    ANY_ICMP,
    FIRST_REPLY,
    TCP_RST,
    TCP_SYN,
    TCP_SYN_ACK,
    vectors_of,
)
from netdensest.kernels.numbering import fast_isin
from netdensest.windows.input_sample import TimedSample

MIN_ANSWERED_SHARE = 0.5  # of the packets, between hosts that are seen to answer each other
MIN_ANSWER_GROWTH = 0.1  # more packets from the target's service, for each added one that it receives
MIN_GROWTH_OVER_USUAL = 0.5  # of the service's usual answers, by which they must have grown too
MIN_SERVICE_ANSWER_RATIO = 0.1  # packets from a service for each one that it receives, for it to be answering
DATA_ANSWER_RATIO = 0.1  # the answers that are expected for each packet of data; a request has one
MIN_KEPT_RATIO = 0.75  # of its usual answers for each packet, that a service must keep up
MIN_EXPECTED_ANSWERS = 3  # that the sample would hold, for their absence not to be chance
MIN_ONE_WAY_SAMPLES = 20  # without a packet the opposite way, to show that the input lacks that direction
MAX_ONE_WAY_SHARE = 0.25  # of the normal traffic of hosts whose answers are visible
MAX_NEIGHBOURHOODS = 8  # an effective number of /24s or /48s; an end with more is the internet at large
MIN_AMPLIFICATION = 10  # the bytes of the replies, for each byte of the requests; ordinary DNS reaches 6
MAX_REPLIES_PER_REQUEST = 100  # beyond this, the requests are acknowledgements


class Surroundings(NamedTuple):
    """Samples of all that the input shows, whatever a watch selects: while some traffic lasted, and before it."""

    present: TimedSample
    usual: TimedSample


def is_answered(own: np.ndarray, rate: float, present: TimedSample, usual: TimedSample | None) -> bool:
    """Whether the packets, `rate` a second, are answered. A reset is no answer.

    With few samples for each pair of hosts, the answers are seen only as more packets from the same service.
    Without the `usual` traffic, all of those count.
    """
    rows = present.rows
    forward = take_rows(rows, fast_isin(pairs(rows), pairs(own)))
    sent = sums_for(pairs(forward), pairs(forward), forward["packets"])
    back = sums_for(pairs(forward), pairs(rows, "target"), rows["packets"] * (vectors_of(rows) != TCP_RST))
    if share(forward, back >= MIN_ANSWER_RATIO * sent) >= MIN_ANSWERED_SHARE:
        return True
    received, answers = _service_rates(own, present)
    usual_received, usual_answers = _service_rates(own, usual) if usual else (0, 0)
    has_grown = answers - usual_answers >= max(
        MIN_ANSWER_GROWTH * rate, MIN_GROWTH_OVER_USUAL * usual_answers
    )
    keeps_pace = (
        answers >= MIN_SERVICE_ANSWER_RATIO * received
        and answers * usual_received >= MIN_KEPT_RATIO * usual_answers * received
    )
    return bool(answers and (has_grown or (keeps_pace and usual_received)))


def would_sample_answers(own: np.ndarray, rate: float, present: TimedSample) -> bool:
    """Whether the sample is dense enough to hold answers to these packets. Data has fewer than requests have."""
    vector = main_vector(own)
    ratio = 1 if vector >= FIRST_REPLY or vector in (TCP_SYN, TCP_SYN_ACK, ANY_ICMP) else DATA_ANSWER_RATIO
    return ratio * rate * present.seconds >= MIN_EXPECTED_ANSWERS * sampling_interval(present.rows)


def shows_answers(own: np.ndarray, around: Surroundings) -> bool:
    """Whether the input shows both directions at one end of these packets, and lacks one at neither.

    Each end is judged by the other traffic of its own hosts or, if they have too little, of ever more neighbours.
    """
    present, usual = around.present.rows, around.usual.rows
    is_same_kind = np.zeros(len(present), bool)
    for end, level in zip(OPPOSITE, (HOST, BLOCK), strict=True):  # its senders, and its targets' neighbours
        is_same_kind |= fast_isin(*(combined(hosts(s, end, level), vectors_of(s)) for s in (present, own)))
    parts = usual, take_rows(present, ~is_same_kind)
    rows = join_samples(parts)
    weights = np.concatenate([part["packets"] / sampling_interval(part) for part in parts])
    # Probes, refusals and multicast have no answers on any link.
    weights *= ~np.isin(vectors_of(rows), (TCP_SYN, TCP_SYN_ACK, TCP_RST, ANY_ICMP)) & ~is_group_address(rows)
    findings = {
        _is_two_way_around(own, end, rows, weights)
        for end in OPPOSITE
        if effective_count(hosts(own, end, BLOCK), own["packets"]) <= MAX_NEIGHBOURHOODS
    }
    return True in findings and False not in findings


def rate_no_longer_answered(own: np.ndarray, present: TimedSample, usual: TimedSample) -> float:
    """Return the part of the usual packets a second to this service whose answers have stopped."""
    usual_received, usual_answers = _service_rates(own, usual)
    if not usual_answers or usual_answers < MIN_SERVICE_ANSWER_RATIO * usual_received:
        return 0.0
    return usual_received * max(1 - _service_rates(own, present)[1] / usual_answers, 0)


def is_amplified(own: np.ndarray, rows: np.ndarray) -> bool:
    """Whether these are replies of an amplifying service to another network, far larger than the requests."""
    port = main_vector(own) - FIRST_REPLY
    is_local = np.where(  # within a /16 or a /48
        own["high"] == IPV4,
        own["low"] >> 16 == own["to_low"] >> 16,
        own["high"] >> 16 == own["to_high"] >> 16,
    )
    if port not in AMPLIFIER_PORTS or share(own, is_local) >= 0.5:
        return False
    replies = take_rows(rows, has_same(rows, own, "source") & (rows["source_port"] == port))
    is_to_server = fast_isin(hosts(rows, "target"), hosts(own, "source"))
    requests = take_rows(rows, is_to_server & (rows["destination_port"] == port))
    sent, asked = rates_of(replies, 1), rates_of(requests, 1)
    return (
        sent.bits > MIN_AMPLIFICATION * asked.bits and sent.packets <= MAX_REPLIES_PER_REQUEST * asked.packets
    )


def without_refusals(own: np.ndarray) -> np.ndarray:
    """Leave out the resets, ICMP and SYN-ACKs that go back to the senders of the other packets.

    Under a flood from forged addresses, a packet and its answer are seldom both sampled. So what the receivers
    of most other packets send is left out too.
    """
    vectors = vectors_of(own)
    is_refusal = np.isin(vectors, (TCP_RST, ANY_ICMP, TCP_SYN_ACK))
    is_refusal &= ~np.isin(own["icmp_type"], ECHO_REQUESTS)
    if is_refusal.all():
        is_refusal = vectors != TCP_SYN_ACK  # resets refuse SYN-ACKs too
    provoking = take_rows(own, ~is_refusal)
    goes_back = fast_isin(hosts(own, "target"), hosts(provoking, "source"))
    goes_back |= fast_isin(hosts(own, "source"), hosts(provoking, "target"))
    return take_rows(own, ~(is_refusal & goes_back))


def _is_two_way_around(own: np.ndarray, end: End, rows: np.ndarray, weights: np.ndarray) -> bool | None:
    """Whether the rows show both directions at the hosts of one end of `own`, or None if they cannot tell.

    A service of those hosts must have packets both ways. So must a pair of hosts that has enough samples to tell,
    since some conversations may return by another link.
    """
    for level in (HOST, BLOCK, WIDE_BLOCK):
        near = hosts(own, end, level)
        (received, received_weights), (sent, sent_weights) = (
            (take_rows(rows, which), weights[which])
            for which in (
                fast_isin(hosts(rows, each, level), near) & (weights > 0) for each in ("target", "source")
            )
        )
        services = _services(received, "target", level), _services(sent, "source", level)
        host_pairs = pairs(received, "target"), pairs(sent, "source")
        by_service, _ = _are_two_way(services, received_weights, sent_weights)
        by_pair, pair_weights = _are_two_way(host_pairs, received_weights, sent_weights)
        both = np.append(received_weights, sent_weights)
        one_way = both @ ~np.where(pair_weights >= MIN_ONE_WAY_SAMPLES, by_pair, by_service)
        if one_way < MAX_ONE_WAY_SHARE * both.sum():
            return True
        if one_way >= MIN_ONE_WAY_SAMPLES:
            return False
    return None


def _are_two_way(
    groups: tuple[np.ndarray, np.ndarray], received: np.ndarray, sent: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return for each received row and then each sent one whether its group has both, and that group's weight."""
    wanted = np.append(*groups)
    inward, outward = sums_for(wanted, groups[0], received), sums_for(wanted, groups[1], sent)
    return np.minimum(inward, outward) >= MIN_ANSWER_RATIO * np.maximum(inward, outward), inward + outward


def _services(rows: np.ndarray, end: End, level: int) -> np.ndarray:
    """Group by the prefix at one end, the protocol, the lower port, and whether that port is at this end."""
    near, far = rows[PORT_COLUMNS[end]], rows[PORT_COLUMNS[OPPOSITE[end]]]
    return combined(hosts(rows, end, level), rows["protocol"], np.minimum(near, far), near < far)


def _service_rates(own: np.ndarray, sample: TimedSample) -> tuple[float, float]:
    """Return the packets a second that go the same way as `own`, and the opposite way, at its near end's ports."""
    rows, near = sample.rows, near_end(own)
    if not len(rows):
        return 0.0, 0.0
    is_forward, is_answer = np.zeros((2, len(rows)), bool)
    forward_hosts, answering_hosts = hosts(rows, near), hosts(rows, OPPOSITE[near])
    for end, port in PORT_COLUMNS.items():
        endpoints = combined(hosts(own, near), own["protocol"], own[port])
        is_forward |= fast_isin(combined(forward_hosts, rows["protocol"], rows[port]), endpoints)
        is_answer |= fast_isin(
            combined(answering_hosts, rows["protocol"], rows[PORT_COLUMNS[OPPOSITE[end]]]), endpoints
        )
    is_answer &= vectors_of(rows) != TCP_RST
    packets = rows["packets"]
    return float(packets @ is_forward / sample.seconds), float(packets @ is_answer / sample.seconds)
