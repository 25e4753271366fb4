"""Whether an episode does harm, and so is worth waking someone. docs/verdicts.md prints these rules."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from netdensest.describe import conversations
from netdensest.describe.episode_headers import EpisodeHeaders
from netdensest.detect.floods.detector import Rates
from netdensest.detect.floods.keys import (
    ANY_ICMP,
    FIRST_REPLY,
    FRAGMENTS,
    PLAIN_TCP,
    QUIC,
    TCP_RST,
    TCP_SYN,
    vector_name,
)
from netdensest.episodes.constants import (
    LINK_PEAK_FACTOR,
    MAX_SAME_MIX_FACTOR,
    MAX_STREAM_SENDERS,
    MIN_ABUSE_SHARE,
    MIN_DOMINANT_SHARE,
    MIN_MANY_SENDERS,
    MIN_ONE_WAY_SHARE,
    MIN_OUTAGE_SECONDS,
    MIN_OUTAGE_SHARE,
    MIN_OUTAGE_SOURCES,
    MIN_UNANSWERED_SHARE,
    MIN_UNANSWERED_STREAM_SHARE,
)
from netdensest.settings import Settings

BELOW_FLOOR = "Its rate is below min_packet_rate and min_bit_rate"
OVER_HOST_LIMIT = "A host is over max_host_packet_rate or max_host_bit_rate"


@dataclass(frozen=True)
class Verdict:
    """An episode's severity, and the reason for it."""

    is_major: bool = False
    reason: str = "It is no larger than what this link has shown before"
    is_attack: bool = False  # its services may be given the names of attacks
    is_answered: bool = False
    is_usual_mix: bool = False
    is_backscatter: bool = False  # it consists of resets that refuse another host's packets


class Evidence(NamedTuple):
    """What the rules know about the traffic that an episode adds."""

    own: np.ndarray  # a sample of its packets
    rates: Rates  # above its baseline
    senders: float
    has_usual_senders: bool
    link: np.ndarray  # a sample of the whole link, in the last `seconds`
    seconds: float
    before: EpisodeHeaders  # with the sample and the rates of normal traffic
    link_peak: Rates
    surprise_share: float  # of the packets, that one source has taken unexpectedly in normal traffic
    is_early: bool = False  # too little of it may have been seen to tell whether answers have grown with it


def grade(evidence: Evidence, settings: Settings, floor_rates: Rates | None = None) -> Verdict:
    """Apply the rules for added traffic. The first that fits decides. The floor applies to `floor_rates` if given."""
    verdict = _by_traffic(evidence)
    if settings.has_host_limits and _exceeds_host_limit(evidence, settings):
        return Verdict(True, OVER_HOST_LIMIT, is_attack=verdict.is_attack)
    if verdict.is_major and not settings.is_above_floor(*floor_rates or evidence.rates):
        return Verdict(False, BELOW_FLOOR)
    return verdict


def grade_routine(verdict: Verdict) -> Verdict:
    """Return the verdict for a few sources that have done the same at this hour on earlier days."""
    return replace(
        verdict, is_major=False, is_attack=False, reason="The same sources do this at this hour every day"
    )


def grade_loss(
    usual: Rates, present_packets: float, sources: int, seconds: float, settings: Settings
) -> Verdict:
    """Say whether the link's fall from its `usual` rates to `present_packets` a second is an outage."""
    share = max(1 - present_packets / usual.packets, 0)
    if not settings.is_above_floor(share * usual.packets, share * usual.bits) and share >= MIN_OUTAGE_SHARE:
        return Verdict(False, BELOW_FLOOR)
    if not present_packets:
        return Verdict(True, "The link is silent")
    if share >= MIN_OUTAGE_SHARE and sources >= MIN_OUTAGE_SOURCES and seconds >= MIN_OUTAGE_SECONDS:
        return Verdict(True, f"Many sources have stopped, and the link has lost {share:.0%} of its packets")
    return Verdict(False, "Too few sources have stopped, or too briefly, for an outage")


def _exceeds_host_limit(evidence: Evidence, settings: Settings) -> bool:
    highest = conversations.busiest_host_rates(evidence.own, evidence.link, evidence.seconds)
    limits = settings.max_host_packet_rate, settings.max_host_bit_rate
    return any(limit and rate > limit for rate, limit in zip(highest, limits, strict=True))


def _by_traffic(evidence: Evidence) -> Verdict:
    own, rates, before = evidence.own, evidence.rates, evidence.before
    is_many = evidence.senders >= MIN_MANY_SENDERS
    if not len(own):
        return Verdict(not len(evidence.link), "None of its packets was sampled, so only its size is known")
    vector = conversations.main_vector(own)
    name, share = vector_name(vector), _ratio(rates, before.usual_rates)
    is_connection = vector in (PLAIN_TCP, QUIC)
    is_answered = conversations.is_answered(
        own, rates.packets, evidence.link, evidence.seconds, None if evidence.is_early else before
    )

    if is_answered and conversations.is_amplified(own, evidence.link):
        return Verdict(True, f"{name} that are many times larger than the requests", is_attack=True)
    if is_answered and vector not in (TCP_SYN, ANY_ICMP):
        reason = "Its receiver answers it, as in a download or a surge of visitors"
        return Verdict(False, reason, is_answered=True, is_backscatter=vector == TCP_RST)
    mix = conversations.compare_mix(own, rates.packets, evidence.link, evidence.seconds, before)
    is_usual_kind = mix.has_companions if mix.can_tell else is_connection or evidence.has_usual_senders
    if is_many and is_usual_kind and mix.growth <= MAX_SAME_MIX_FACTOR:
        return Verdict(False, "It is more of the usual mix of traffic", is_usual_mix=True)

    is_unicast = conversations.is_unicast(own)
    if is_unicast and (is_many or share >= MIN_ABUSE_SHARE):
        if vector >= FIRST_REPLY and is_many:
            return Verdict(True, f"{name} that the target did not ask for", is_attack=True)
        if vector == TCP_SYN and conversations.handshakes_complete(own, evidence.link):
            return Verdict(False, "Its connections are completed", is_answered=True)
        if vector == TCP_SYN:
            return Verdict(True, "TCP SYNs without the rest of the handshake", is_attack=True)
        if vector in (ANY_ICMP, FRAGMENTS):
            return Verdict(True, f"{name} at a rate that is almost always abuse", is_attack=True)
    is_download = (
        is_connection and conversations.is_from_servers(own) and conversations.has_few_connections(own)
    )
    if is_unicast and is_many and not is_download:
        return Verdict(
            True, f"{name} from many senders to a target that is not seen to answer", is_attack=True
        )
    return _by_size(evidence, name, is_connection=is_connection)


def _by_size(evidence: Evidence, name: str, *, is_connection: bool) -> Verdict:
    """Grade unanswered traffic from few senders, which may be a transfer or a video stream whose answers are unseen."""
    own, rates = evidence.own, evidence.rates
    share, is_two_way = (
        _ratio(rates, evidence.before.usual_rates),
        conversations.is_two_way(evidence.before.usual),
    )
    is_stream = conversations.has_few_connections(own)
    is_transfer = is_stream and is_connection
    present = conversations.rate_without_answers(own, evidence.link, evidence.seconds)
    is_dominant = rates.packets >= MIN_DOMINANT_SHARE * present
    if is_transfer:
        is_large = is_two_way and is_dominant
    elif is_stream and evidence.senders <= MAX_STREAM_SENDERS:
        is_large = share >= MIN_UNANSWERED_STREAM_SHARE if is_two_way else is_dominant
    else:
        is_large = share >= (MIN_UNANSWERED_SHARE if is_two_way else MIN_ONE_WAY_SHARE)
    if is_large and share >= evidence.surprise_share and conversations.is_unicast(own):
        seen = (
            "that the target does not answer"
            if is_two_way
            else "from a few senders, at a large share of the link"
        )
        return Verdict(True, f"{name} {seen}", is_attack=True)
    if (
        not is_transfer
        and evidence.link_peak.packets
        and _ratio(rates, evidence.link_peak) >= LINK_PEAK_FACTOR
    ):
        return Verdict(True, "It alone is twice the highest rate that the link has shown")
    return Verdict(False, "A few sources send it, and it may be a transfer or a stream")


def _ratio(rates: Rates, reference: Rates) -> float:
    """Return the greater of the ratios of packets and of bits. It is infinite if there is no reference."""
    return max((rate / usual for rate, usual in zip(rates, reference, strict=True) if usual), default=np.inf)
