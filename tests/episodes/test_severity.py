"""A table of cases for the table of rules. Each rule decides at least one, and each threshold has one on both sides."""

import numpy as np
import pytest

from netdensest.capture.batch import IPV4
from netdensest.capture.headers import (
    ICMP,
    LATER_FRAGMENT,
    NO_HEADERS,
    TCP,
    UDP,
    UNKNOWN,
    Header,
    join_samples,
)
from netdensest.capture.protocols import ACK, RST, SYN
from netdensest.describe.answers import Surroundings
from netdensest.detect.floods.detector import Rates
from netdensest.episodes import severity
from netdensest.episodes.facts import GainFacts, LossFacts, PastFacts, SizeFacts
from netdensest.episodes.severity import RULES, Verdict, grade
from netdensest.settings import Settings
from netdensest.windows.input_sample import TimedSample

VICTIM, SERVER, GAME, MULTICAST, RESERVED = 0xC6120258, 0xC6120001, 0xC6120002, 0xE0000001, 0xF5000001
LINK_RATE, SIZE, SECONDS, USUAL_SECONDS = 1000, 500, 3, 30  # packets a second, and the bytes of each
NTP, DNS = {"source_port": 123}, {"source_port": 53}
STREAM, QUERIES = {"source_port": 5000, "destination_port": 5000}, {"target": GAME, "destination_port": 27015}
SYNS, ACKS, RESETS = ({"protocol": TCP, "destination_port": 443, "flags": flags} for flags in (SYN, ACK, RST))
DOWNLOAD = {"protocol": TCP, "source_port": 443, "destination_port": 50_000, "flags": ACK}
PINGS, FRAGMENTS, GRE = {"protocol": ICMP, "icmp_type": 8}, {"fragment": LATER_FRAGMENT}, {"protocol": 47}
AT_SERVER, FORGED = {"target": SERVER}, 10**5


def sample(rate, senders, seconds=SECONDS, interval=1, first=11 << 24, target=VICTIM, **fields):
    """UDP from ever new ports, unless the fields say otherwise. One packet in `interval` is sampled."""
    index = np.arange(round(rate * seconds / interval))
    rows = np.zeros(len(index), Header)
    usual = {"protocol": UDP, "source_port": 20_000 + index, "destination_port": 30_000 + index, "size": SIZE}
    ends = {"high": IPV4, "low": first + (index % senders << 12), "to_high": IPV4}
    ends["to_low"] = np.resize(target, len(index))
    for name, value in (
        usual | ends | {"packets": interval, "samples": 1, "record_packets": 1} | fields
    ).items():
        rows[name] = value
    return rows


def answers(rows, **fields):
    back = rows.copy()
    for one, other in ("low", "to_low"), ("source_port", "destination_port"):
        back[one], back[other] = rows[other], rows[one]
    for name, value in fields.items():
        back[name] = value
    return back


def usual_traffic(seconds, interval, *, two_way):
    """Visitors of SERVER, who open a connection each, and five players of GAME."""
    same = {"seconds": seconds, "interval": interval, "first": 99 << 24}
    rows = join_samples(
        [
            sample(0.85 * LINK_RATE, 50 * seconds, **same | ACKS | AT_SERVER),
            sample(0.05 * LINK_RATE, 50 * seconds, **same | SYNS | AT_SERVER),
            sample(0.1 * LINK_RATE, 5, **same | STREAM | QUERIES),
        ]
    )
    return join_samples([rows, answers(rows, flags=ACK)]) if two_way else rows


def gain(
    rate, senders, kind=None, *, answered=None, two_way=False, also=(), interval=1, vanishes=False, **facts
):
    """Facts about traffic that adds so many packets a second. With `also`, its senders send more of other kinds."""
    own = sample(rate, senders, interval=interval, **kind or {})
    parts = [own, *([] if vanishes else [usual_traffic(SECONDS, interval, two_way=two_way)])]
    parts += [] if answered is None else [answers(own, **answered)]
    parts += [sample(factor * rate, senders, interval=interval, **other) for factor, other in also]
    around = Surroundings(
        TimedSample(join_samples(parts), SECONDS),
        TimedSample(usual_traffic(USUAL_SECONDS, interval, two_way=two_way), USUAL_SECONDS),
    )
    rates = Rates(rate, 8 * own["size"].mean() * rate)
    known = {
        "own": own,
        "rates": rates,
        "lasting_rates": rates,
        "senders": senders,
        "has_usual_senders": False,
    }
    return {"gain": GainFacts(**known | {"watch": around, "whole": around, "settings": Settings()} | facts)}


def loss(share, sources=20, seconds=3, usual=LINK_RATE, **facts):
    return {
        "loss": LossFacts(
            Rates(usual, 8 * SIZE * usual), (1 - share) * usual, sources, seconds, Settings(), **facts
        )
    }


def size(sources, share, windows=2, surprise_share=0):
    return {"size": SizeFacts(sources, share, windows, surprise_share)}


FLOOD, LIMIT = gain(1000, 100), Settings(max_host_packet_rate=5000)
NOTHING = Surroundings(TimedSample(NO_HEADERS, SECONDS), TimedSample(NO_HEADERS, USUAL_SECONDS))
ROUTINE, ACCEPTED = {"past": PastFacts(is_daily_routine=True)}, {"past": PastFacts(accepted_episode=7)}
SHAPE, UNLIKE, UNANSWERED, FEW = "has the shape of", "cannot show whether", "does not answer", "few sources"
SKEWED = (11 << 24) + np.maximum(np.arange(2000 * SECONDS) % 20, 11)
ON_ONE_PORT = {"source_port": 5000}
WHOLE, FULL = [(5, ACKS | AT_SERVER)], {"size": 1400}

# fmt: off
CASES = {
    "an input without headers": (gain(1000, 100, own=NO_HEADERS, watch=NOTHING), "major", "only its size"),
    "too small to be sampled": (gain(1000, 100, own=NO_HEADERS), "minor", "only its size"),
    "bots": (gain(500, 100, SYNS | AT_SERVER, also=WHOLE), "major", "many times as many connections"),
    "visitors' connections": (gain(500, 750, SYNS | AT_SERVER, also=WHOLE), "minor", "seen to go on"),
    "a crawler": (gain(500, 9, SYNS | AT_SERVER, also=WHOLE), "minor", "seen to go on"),
    "an answered SYN flood": (gain(1000, FORGED, SYNS, answered={"flags": SYN | ACK}), "major", "not seen to complete"),
    "a SYN flood while learning": (gain(1000, FORGED, SYNS, has_baseline=False), "major", "not seen to complete"),
    "replies while learning": (gain(1000, 100, NTP, has_baseline=False), "minor", "still being learned"),
    "the same, two ways": (gain(1000, 100, NTP, has_baseline=False, two_way=True), "major", "did not ask for"),
    "pings from many": (gain(1000, 500, PINGS, answered={"icmp_type": 0}), "major", "ICMP that is unlike"),
    "a monitor's pings": (gain(400, 1, PINGS | {"target": VICTIM + np.arange(400)}), "minor", SHAPE),
    "large pings": (gain(500, 1, PINGS | FULL | {"target": VICTIM + np.arange(500)}), "major", "ICMP that is unlike"),
    "SYNs with a few other packets": (gain(500, 9, SYNS, also=[(0.2, ACKS)]), "major", "not seen to complete"),
    "connections, one way": (gain(500, 50, ACKS | ON_ONE_PORT, also=[(0.1, SYNS | ON_ONE_PORT)]), "minor", "go on"),
    "fast pings at a few": (gain(400, 1, PINGS | {"target": VICTIM + np.arange(30)}), "major", "ICMP that is unlike"),
    "resets to a scan": (gain(1000, 100, RESETS, answered={"flags": SYN}), "minor", "answers another host"),
    "an own reflector": (gain(1000, 1, DNS, answered={"size": 45}), "major", "DNS replies that are many times larger"),
    "large replies that were asked for": (gain(1000, 1, DNS, answered={"size": 55}), "minor", "receiver answers"),
    "forged queries": (gain(1000, FORGED, QUERIES, answered={}, two_way=True), "major", "sends once"),
    "more players": (gain(1000, 50, QUERIES, answered={}, two_way=True), "minor", "receiver answers"),
    "a download": (gain(5000, 1, DOWNLOAD, answered={}, two_way=True), "minor", "receiver answers"),
    "more of the mix": (gain(5000, FORGED, ACKS | AT_SERVER, also=[(0.06, SYNS | AT_SERVER)]), "minor", "usual mix"),
    "seven times the mix": (gain(7000, FORGED, ACKS | AT_SERVER, also=[(0.06, SYNS | AT_SERVER)]), "major", UNLIKE),
    "only its commonest packets": (gain(5000, FORGED, ACKS | AT_SERVER), "major", UNLIKE),
    "a download, one way": (gain(9000, 1, DOWNLOAD | FULL), "minor", SHAPE),
    "downloads from many servers": (gain(7000, 25, DOWNLOAD), "minor", SHAPE),
    "a stream, one way": (gain(4400, 1, STREAM | FULL), "minor", SHAPE),
    "a faster one": (gain(4500, 1, STREAM | FULL), "major", UNLIKE),
    "a stream of small packets": (gain(990, 1, STREAM), "minor", SHAPE),
    "more of those": (gain(1010, 1, STREAM), "major", UNLIKE),
    "one fast flow among slow ones": (gain(2000, 9, STREAM | {"low": SKEWED}), "major", UNLIKE),
    "nine slow ones": (gain(2000, 9, STREAM), "minor", SHAPE),
    "more on a standing flow": (gain(1500, 1, STREAM | {"first": 99 << 24} | QUERIES), "minor", SHAPE),
    "a few senders on ever new ports": (gain(300, 3), "major", UNLIKE),
    "an unanswered call": (gain(490, 2, STREAM, two_way=True), "minor", SHAPE),
    "a faster call": (gain(510, 2, STREAM, two_way=True), "major", "UDP that the target does not answer"),
    "unanswered TCP": (gain(200, 1, ACKS | {"source_port": 5000}, two_way=True), "major", UNANSWERED),
    "multicast from many": (gain(900, 100, STREAM | {"target": MULTICAST}, two_way=True), "minor", SHAPE),
    "a host in 240.0.0.0/4": (gain(900, 100, STREAM | {"target": RESERVED}), "major", UNLIKE),
    "a tunnel that takes over": (gain(1500, 1, GRE, vanishes=True), "minor", "just vanished"),
    "a tunnel that adds as much": (gain(1500, 1, GRE), "major", UNLIKE),
    "a tunnel with far more": (gain(2100, 1, GRE, vanishes=True), "major", UNLIKE),
    "a reflection": (gain(1000, 100, NTP, two_way=True), "major", "NTP replies that the target did not ask for"),
    "a reflection, one way": (gain(1000, 100, NTP), "major", UNLIKE),
    "fragments": (gain(3000, 1, FRAGMENTS), "major", "IP fragments unlike"),
    "sparse samples": (gain(150, 15, two_way=True, interval=30), "major", "denser sampling"),
    "below the floor": (gain(99, 100), "minor", "below min_packet_rate"),
    "at the floor": (gain(100, 100), "major", UNLIKE),
    "a download over a host's limit": (gain(5100, 1, DOWNLOAD, answered={}, settings=LIMIT), "major", "A host is over"),
    "a download under it": (gain(4900, 1, DOWNLOAD, answered={}, settings=LIMIT), "minor", "receiver answers"),
    "fifty sources without a flood alarm": (FLOOD | size(50, 0.01), "major", UNLIKE),
    "forty-nine": (FLOOD | size(49, 0.14), "minor", FEW),
    "three with a large share": (FLOOD | size(3, 0.16), "major", UNLIKE),
    "two with a large share": (FLOOD | size(2, 0.9), "minor", FEW),
    "three in one window": (FLOOD | size(3, 0.9, windows=1), "minor", FEW),
    "three on a bursty link": (FLOOD | size(3, 0.59, surprise_share=0.2), "minor", FEW),
    "a nightly job": (FLOOD | ROUTINE, "minor", "on earlier days"),
    "a nightly job over a host's limit": (gain(6000, 1, settings=LIMIT) | ROUTINE, "major", "A host is over"),
    "accepted, though over a host's limit": (gain(6000, 1, settings=LIMIT) | ACCEPTED, "minor", "like episode 7"),
    "a silent live link": (loss(1, usual=1, is_live_silence=True), "major", "silent"),
    "a watch whose exporter stopped": (loss(1, is_unseen=True), "minor", "exporter"),
    "the end of an attack": (loss(0.9, earlier_episode=3), "minor", "episode 3 have stopped"),
    "a thin link's loss": (loss(1, usual=99), "minor", "below min_packet_rate"),
    "a silent watch": (loss(1, sources=1), "major", "silent"),
    "an outage": (loss(0.26), "major", "lost 26% of its packets"),
    "a smaller loss": (loss(0.24), "minor", "lost only 24%"),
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
        ("bots", {"is_attack", "is_whole_connections"}),
        ("a download", {"is_answered"}),
        ("resets to a scan", {"is_answered", "is_backscatter"}),
        ("more of the mix", {"is_usual_mix"}),
        ("below the floor", set()),
        ("a download over a host's limit", set()),
        ("a nightly job over a host's limit", {"is_attack"}),
        ("a nightly job", set()),
    ],
)
def test_a_verdict_says_what_kind_of_traffic_it_is(case, flags):
    verdict = vars(grade(**CASES[case][0]))
    assert {name for name, value in verdict.items() if value is True} - {"is_major"} == flags


@pytest.mark.parametrize(
    ("case", "expected"),
    [
        ("a download", "seen"),
        ("a reflection", "missing"),
        ("a reflection, one way", "unknown"),
        ("sparse samples", "unknown"),
        ("multicast from many", "unknown"),
    ],
)
def test_answers_are_missing_only_where_the_input_would_show_them(case, expected):
    assert grade(**CASES[case][0]).answers == expected


def test_no_reason_speaks_of_absent_answers_that_are_unknown():
    verdicts = [grade(**facts) for facts, _, _ in CASES.values()]
    claims = [each for each in verdicts if UNANSWERED in each.reason or "did not ask" in each.reason]
    assert {each.answers for each in claims} == {"missing"}


@pytest.mark.parametrize(("flags", "expected"), [(ACK, True), (UNKNOWN, False)])
def test_the_rest_of_a_flow_record_is_no_evidence_of_its_own_handshake(flags, expected):
    facts = gain(500, 50, ACKS | ON_ONE_PORT | {"flags": flags}, also=[(0.1, SYNS | ON_ONE_PORT)])
    assert facts["gain"].completes_handshakes == expected


def test_real_connections_need_fewer_of_the_usual_mixs_other_packets():
    few_syns = [(0.012, SYNS | AT_SERVER | {"first": 50 << 24})]
    assert gain(3000, 100, ACKS | AT_SERVER | ON_ONE_PORT, also=few_syns)["gain"].is_usual_mix
    assert not gain(3000, 100, ACKS | AT_SERVER, also=few_syns)["gain"].is_usual_mix


def test_a_flood_keeps_its_verdict_unless_its_past_overrules_it():
    verdict = Verdict(True, "It was graded at its alarm", is_attack=True)
    assert grade(verdict, past=PastFacts()) == verdict
    assert not grade(verdict, **ACCEPTED).is_major
