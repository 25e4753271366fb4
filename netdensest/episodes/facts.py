"""The facts about an episode that the rules in `severity.py` test, and the thresholds that define them."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from netdensest.capture.headers import take_rows
from netdensest.capture.protocols import ECHO_REQUESTS, TUNNEL_PROTOCOLS
from netdensest.describe import answers, shape
from netdensest.describe.answers import Surroundings
from netdensest.describe.groups import connections, further_packets, has_same, pairs, share
from netdensest.detect.floods.detector import Rates
from netdensest.detect.floods.keys import (
    ANY_ICMP,
    FIRST_PROTOCOL,
    PLAIN_TCP,
    QUIC,
    TCP_SYN,
    TCP_SYN_ACK,
    vector_name,
    vectors_of,
)
from netdensest.records import Answers
from netdensest.settings import Settings
from netdensest.windows.input_sample import TimedSample

# Added traffic. No threshold is a share of the link, which would depend on where the traffic is seen from.
MIN_MANY_SENDERS = 10  # from which they are many, as in a crowd or a distributed attack
MAX_FEW_FLOWS = 20  # that a call or a stream may have
MIN_FEW_FLOWS_SHARE = 0.7  # of the packets, that the busiest MAX_FEW_FLOWS flows must have
MAX_CALL_RATES = Rates(500, 5e6)  # that a few steady flows may have, though their answers are missing
MAX_STREAM_BIT_RATE = 50e6  # the same where answers are unknown
# The busiest of those flows may have so many packets a second, unless it is long-standing or they are nearly full.
MAX_STREAM_PACKET_RATE = 1000
MIN_FULL_PACKET_BYTES = 1000
MAX_MONITOR_PACKET_RATE = 10  # of ICMP between two hosts
MAX_MONITOR_BIT_RATE = 5e6  # of all a monitor's pings together
MIN_REQUEST_SHARE = 0.25  # of ICMP, for it to be pings, possibly with their replies
MIN_REPEATED_PACKETS = 1  # further ones on a typical connection, for it to be a real one
MIN_COMPANION_SHARE = 0.3  # of the packets of other shapes that the usual mix would bring, that must be there
MIN_CONNECTED_COMPANION_SHARE = 0.1  # the same with real connections, which are evidence themselves
MAX_SAME_MIX_FACTOR = 6  # times its usual rate, that the usual mix may add unless it has real connections
MIN_TAKEN_OVER_SHARE = 0.5  # of a tunnel's packets, that must have vanished elsewhere

# What the link's own history must show before the source signals alone make an episode major
MIN_MAJOR_SOURCES = 50  # that are enough by themselves
MIN_UNPRECEDENTED_SOURCES = 3  # that are enough with a large share; two are a sender and its receiver
MAJOR_SHARE_FACTOR = 3  # times the link's largest surprise, that makes a share large
MIN_SURPRISE_SHARE = 0.05  # that any link is taken to have shown
MIN_MAJOR_WINDOWS = 2  # for which such a share must last

# Outages
MIN_OUTAGE_SHARE = 0.25  # of the link's usual packets, that must be gone
MIN_OUTAGE_SOURCES = 20  # steady ones that must have stopped
MIN_OUTAGE_SECONDS = 3.0


@dataclass
class GainFacts:
    """The facts about the traffic that an episode adds. Each is worked out only if a rule asks for it."""

    own: np.ndarray  # a sample of its packets
    rates: Rates  # above its baseline
    lasting_rates: Rates  # the same, with a short burst spread over a few seconds
    senders: float
    has_usual_senders: bool
    watch: Surroundings  # the traffic of its watch, which is sampled best
    whole: Surroundings  # that of the whole input
    settings: Settings
    is_early: bool = False  # too little of it may have been seen to tell whether answers have grown with it
    has_baseline: bool = True  # the usual rate of its packets is known

    @cached_property
    def vector(self) -> int:
        return shape.main_vector(self.own)

    @property
    def name(self) -> str:
        """The name of its main vector, such as "UDP" or "NTP replies"."""
        return vector_name(self.vector)

    @property
    def has_many_senders(self) -> bool:
        return self.senders >= MIN_MANY_SENDERS

    @cached_property
    def answers(self) -> Answers:
        if not len(self.own):
            return "unknown"
        if self.is_answered:
            return "seen"
        return "missing" if self._shows_answers and self._would_sample_answers else "unknown"

    @cached_property
    def is_answered(self) -> bool:
        """Whether its receivers send packets back to most of it, or their service's answers have grown with it."""
        usual = None if self.is_early else self.whole.usual
        return self._is_unicast and answers.is_answered(
            self.own, self.rates.packets, self.whole.present, usual
        )

    @property
    def why_unknown(self) -> str:
        """A sentence on why its answers are unknown, and on what would help."""
        if not self._is_unicast:
            return "Multicast and broadcast have no answers"
        if self._shows_answers:
            return "Too few packets are sampled to tell whether it is answered; denser sampling would"
        return "This input cannot show whether it is answered; one with both directions of these hosts would"

    @property
    def is_amplified(self) -> bool:
        return answers.is_amplified(self.own, self.whole.present.rows)

    @cached_property
    def completes_handshakes(self) -> bool:
        """Whether its connections are seen both to open and to go on. It may be either part of them."""
        if self.vector == PLAIN_TCP and self.has_many_senders:
            return shape.follows_handshakes(self.own, self.watch.present.rows) and self.answers != "missing"
        return self.vector in (TCP_SYN, TCP_SYN_ACK) and shape.handshakes_complete(
            take_rows(self.own, vectors_of(self.own) == self.vector), self.rates.packets, *self.watch
        )

    @property
    def is_from_bots(self) -> bool:
        """Whether many senders each make many times as many whole connections to its targets as usual ones do."""
        if self.is_early or self.vector != TCP_SYN or not self.has_many_senders:
            return False
        usual = self.watch.usual.rows, self.whole.usual.rows
        return (
            any(shape.opens_many_connections(self.own, rows) for rows in usual) and self.completes_handshakes
        )

    @property
    def is_from_forged_senders(self) -> bool:
        """Whether each sends once, where the usual ones stay. In TCP, the handshake shows that instead."""
        is_candidate = self.has_many_senders and not self.is_early and self.vector != PLAIN_TCP
        return (
            is_candidate
            and self._fans_in
            and shape.has_forged_senders(self.own, self.rates.packets, self._usual)
        )

    @property
    def is_icmp_flood(self) -> bool:
        """Whether it is ICMP, and neither a monitor's pings nor the replies to those."""
        if self.vector != ANY_ICMP:
            return False
        if self.rates.bits > MAX_MONITOR_BIT_RATE:
            return True
        if not self._is_unicast:
            return False
        own = self.own
        each = further_packets(own, pairs(own)).low * self.rates.packets / own["packets"].sum()
        is_request = np.isin(own["icmp_type"], ECHO_REQUESTS)
        if each > MAX_MONITOR_PACKET_RATE:
            return True
        if share(own, is_request) >= MIN_REQUEST_SHARE:
            return shape.near_end(take_rows(own, is_request)) == "target"
        return self._fans_in and not self.is_answered

    @property
    def is_usual_mix(self) -> bool:
        """Whether it has the shapes of the usual packets, and has real connections or is not many times as much."""
        mix = shape.compare_mix(self.own, self.rates.packets, self.watch.present, self._usual)
        rows = self.watch.present.rows  # `own` may hold only the senders that were seen once
        alike = take_rows(rows, has_same(rows, self.own, "target") & (vectors_of(rows) == self.vector))
        repeats = further_packets(alike, connections(alike), doubtful_share=1 / (1 + mix.growth))
        has_real_connections = self._is_connection and repeats.low >= MIN_REPEATED_PACKETS
        if mix.can_tell:
            least = MIN_CONNECTED_COMPANION_SHARE if has_real_connections else MIN_COMPANION_SHARE
            is_usual_kind = mix.companion_share >= least
        else:
            is_usual_kind = self._is_connection or self.has_usual_senders
        is_moderate = mix.growth <= MAX_SAME_MIX_FACTOR
        return is_usual_kind and (is_moderate or (has_real_connections and self.answers != "missing"))

    @property
    def is_transfer(self) -> bool:
        """Whether it may be TCP or QUIC whose acknowledgements take another way."""
        if not self._is_connection or (self.answers == "missing" and self.vector == QUIC):
            return False
        is_download = shape.is_from_servers(self.own)
        repeats = further_packets(self.own, connections(self.own))
        if self.has_many_senders:
            return is_download and repeats.low >= MIN_REPEATED_PACKETS
        return repeats.high >= MIN_REPEATED_PACKETS and (is_download or self.answers != "missing")

    @property
    def is_stream(self) -> bool:
        """Whether it is multicast or a few steady flows, at the rates of calls and streams."""
        flows, (packets, bits) = shape.flow_shares(self.own)[:MAX_FEW_FLOWS], self.rates
        if self._is_unicast and (self.has_many_senders or flows.sum() < MIN_FEW_FLOWS_SHARE):
            return False
        if self.answers == "missing":
            is_slow = packets <= MAX_CALL_RATES.packets and bits <= MAX_CALL_RATES.bits
            return is_slow and self.vector != PLAIN_TCP  # TCP cannot go on without answers
        is_slow = packets * flows.max(initial=0) <= MAX_STREAM_PACKET_RATE
        is_full = bits >= 8 * MIN_FULL_PACKET_BYTES * packets
        return bits <= MAX_STREAM_BIT_RATE and (
            is_full or is_slow or shape.is_standing(self.own, self._usual)
        )

    @property
    def harmless_shape(self) -> str | None:
        """What it looks like, if that is ordinary traffic whose answers may not be seen."""
        if self.vector == ANY_ICMP:
            return None if self.is_icmp_flood else "a monitor's pings"
        if self.is_transfer:
            return "a transfer"
        return "a call or a stream" if self.is_stream else None

    @property
    def takes_over_traffic(self) -> bool:
        """Whether it is a few tunnels, and at least half as much has just vanished elsewhere."""
        is_tunnel = self.vector - FIRST_PROTOCOL in TUNNEL_PROTOCOLS and not self.has_many_senders
        return is_tunnel and shape.vanished_rate(*self.whole) >= MIN_TAKEN_OVER_SHARE * self.rates.packets

    @property
    def is_below_floor(self) -> bool:
        return not self.settings.is_above_floor(*self.lasting_rates)

    @cached_property
    def is_over_host_limit(self) -> bool:
        if not self.settings.has_host_limits:
            return False
        highest = shape.busiest_host_rates(self.own, self.watch.present)
        limits = self.settings.max_host_packet_rate, self.settings.max_host_bit_rate
        return any(limit and rate > limit for rate, limit in zip(highest, limits, strict=True))

    @property
    def _usual(self) -> TimedSample:
        """The normal traffic of its watch or, if that had none, the earlier traffic to other targets."""
        if len(self.watch.usual.rows):
            return self.watch.usual
        rows, seconds = self.whole.usual
        return TimedSample(take_rows(rows, ~has_same(rows, self.own, "target")), seconds)

    @property
    def _is_connection(self) -> bool:
        return self.vector in (PLAIN_TCP, QUIC)

    @cached_property
    def _is_unicast(self) -> bool:
        return share(self.own, shape.is_group_address(self.own)) < 0.5

    @cached_property
    def _fans_in(self) -> bool:
        return shape.near_end(self.own) == "target"

    @cached_property
    def _shows_answers(self) -> bool:
        return self._is_unicast and answers.shows_answers(self.own, self.whole)

    @property
    def _would_sample_answers(self) -> bool:
        return answers.would_sample_answers(self.own, self.rates.packets, self.whole.present)


class LossFacts(NamedTuple):
    """The facts about the traffic that an episode takes away."""

    usual: Rates  # of the link
    present_packets: float  # a second
    sources: int  # steady ones that have stopped
    seconds: float
    settings: Settings
    is_live_silence: bool = False  # no packet at all has come from a live input
    is_unseen: bool = False  # a part of the input stopped when it began
    earlier_episode: int | None = None  # whose sources are the ones that have stopped

    @property
    def share(self) -> float:
        return max(1 - self.present_packets / self.usual.packets, 0)

    @property
    def is_below_floor(self) -> bool:
        return not self.settings.is_above_floor(self.share * self.usual.packets, self.share * self.usual.bits)

    @property
    def why_no_outage(self) -> str | None:
        if self.share < MIN_OUTAGE_SHARE:
            return f"The link has lost only {self.share:.0%} of its packets"
        if self.sources < MIN_OUTAGE_SOURCES:
            return "Too few sources have stopped for an outage"
        return "It has lasted too briefly for an outage" if self.seconds < MIN_OUTAGE_SECONDS else None


class SizeFacts(NamedTuple):
    """The facts about the size of added traffic for which the flood signal has raised no alarm."""

    sources: float
    share: float  # of the link's packets
    windows: int
    surprise_share: float  # the largest that one source has taken unexpectedly in normal traffic

    @property
    def is_unprecedented(self) -> bool:
        """Whether it has many sources, or a few with a far larger share than the link has seen.

        One or two sources look like a download for the first seconds, so only the flood signal makes them major.
        """
        least_share = MAJOR_SHARE_FACTOR * max(self.surprise_share, MIN_SURPRISE_SHARE)
        is_large = self.share >= least_share and self.windows >= MIN_MAJOR_WINDOWS
        return self.sources >= MIN_MAJOR_SOURCES or (self.sources >= MIN_UNPRECEDENTED_SOURCES and is_large)


class PastFacts(NamedTuple):
    """The facts about earlier episodes with the same traffic."""

    is_daily_routine: bool = False  # the same few sources did this at this hour on earlier days
    accepted_episode: int | None = None  # that a user or `accept_after` has made normal
