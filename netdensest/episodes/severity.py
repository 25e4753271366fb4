"""The rules of severity: whether an episode does harm, and so is worth waking someone.

A record's `severity_reason` is the reason of the row in `RULES` that decided, and says only what was observed.
`facts.py` has the facts that the rows test. docs/verdicts.md gives the same rules in words.

A flood alarm is graded on the facts of "gain" alone. Added traffic that the source signals found is graded on "gain"
and "size", and lost traffic on "loss". "past" applies to all. An episode that has been announced as major stays so.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

from netdensest.detect.floods.keys import FIRST_REPLY, TCP_RST, TCP_SYN, TCP_SYN_ACK
from netdensest.episodes.facts import MIN_OUTAGE_SHARE, GainFacts, LossFacts, PastFacts, SizeFacts
from netdensest.records import Answers

MAJOR, MINOR = True, False
BELOW_FLOOR = "Its rate is below min_packet_rate and min_bit_rate"
OVER_HOST_LIMIT = "A host is over max_host_packet_rate or max_host_bit_rate"
NO_SAMPLE = "None of its packets was sampled, so only its size is known"
ANSWERED = "Its receiver answers it, as in a download or a surge of visitors"
NEAR_BASELINE = "Its rate is not far above that just before"
SILENT = "The link is silent"


@dataclass(frozen=True)
class Verdict:
    """An episode's severity, and the reason for it."""

    is_major: bool = False
    reason: str = NO_SAMPLE
    is_attack: bool = False  # its services may be given the names of attacks
    is_answered: bool = False
    is_usual_mix: bool = False
    is_backscatter: bool = False  # it consists of the resets or SYN-ACKs that another host's packets provoke
    is_whole_connections: bool = False  # so all of their packets belong to it, and not only the SYNs
    answers: Answers = "unknown"


class SeverityRule(NamedTuple):
    """A row of the table. It applies if its kind of facts is at hand, `fits` holds, and the verdict so far allows."""

    facts: str  # "gain", "loss", "size" or "past"; the classes of `facts.py` describe them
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
    SeverityRule("gain", lambda g: not len(g.own) and not len(g.watch.present.rows),
                 MAJOR, NO_SAMPLE),
    SeverityRule("gain", lambda g: not len(g.own),
                 MINOR, NO_SAMPLE),
    SeverityRule("gain", lambda g: g.is_from_bots,
                 MAJOR, "Each sender opens many times as many connections as the usual ones do",
                 ("is_attack", "is_whole_connections")),
    SeverityRule("gain", lambda g: g.completes_handshakes,
                 MINOR, "Its connections are seen to go on after their handshakes", ("is_answered",)),
    SeverityRule("gain", lambda g: g.vector == TCP_SYN,
                 MAJOR, "TCP SYNs whose handshakes are not seen to complete", ATTACK),
    SeverityRule("gain", lambda g: not g.has_baseline and g.answers != "missing",
                 MINOR, "What is normal here is still being learned"),
    SeverityRule("gain", lambda g: g.is_icmp_flood,
                 MAJOR, "ICMP that is unlike a monitor's pings, and unlike the replies to those", ATTACK),
    SeverityRule("gain", lambda g: g.is_answered and g.vector in (TCP_RST, TCP_SYN_ACK),
                 MINOR, "It answers another host's packets", ("is_answered", "is_backscatter")),
    SeverityRule("gain", lambda g: g.is_answered and g.is_amplified,
                 MAJOR, "{0.name} that are many times larger than the requests", ATTACK),
    SeverityRule("gain", lambda g: g.is_answered and g.is_from_forged_senders,
                 MAJOR, "Each sender sends once, as forged addresses do, where the usual ones stay", ATTACK),
    SeverityRule("gain", lambda g: g.is_answered,
                 MINOR, ANSWERED, ("is_answered",)),
    SeverityRule("gain", lambda g: g.has_many_senders and g.is_usual_mix,
                 MINOR, "It is more of the usual mix of traffic", ("is_usual_mix",)),
    SeverityRule("gain", lambda g: g.harmless_shape,
                 MINOR, "It has the shape of {0.harmless_shape}"),
    SeverityRule("gain", lambda g: g.takes_over_traffic,
                 MINOR, "It is a tunnel, and at least half as much traffic has just vanished elsewhere",
                 ("is_usual_mix",)),
    SeverityRule("gain", lambda g: g.answers == "missing" and g.vector >= FIRST_REPLY,
                 MAJOR, "{0.name} that the target did not ask for", ATTACK),
    SeverityRule("gain", lambda g: g.answers == "missing",
                 MAJOR, "{0.name} that the target does not answer", ATTACK),
    SeverityRule("gain", lambda g: True,
                 MAJOR, "{0.name} unlike a transfer, a stream or the usual traffic. {0.why_unknown}", ATTACK),

    # Lost traffic. The first row that fits decides.
    SeverityRule("loss", lambda loss: loss.is_unseen,
                 MINOR, "An exporter or the whole input stopped at the same time"),
    SeverityRule("loss", lambda loss: loss.is_live_silence,
                 MAJOR, SILENT),
    SeverityRule("loss", lambda loss: loss.earlier_episode,
                 MINOR, "The sources of episode {0.earlier_episode} have stopped"),
    SeverityRule("loss", lambda loss: loss.share >= MIN_OUTAGE_SHARE and loss.is_below_floor,
                 MINOR, BELOW_FLOOR),
    SeverityRule("loss", lambda loss: not loss.present_packets,
                 MAJOR, SILENT),
    SeverityRule("loss", lambda loss: not loss.why_no_outage,
                 MAJOR, "Many sources have stopped, and the link has lost {0.share:.0%} of its packets"),
    SeverityRule("loss", lambda loss: True,
                 MINOR, "{0.why_no_outage}"),

    # Exceptions. Each row that fits replaces the verdict so far, so the last one decides.
    SeverityRule("gain", lambda g: g.is_below_floor and not g.is_over_host_limit,
                 MINOR, BELOW_FLOOR, replaces=_if_major),
    SeverityRule("gain", lambda g: g.is_over_host_limit,
                 MAJOR, OVER_HOST_LIMIT, replaces=_always, keeps=ATTACK),
    SeverityRule("size", lambda size: not size.is_unprecedented,
                 MINOR, "It has few sources, and has raised no flood alarm", replaces=_if_major),
    SeverityRule("past", lambda past: past.is_daily_routine,
                 MINOR, "The same sources had an episode at this hour on earlier days",
                 replaces=_unless_over_host_limit, keeps=("is_answered", "is_usual_mix", "is_backscatter")),
    SeverityRule("past", lambda past: past.accepted_episode,
                 MINOR, "It is like episode {0.accepted_episode}, which was accepted as normal", replaces=_always),
)
# fmt: on


def grade(verdict: Verdict | None = None, **facts: GainFacts | LossFacts | SizeFacts | PastFacts) -> Verdict:
    """Apply the table to the facts that are given by their kinds. `verdict` is an earlier one to start from."""
    gain = facts.get("gain")
    answers = gain.answers if isinstance(gain, GainFacts) else (verdict or Verdict()).answers
    for rule in RULES:
        may_apply = rule.facts in facts and (not verdict or (rule.replaces and rule.replaces(verdict)))
        if may_apply and rule.fits(facts[rule.facts]):
            flags: dict[str, Any] = {name: getattr(verdict, name) for name in rule.keeps}
            flags |= dict.fromkeys(rule.sets, True)
            verdict = Verdict(rule.is_major, rule.reason.format(facts[rule.facts]), answers=answers, **flags)
    return verdict or Verdict()
