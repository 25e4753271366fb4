"""The rules of severity: whether an episode does harm, and so is worth waking someone.

A record's `severity_reason` is the reason of the row in `RULES` that decided. Below the table are the facts that the
rows test, and above it their thresholds. docs/verdicts.md gives the same rules in words.

A flood alarm is graded on the facts of "gain" alone. Added traffic that the source signals found is graded on "gain"
and "size", and lost traffic on "loss". "past" applies to all. An episode that has been announced as major stays so.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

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
from netdensest.settings import Settings

# Added traffic. A share is its rate over the link's usual rate, in packets or in bits.
MIN_MANY_SENDERS = 10
MIN_ABUSE_SHARE = 0.02  # for SYNs, ICMP or fragments from few senders; less is a scan or a probe
MIN_UNANSWERED_SHARE = 0.02  # for few senders, where both directions are seen
MIN_ONE_WAY_SHARE = 0.25  # the same where answers cannot be seen
MAX_STREAM_SENDERS = 2.5  # an effective number; a call or a tunnel keeps its ports, and has one or two
MIN_UNANSWERED_STREAM_SHARE = 0.05  # for those, where both directions are seen
MIN_DOMINANT_SHARE = 0.8  # of the link's present packets, for those elsewhere and for an unanswered transfer
LINK_PEAK_FACTOR = 2  # times the link's peak, at which any traffic but a transfer is major
MAX_SAME_MIX_FACTOR = 6  # times its usual rate, that the usual mix may add without being a flood

# What the link's own history must show before the source signals alone make an episode major
MIN_MAJOR_SOURCES = 50  # that are enough by themselves
MIN_UNPRECEDENTED_SOURCES = 3  # that are enough with a large share; two are a sender and its receiver
MAJOR_SHARE_FACTOR = 3  # times the link's largest surprise, that makes a share large
MIN_SURPRISE_SHARE = 0.05  # that any link is taken to have shown
MIN_MAJOR_WINDOWS = 2

# Outages
MIN_OUTAGE_SHARE = 0.25  # of the link's usual packets, that must be gone
MIN_OUTAGE_SOURCES = 20  # steady ones that must have stopped
MIN_OUTAGE_SECONDS = 3.0

MAJOR, MINOR = True, False
BELOW_FLOOR = "Its rate is below min_packet_rate and min_bit_rate"
OVER_HOST_LIMIT = "A host is over max_host_packet_rate or max_host_bit_rate"
NO_SAMPLE = "None of its packets was sampled, so only its size is known"
ANSWERED = "Its receiver answers it, as in a download or a surge of visitors"
SILENT = "The link is silent"
HAS_PRECEDENT = "It is no larger than what this link has shown before"


@dataclass(frozen=True)
class Verdict:
    """An episode's severity, and the reason for it."""

    is_major: bool = False
    reason: str = HAS_PRECEDENT
    is_attack: bool = False  # its services may be given the names of attacks
    is_answered: bool = False
    is_usual_mix: bool = False
    is_backscatter: bool = False  # it consists of resets that refuse another host's packets


class SeverityRule(NamedTuple):
    """A row of the table. It applies if its kind of facts is at hand, `fits` holds, and the verdict so far allows."""

    facts: str  # "gain", "loss", "size" or "past"; the classes below the table describe them
    fits: Callable[[Any], object]
    is_major: bool
    reason: str  # in which {0.name} stands for one of the facts
    sets: tuple[str, ...] = ()  # further fields of the `Verdict`
    replaces: Callable[[Verdict], bool] | None = None  # an earlier row's verdict; by default, none
    keeps: tuple[str, ...] = ()  # fields of the verdict that it replaces


def _if_major(verdict: Verdict) -> bool:
    return verdict.is_major


def _always(_: Verdict) -> bool:
    return True


def _unless_over_host_limit(verdict: Verdict) -> bool:
    return verdict.reason != OVER_HOST_LIMIT


ATTACK = ("is_attack",)

# fmt: off
RULES = (
    # Added traffic. The first row that fits decides.
    SeverityRule("gain", lambda g: not len(g.own) and not len(g.link),
                 MAJOR, NO_SAMPLE),
    SeverityRule("gain", lambda g: not len(g.own),
                 MINOR, NO_SAMPLE),
    SeverityRule("gain", lambda g: g.is_answered and g.is_amplified,
                 MAJOR, "{0.name} that are many times larger than the requests", ATTACK),
    SeverityRule("gain", lambda g: g.is_answered and g.vector == TCP_RST,
                 MINOR, ANSWERED, ("is_answered", "is_backscatter")),
    SeverityRule("gain", lambda g: g.is_answered and g.vector not in (TCP_SYN, ANY_ICMP),
                 MINOR, ANSWERED, ("is_answered",)),
    SeverityRule("gain", lambda g: g.has_many_senders and g.is_usual_mix,
                 MINOR, "It is more of the usual mix of traffic", ("is_usual_mix",)),
    SeverityRule("gain", lambda g: g.vector >= FIRST_REPLY and g.has_many_senders and g.is_unicast,
                 MAJOR, "{0.name} that the target did not ask for", ATTACK),
    SeverityRule("gain", lambda g: g.vector == TCP_SYN and g.is_more_than_a_probe and g.completes_handshakes,
                 MINOR, "Its connections are completed", ("is_answered",)),
    SeverityRule("gain", lambda g: g.vector == TCP_SYN and g.is_more_than_a_probe,
                 MAJOR, "TCP SYNs without the rest of the handshake", ATTACK),
    SeverityRule("gain", lambda g: g.vector in (ANY_ICMP, FRAGMENTS) and g.is_more_than_a_probe,
                 MAJOR, "{0.name} at a rate that is almost always abuse", ATTACK),
    SeverityRule("gain", lambda g: g.has_many_senders and g.is_unicast and not g.is_download,
                 MAJOR, "{0.name} from many senders to a target that is not seen to answer", ATTACK),
    SeverityRule("gain", lambda g: g.is_large and g.is_two_way,
                 MAJOR, "{0.name} that the target does not answer", ATTACK),
    SeverityRule("gain", lambda g: g.is_large,
                 MAJOR, "{0.name} from a few senders, at a large share of the link", ATTACK),
    SeverityRule("gain", lambda g: g.is_far_above_link_peak and not g.is_transfer,
                 MAJOR, "It alone is twice the highest rate that the link has shown"),
    SeverityRule("gain", lambda g: True,
                 MINOR, "A few sources send it, and it may be a transfer or a stream"),

    # Lost traffic. The first row that fits decides.
    SeverityRule("loss", lambda loss: loss.is_live_silence,
                 MAJOR, SILENT),
    SeverityRule("loss", lambda loss: loss.earlier_episode,
                 MINOR, "The sources of episode {0.earlier_episode} have stopped"),
    SeverityRule("loss", lambda loss: loss.share >= MIN_OUTAGE_SHARE and loss.is_below_floor,
                 MINOR, BELOW_FLOOR),
    SeverityRule("loss", lambda loss: not loss.present_packets,
                 MAJOR, SILENT),
    SeverityRule("loss", lambda loss: loss.is_outage,
                 MAJOR, "Many sources have stopped, and the link has lost {0.share:.0%} of its packets"),
    SeverityRule("loss", lambda loss: True,
                 MINOR, "Too few sources have stopped, or too briefly, for an outage"),

    # Exceptions. Each row that fits replaces the verdict so far, so the last one decides.
    SeverityRule("gain", lambda g: g.is_below_floor and not g.is_over_host_limit,
                 MINOR, BELOW_FLOOR, replaces=_if_major),
    SeverityRule("gain", lambda g: g.is_over_host_limit,
                 MAJOR, OVER_HOST_LIMIT, replaces=_always, keeps=ATTACK),
    SeverityRule("size", lambda size: not size.is_unprecedented,
                 MINOR, HAS_PRECEDENT, replaces=_if_major),
    SeverityRule("past", lambda past: past.is_daily_routine,
                 MINOR, "The same sources do this at this hour every day", replaces=_unless_over_host_limit,
                 keeps=("is_answered", "is_usual_mix", "is_backscatter")),
    SeverityRule("past", lambda past: past.accepted_episode,
                 MINOR, "It is like episode {0.accepted_episode}, which was accepted as normal", replaces=_always),
)
# fmt: on


def grade(
    verdict: Verdict | None = None, **facts: "GainFacts | LossFacts | SizeFacts | PastFacts"
) -> Verdict:
    """Apply the table to the facts that are given by their kinds. `verdict` is an earlier one to start from."""
    for rule in RULES:
        may_apply = rule.facts in facts and (not verdict or (rule.replaces and rule.replaces(verdict)))
        if may_apply and rule.fits(facts[rule.facts]):
            flags: dict[str, Any] = {name: getattr(verdict, name) for name in rule.keeps}
            flags |= dict.fromkeys(rule.sets, True)
            verdict = Verdict(rule.is_major, rule.reason.format(facts[rule.facts]), **flags)
    return verdict or Verdict()


@dataclass
class GainFacts:
    """The facts about the traffic that an episode adds. Each is worked out only if a rule asks for it."""

    own: np.ndarray  # a sample of its packets
    rates: Rates  # above its baseline
    lasting_rates: Rates  # the same, with a short burst spread over a few seconds
    senders: float
    has_usual_senders: bool
    link: np.ndarray  # a sample of the whole link, in the last `seconds`
    seconds: float
    before: EpisodeHeaders  # with the sample and the rates of normal traffic
    link_peak: Rates  # 0 if it is not known
    surprise_share: float  # of the packets, that one source has taken unexpectedly in normal traffic
    settings: Settings
    is_early: bool = False  # too little of it may have been seen to tell whether answers have grown with it

    @cached_property
    def vector(self) -> int:
        return conversations.main_vector(self.own)

    @property
    def name(self) -> str:
        """Such as "UDP". The vectors from `FIRST_REPLY` on are replies of abused services, such as "NTP replies"."""
        return vector_name(self.vector)

    @property
    def share(self) -> float:
        return _ratio(self.rates, self.before.usual_rates)

    @property
    def has_many_senders(self) -> bool:
        return self.senders >= MIN_MANY_SENDERS

    @cached_property
    def is_unicast(self) -> bool:
        return conversations.is_unicast(self.own)

    @cached_property
    def is_two_way(self) -> bool:
        """Whether the link's normal traffic shows both directions."""
        return conversations.is_two_way(self.before.usual)

    @cached_property
    def is_answered(self) -> bool:
        """Whether its receivers send packets back to most of it, or their service's answers have grown with it."""
        before = None if self.is_early else self.before
        return conversations.is_answered(self.own, self.rates.packets, self.link, self.seconds, before)

    @property
    def is_amplified(self) -> bool:
        return conversations.is_amplified(self.own, self.link)

    @property
    def completes_handshakes(self) -> bool:
        return conversations.handshakes_complete(self.own, self.link)

    @property
    def is_usual_mix(self) -> bool:
        """Whether it has the shapes of the usual packets, and is not many times as much."""
        mix = conversations.compare_mix(self.own, self.rates.packets, self.link, self.seconds, self.before)
        is_usual_kind = mix.has_companions if mix.can_tell else self._is_connection or self.has_usual_senders
        return is_usual_kind and mix.growth <= MAX_SAME_MIX_FACTOR

    @property
    def is_more_than_a_probe(self) -> bool:
        return self.is_unicast and (self.has_many_senders or self.share >= MIN_ABUSE_SHARE)

    @property
    def is_transfer(self) -> bool:
        """Whether it is TCP or QUIC on a few connections."""
        return self._is_connection and self._has_few_connections

    @property
    def is_download(self) -> bool:
        return self.is_transfer and conversations.is_from_servers(self.own)

    @cached_property
    def is_large(self) -> bool:
        """Whether unanswered traffic from few senders is too much for a transfer or a stream with unseen answers."""
        if self.share < self.surprise_share or not self.is_unicast:
            return False
        if self.is_transfer:
            return self.is_two_way and self._is_dominant
        if self._has_few_connections and self.senders <= MAX_STREAM_SENDERS:
            return self.share >= MIN_UNANSWERED_STREAM_SHARE if self.is_two_way else self._is_dominant
        return self.share >= (MIN_UNANSWERED_SHARE if self.is_two_way else MIN_ONE_WAY_SHARE)

    @property
    def is_far_above_link_peak(self) -> bool:
        return self.link_peak.packets > 0 and _ratio(self.rates, self.link_peak) >= LINK_PEAK_FACTOR

    @property
    def is_below_floor(self) -> bool:
        return not self.settings.is_above_floor(*self.lasting_rates)

    @cached_property
    def is_over_host_limit(self) -> bool:
        if not self.settings.has_host_limits:
            return False
        highest = conversations.busiest_host_rates(self.own, self.link, self.seconds)
        limits = self.settings.max_host_packet_rate, self.settings.max_host_bit_rate
        return any(limit and rate > limit for rate, limit in zip(highest, limits, strict=True))

    @property
    def _is_connection(self) -> bool:
        return self.vector in (PLAIN_TCP, QUIC)

    @cached_property
    def _has_few_connections(self) -> bool:
        return conversations.has_few_connections(self.own)

    @property
    def _is_dominant(self) -> bool:
        present = conversations.rate_without_answers(self.own, self.link, self.seconds)
        return self.rates.packets >= MIN_DOMINANT_SHARE * present


class LossFacts(NamedTuple):
    """The facts about the traffic that an episode takes away."""

    usual: Rates  # of the link
    present_packets: float  # a second
    sources: int  # steady ones that have stopped
    seconds: float
    settings: Settings
    is_live_silence: bool = False  # no packet at all has come from a live input
    earlier_episode: int | None = None  # whose sources are the ones that have stopped

    @property
    def share(self) -> float:
        return max(1 - self.present_packets / self.usual.packets, 0)

    @property
    def is_below_floor(self) -> bool:
        return not self.settings.is_above_floor(self.share * self.usual.packets, self.share * self.usual.bits)

    @property
    def is_outage(self) -> bool:
        is_wide = self.share >= MIN_OUTAGE_SHARE and self.sources >= MIN_OUTAGE_SOURCES
        return is_wide and self.seconds >= MIN_OUTAGE_SECONDS


class SizeFacts(NamedTuple):
    """The facts about the size of added traffic for which the flood signal has raised no alarm."""

    sources: float
    share: float  # of the link's packets
    windows: int
    surprise_share: float  # the largest that one source has taken unexpectedly in normal traffic

    @property
    def is_unprecedented(self) -> bool:
        """One or two sources look like a download for the first seconds, so only the flood signal makes them major."""
        least_share = MAJOR_SHARE_FACTOR * max(self.surprise_share, MIN_SURPRISE_SHARE)
        is_large = self.share >= least_share and self.windows >= MIN_MAJOR_WINDOWS
        return self.sources >= MIN_MAJOR_SOURCES or (self.sources >= MIN_UNPRECEDENTED_SOURCES and is_large)


class PastFacts(NamedTuple):
    """The facts about earlier episodes with the same traffic."""

    is_daily_routine: bool = False  # the same few sources did this at this hour on earlier days
    accepted_episode: int | None = None  # that a user or `accept_after` has made normal


def _ratio(rates: Rates, reference: Rates) -> float:
    """Return the greater of the ratios of packets and of bits. It is infinite if there is no reference."""
    return max((rate / usual for rate, usual in zip(rates, reference, strict=True) if usual), default=np.inf)
