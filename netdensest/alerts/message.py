"""Writes the text of alerts for people: a few labelled facts, the same in one line, or a digest of several alerts.

A customer's text has only the traffic itself. It names no host, watch, path, command, source or other episode.
"""

import re
import shlex
from collections.abc import Iterator, Sequence
from typing import Literal, NamedTuple

import msgspec

from netdensest.alerts.destination import CUSTOMER
from netdensest.records import AnyEpisodeRecord, EpisodeEnd, EpisodeRecord, Fault
from netdensest.render import episode_text, traffic
from netdensest.render.filter_text import filter_cost
from netdensest.render.text import printable
from netdensest.settings.declarations import SERVICE_STATE
from netdensest.settings.time_words import with_zone
from netdensest.settings.units import SECOND, format_count, format_duration, format_rates, parse_time
from netdensest.storage.outbox import QueuedAlert

LABEL_CHARS = 9  # of a fact's label with the space after it
DIGEST_LABELS = "Now", "Peak", "Since", "Watch", "Episode", "Do"
MAX_NAMED_WATCHES = 10
MAX_TITLE_EXPORTERS = 10  # that the title of a fault names
MAX_FILTER_CHARS = 400  # a longer one is left to the command that prints it
MAX_INSTANCE_CHARS = 100  # so that a long name leaves space for the rest of a title
ZERO_WIDTH_SPACE = "\u200b"
_MARKUP_ESCAPES = str.maketrans(
    {
        "<": "‹",
        ">": "›",
        "@": f"@{ZERO_WIDTH_SPACE}",
        "]": f"]{ZERO_WIDTH_SPACE}",
        "&": f"&{ZERO_WIDTH_SPACE}",
    }
)
# This finds the places at which a chat would see a URL or a domain name. Addresses and numbers have none.
LINK_PATTERN = re.compile(r":(?=//)|(?<=\w)\.(?=[^\W\d_]{2})")
END_PHRASES = {
    "calm": "is over",
    "accepted": "is accepted as normal",
    "reset": "is no longer followed",
    "interrupted": "is no longer followed",
}
FAULT_SUBJECTS = {
    "exporter_stopped": "No flows from {}",
    "no_input": "No traffic on the input",
    "dropped_datagrams": "Flow datagrams are being dropped",
    "lost_exports": "Flow exports are being lost",
    "dropped_packets": "Packets are being dropped",
    "unwatched": "Much traffic is in no watch",
    "hook": "The hook has declined or failed",
}

Tone = Literal["info", "success", "warning", "failure"]  # Apprise's types of notification


class Message(NamedTuple):
    """A notification, before it is cut to a service's size limit."""

    title: str
    lines: list[str]  # the most important first
    link: str | None = None
    tone: Tone = "info"

    def body(self, max_chars: int) -> str:
        """Return as many lines as fit in `max_chars`, and then the link, which is never cut."""
        ending = [self.link] if self.link else []
        for count in range(len(self.lines), 0, -1):
            more = [f"({len(self.lines) - count} more lines)"] if count < len(self.lines) else []
            if len(text := "\n".join([*self.lines[:count], *more, *ending])) <= max_chars:
                return text
        return "\n".join([self.lines[0][: max(max_chars - len("".join(ending)) - 2, 0)] + "…", *ending])


def escape_markup(text: str) -> str:
    """Alter text slightly, so that no chat service finds a mention, a link or markup in a name."""
    return LINK_PATTERN.sub(rf"\g<0>{ZERO_WIDTH_SPACE}", printable(text).translate(_MARKUP_ESCAPES))


def instance_label(instance: str) -> str:
    return escape_markup(instance[:MAX_INSTANCE_CHARS])


def one_line(alert: QueuedAlert) -> str:
    """Describe an alert in one line, for the `text` field of a webhook."""
    facts = (f"{label}: {text.rstrip('.')}." for label, text in labelled_facts(alert) if label != "Rule")
    return " ".join([f"{_title(alert)}.", escape_markup(" ".join(facts)), alert.link or ""]).rstrip()


def compose_message(alerts: Sequence[QueuedAlert]) -> Message:
    """Describe the alerts of one incident by the latest of them, and those of several in a digest."""
    latest = list({alert.topic: alert for alert in alerts}.values())
    if len(latest) > 1:
        return _digest(latest)
    [alert] = latest
    if alert.step == "update" and alerts[0].step == "start":
        alert = msgspec.structs.replace(alert, told_as="start")
    lines = [
        f"{label:<{LABEL_CHARS}}{text if label == 'Rule' else escape_markup(text)}"
        for label, text in labelled_facts(alert)
    ]
    return Message(_title(alert), lines, None if _is_for_customer(alert) else alert.link, _tone([alert]))


def subject(record: EpisodeRecord | Fault) -> str:
    """Name what an alert is about, such as "NTP reflection at 192.0.2.5"."""
    if isinstance(record, Fault):
        return FAULT_SUBJECTS[record.kind].format(", ".join(record.exporters[:MAX_TITLE_EXPORTERS]))
    if record.kind == "loss":
        return "Outage" if record.severity == "major" else "Loss of traffic"
    return traffic.services_at_targets(record.services, record.targets, is_brief=True)


def labelled_facts(alert: QueuedAlert) -> Iterator[tuple[str, str]]:
    """Yield the facts that the reader can act on, each with its label, the most important first."""
    record, incident = alert.record, alert.incident
    if isinstance(record, Fault):
        yield "Was" if alert.step == "end" else "What", record.summary
        yield "Since", with_zone(record.began)
        if alert.step != "end":
            yield "Do", record.cure
        return
    yield from _size(alert, record)
    began, until = incident.began if incident else record.began, getattr(record, "ended", record.time)
    seconds = max((parse_time(until) - parse_time(began)) / SECOND, record.seconds_so_far)
    yield "Since", f"{with_zone(began)}, {format_duration(max(round(seconds), 1))}"
    if _is_for_customer(alert):
        return
    if alert.step != "end":
        yield "Why", record.severity_reason
        if before := traffic.precedent(record):
            yield "Before", before
        if earlier := traffic.earlier_traffic(record):
            yield "History", earlier
        yield from _remedy(alert, record)
    watches = incident.watches if incident and incident.watches else [record.watch] if record.watch else []
    if more := watches[MAX_NAMED_WATCHES:]:
        yield "Watch", f"{', '.join(watches[:MAX_NAMED_WATCHES])} and {len(more):,} more"
    elif watches:
        yield "Watch", ", ".join(watches)
    count = incident.episodes if incident else 1
    yield "Episode", f"{record.episode}, {record.severity}" + f"; the incident has had {count}" * (count > 1)


def _size(alert: QueuedAlert, record: AnyEpisodeRecord) -> Iterator[tuple[str, str]]:
    if record.kind == "loss":
        if lost := [each.source for each in record.lost_sources[: episode_text.MAX_NAMED]]:
            yield "Quiet", ", ".join(lost) + " and others" * (len(record.lost_sources) > len(lost))
        return
    sources = format_count(record.gained_sources, "source")
    if not _is_for_customer(alert):
        if 0 < record.gained_sources == len(record.top_sources) <= episode_text.MAX_NAMED:
            sources = ", ".join(each.source for each in record.top_sources)
        elif record.networks:
            sources += f", led by {traffic.network_words(record.networks[0])}"
    if isinstance(record, EpisodeEnd):
        label, rates = "Peak", (record.peak_packets_per_second, record.peak_bits_per_second)
    elif record.present_packets_per_second is not None:
        label, rates = "Now", (record.present_packets_per_second, record.present_bits_per_second)
    else:
        label, rates = "Now", (record.packets_per_second, record.bits_per_second)
    if rates[0] is not None:
        yield label, f"{format_rates(*rates)}, from {sources}"


def _remedy(alert: QueuedAlert, record: EpisodeRecord) -> Iterator[tuple[str, str]]:
    if not record.filter:
        if record.is_attack:
            yield "Filter", f"None so far: {record.filter_reason}"
        return
    yield "Filter", record.filter if len(record.filter) <= MAX_FILTER_CHARS else "Too long to show"
    if record.filter_cost_share != 0:
        yield "Cost", filter_cost(record)
    if alert.state_dir:
        yield "Rule", f"netdensest episodes filter {record.episode}{_state_flag(alert.state_dir)}"


def _is_for_customer(alert: QueuedAlert) -> bool:
    return alert.destination.startswith(CUSTOMER)


def _sender(alert: QueuedAlert) -> str:
    name = "" if _is_for_customer(alert) else f"{instance_label(alert.instance)}: "
    return "[replay] " * alert.is_replay + name


def _title(alert: QueuedAlert) -> str:
    return _sender(alert) + _headline(alert)


def _headline(alert: QueuedAlert) -> str:
    record = alert.record
    if isinstance(record, Fault):
        outcome = "Resolved: " if record.ended else "No longer followed: "
        return (outcome if alert.step == "end" else "") + escape_markup(subject(record))
    place = episode_text.watch_phrase(record) if record.kind == "loss" else ""
    return escape_markup(
        f"{subject(record)}{place}{' (minor)' * (record.severity == 'minor')} {_state_phrase(alert)}"
    )


def _state_flag(state_dir: str) -> str:
    """Return the flag that a command needs. Empty quotes break up any markup, and a shell drops them."""
    if state_dir == SERVICE_STATE:
        return ""
    return " --state-dir " + re.sub(r"[<@&\]]", r"\g<0>''", shlex.quote(printable(state_dir)))


def _tone(alerts: Sequence[QueuedAlert]) -> Tone:
    severities = {alert.record.severity for alert in alerts if alert.step != "end"}
    return "failure" if "major" in severities else "warning" if severities else "success"


def _digest(alerts: Sequence[QueuedAlert]) -> Message:
    """List the latest alert of each incident: open ones first, then major ones, then large ones."""

    def rank(alert: QueuedAlert) -> tuple[bool, bool, float]:
        return alert.step == "end", alert.record.severity != "major", -getattr(alert.record, "share", 1)

    last, lines = alerts[-1], []
    for alert in sorted(alerts, key=rank):
        facts = [f"{label.lower()} {text}" for label, text in labelled_facts(alert) if label in DIGEST_LABELS]
        lines.append(f"{_headline(alert)}: {escape_markup('; '.join(facts))}")
    still_open = sum(alert.step != "end" for alert in alerts)
    title = f"{_sender(last)}{format_count(len(alerts), 'incident')}, {still_open} still open"
    link = last.link.partition("#")[0] if last.link and not _is_for_customer(last) else None
    return Message(title, lines, link, _tone(alerts))


def _state_phrase(alert: QueuedAlert) -> str:
    if isinstance(alert.record, EpisodeEnd):
        return END_PHRASES[alert.record.reason]
    return "has changed" if alert.step == "update" else "has begun"
