"""A table of cases for the table of rules. Each rule decides at least one, and each threshold has one on both sides."""

import numpy as np
import pytest

from netdensest.capture.batch import IPV4
from netdensest.capture.headers import ICMP, LATER_FRAGMENT, NO_HEADERS, TCP, UDP, Header, join_samples
from netdensest.capture.protocols import ACK, RST, SYN
from netdensest.describe.episode_headers import EpisodeHeaders
from netdensest.detect.floods.detector import Rates
from netdensest.episodes import severity
from netdensest.episodes.severity import RULES, GainFacts, LossFacts, PastFacts, SizeFacts, Verdict, grade
from netdensest.settings import Settings

VICTIM, SERVER, MULTICAST = 0xC6120258, 0xC6120001, 0xE0000001
LINK_RATE, SIZE, ROWS = (
    100_000,
    500,
    400,
)  # the usual packets a second, the bytes of each, and a sample's rows
NTP, DNS = {"source_port": 123}, {"source_port": 53}
STREAM = {"source_port": 5000, "destination_port": 5000}
SYNS, ACKS, RESETS = ({"protocol": TCP, "destination_port": 443, "flags": flags} for flags in (SYN, ACK, RST))
DOWNLOAD = {"protocol": TCP, "source_port": 443, "destination_port": 50_000, "flags": ACK}
PINGS, FRAGMENTS = {"protocol": ICMP}, {"fragment": LATER_FRAGMENT}


def sample(rate, senders, target=VICTIM, **fields):
    """One second of UDP from ever new ports, unless the fields say otherwise."""
    rows, index = np.zeros(ROWS, Header), np.arange(ROWS)
    usual = {"protocol": UDP, "source_port": 20_000 + index, "destination_port": 30_000 + index, "size": SIZE}
    ends = {"high": IPV4, "low": (11 << 24) + (index % senders << 12), "to_high": IPV4, "to_low": target}
    for name, value in (usual | ends | {"packets": rate / ROWS} | fields).items():
        rows[name] = value
    return rows


def answers(rows, **fields):
    back = rows.copy()
    for one, other in ("low", "to_low"), ("source_port", "destination_port"):
        back[one], back[other] = rows[other], rows[one]
    for name, value in fields.items():
        back[name] = value
    return back


def gain(share, senders, kind=None, *, answered=None, two_way=False, also=None, **facts):
    """Facts about traffic that adds this share of the link's usual rate. The usual traffic is TCP to SERVER."""
    rate, usual = share * LINK_RATE, sample(LINK_RATE / (1 + two_way), 97, SERVER, **ACKS)
    usual = join_samples([usual, answers(usual)]) if two_way else usual
    own = sample(rate, senders, **kind or {})
    parts = [usual, own, *([] if answered is None else [answers(own, **answered)])]
    parts += [] if also is None else [sample(2 * rate, senders, **also)]
    rates = Rates(rate, 8 * SIZE * rate)
    known = {
        "own": own,
        "rates": rates,
        "lasting_rates": rates,
        "senders": senders,
        "has_usual_senders": False,
        "link": join_samples(parts),
        "seconds": 1,
        "before": EpisodeHeaders(usual=usual, usual_packets=LINK_RATE, usual_bytes=SIZE * LINK_RATE),
        "link_peak": Rates(0, 0),
        "surprise_share": 0,
        "settings": Settings(),
    }
    return {"gain": GainFacts(**known | facts)}


def loss(share, sources=20, seconds=3, usual=LINK_RATE, **facts):
    return {
        "loss": LossFacts(
            Rates(usual, 8 * SIZE * usual), (1 - share) * usual, sources, seconds, Settings(), **facts
        )
    }


def size(sources, share, windows=2, surprise_share=0):
    return {"size": SizeFacts(sources, share, windows, surprise_share)}


FLOOD, MAYBE_STREAM, LIMIT = gain(1, 100), "may be a transfer", Settings(max_host_packet_rate=5000)
PEAK = Rates(LINK_RATE, 8 * SIZE * LINK_RATE)
ROUTINE, ACCEPTED = {"past": PastFacts(is_daily_routine=True)}, {"past": PastFacts(accepted_episode=7)}

# fmt: off
CASES = {
    "an input without headers": (gain(1, 100, own=NO_HEADERS, link=NO_HEADERS), "major", "only its size"),
    "too small to be sampled": (gain(1, 100, own=NO_HEADERS), "minor", "only its size"),
    "an own reflector": (gain(1, 1, DNS, answered={"size": 45}), "major", "DNS replies that are many times larger"),
    "large replies that were asked for": (gain(1, 1, DNS, answered={"size": 55}), "minor", "receiver answers"),
    "resets to a scan": (gain(1, 100, RESETS, answered={"flags": SYN}), "minor", "receiver answers"),
    "a download": (gain(5, 1, DOWNLOAD, answered={}, two_way=True), "minor", "receiver answers"),
    "more visitors": (gain(5.9, 10, ACKS | {"target": SERVER}), "minor", "usual mix"),
    "seven times the visitors": (gain(6.1, 10, ACKS | {"target": SERVER}), "major", "from many senders"),
    "a reflection": (gain(0.01, 10, NTP), "major", "NTP replies that the target did not ask for"),
    "nine time servers": (gain(0.01, 9, NTP), "minor", MAYBE_STREAM),
    "whole connections": (gain(1, 9, SYNS, also=ACKS), "minor", "connections are completed"),
    "a SYN flood that is answered": (gain(1, 100, SYNS, answered={"flags": SYN | ACK}), "major", "TCP SYNs without"),
    "a few senders' SYNs": (gain(0.021, 3, SYNS), "major", "TCP SYNs without"),
    "a probe": (gain(0.019, 3, SYNS), "minor", MAYBE_STREAM),
    "pings": (gain(0.01, 10, PINGS, answered={}), "major", "ICMP at a rate"),
    "fragments": (gain(0.03, 1, FRAGMENTS), "major", "IP fragments at a rate"),
    "UDP from many": (gain(0.01, 10), "major", "UDP from many senders"),
    "multicast from many": (gain(1, 100, {"target": MULTICAST}), "minor", MAYBE_STREAM),
    "downloads from many servers": (gain(7, 25, DOWNLOAD), "minor", MAYBE_STREAM),
    "few senders, two ways": (gain(0.021, 3, two_way=True), "major", "UDP that the target does not answer"),
    "less of that": (gain(0.019, 3, two_way=True), "minor", MAYBE_STREAM),
    "no more than a source takes by surprise": (gain(0.3, 3, two_way=True, surprise_share=0.31), "minor", MAYBE_STREAM),
    "few senders, one way": (gain(0.26, 3), "major", "UDP from a few senders"),
    "less of that, one way": (gain(0.24, 3), "minor", MAYBE_STREAM),
    "a stream, two ways": (gain(0.051, 2, STREAM, two_way=True), "major", "does not answer"),
    "a smaller stream": (gain(0.049, 2, STREAM, two_way=True), "minor", MAYBE_STREAM),
    "three such senders": (gain(0.049, 3, STREAM, two_way=True), "major", "does not answer"),
    "a stream that fills a one-way link": (gain(4.1, 1, STREAM), "major", "from a few senders"),
    "a stream that nearly does": (gain(3.9, 1, STREAM), "minor", MAYBE_STREAM),
    "an unanswered transfer": (gain(4.1, 1, DOWNLOAD, two_way=True), "major", "TCP that the target does not answer"),
    "a transfer, one way": (gain(100, 1, DOWNLOAD, link_peak=PEAK), "minor", MAYBE_STREAM),
    "twice the link's peak": (gain(2.1, 1, STREAM, link_peak=PEAK), "major", "twice the highest rate"),
    "not quite twice": (gain(1.9, 1, STREAM, link_peak=PEAK), "minor", MAYBE_STREAM),
    "below the floor": (gain(0.00099, 100), "minor", "below min_packet_rate"),
    "at the floor": (gain(0.001, 100), "major", "from many senders"),
    "a download over a host's limit": (gain(1, 1, DOWNLOAD, answered={}, settings=LIMIT), "major", "A host is over"),
    "a download under it": (gain(0.009, 1, DOWNLOAD, answered={}, settings=LIMIT), "minor", "receiver answers"),
    "fifty sources without a flood alarm": (FLOOD | size(50, 0.01), "major", "from many senders"),
    "forty-nine": (FLOOD | size(49, 0.14), "minor", "shown before"),
    "three with a large share": (FLOOD | size(3, 0.16), "major", "from many senders"),
    "two with a large share": (FLOOD | size(2, 0.9), "minor", "shown before"),
    "three in one window": (FLOOD | size(3, 0.9, windows=1), "minor", "shown before"),
    "three on a bursty link": (FLOOD | size(3, 0.59, surprise_share=0.2), "minor", "shown before"),
    "a nightly job": (FLOOD | ROUTINE, "minor", "every day"),
    "a nightly job over a host's limit": (gain(1, 1, settings=LIMIT) | ROUTINE, "major", "A host is over"),
    "accepted, though over a host's limit": (gain(1, 1, settings=LIMIT) | ACCEPTED, "minor", "like episode 7"),
    "a silent live link": (loss(1, usual=1, is_live_silence=True), "major", "silent"),
    "the end of an attack": (loss(0.9, earlier_episode=3), "minor", "episode 3 have stopped"),
    "a thin link's loss": (loss(1, usual=99), "minor", "below min_packet_rate"),
    "a silent watch": (loss(1, sources=1), "major", "silent"),
    "an outage": (loss(0.26), "major", "lost 26% of its packets"),
    "a smaller loss": (loss(0.24), "minor", "Too few sources"),
    "a loss of nineteen sources": (loss(0.9, sources=19), "minor", "Too few sources"),
    "a brief loss": (loss(0.9, seconds=2.9), "minor", "too briefly"),
}
# fmt: on


@pytest.mark.parametrize(("facts", "expected", "words"), CASES.values(), ids=CASES)
def test_the_rules_give_this_verdict(facts, expected, words):
    verdict = grade(**facts)
    assert words in verdict.reason
    assert ("major" if verdict.is_major else "minor") == expected


@pytest.mark.parametrize("index", range(len(RULES)))
def test_each_rule_decides_some_case(monkeypatch, index):
    marked = RULES[index]._replace(reason="marked")
    monkeypatch.setattr(severity, "RULES", (*RULES[:index], marked, *RULES[index + 1 :]))
    assert "marked" in [grade(**facts).reason for facts, _, _ in CASES.values()]


@pytest.mark.parametrize(
    ("case", "flags"),
    [
        ("a reflection", {"is_attack"}),
        ("twice the link's peak", set()),
        ("a download", {"is_answered"}),
        ("resets to a scan", {"is_answered", "is_backscatter"}),
        ("more visitors", {"is_usual_mix"}),
        ("below the floor", set()),
        ("a download over a host's limit", set()),
        ("a nightly job over a host's limit", {"is_attack"}),
        ("a nightly job", set()),
    ],
)
def test_a_verdict_says_what_kind_of_traffic_it_is(case, flags):
    verdict = vars(grade(**CASES[case][0]))
    assert {name for name, value in verdict.items() if value is True} - {"is_major"} == flags


def test_a_flood_keeps_its_verdict_unless_its_past_overrules_it():
    verdict = Verdict(True, "It was graded at its alarm", is_attack=True)
    assert grade(verdict, past=PastFacts()) == verdict
    assert not grade(verdict, **ACCEPTED).is_major
