"""Writes the text of alerts for people: one line, a message about one episode, or a digest of several."""

import re
import shlex
from collections.abc import Sequence
from typing import Literal, NamedTuple

from netdensest.records import EpisodeEnd, EpisodeRecord, incident_number
from netdensest.render import episode_text
from netdensest.render.text import printable
from netdensest.render.traffic import headline
from netdensest.settings.declarations import SERVICE_STATE
from netdensest.settings.time_words import with_zone, zone_name
from netdensest.settings.units import format_count, format_duration
from netdensest.storage.outbox import QueuedAlert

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

Tone = Literal["info", "success", "warning", "failure"]  # Apprise's types of notification


class Message(NamedTuple):
    """A notification, before it is cut to a service's size limit."""

    title: str
    lines: list[str]  # the most important first
    link: str | None = None
    tone: Tone = "info"
    has_escalated: bool = False  # its incident was opened as a minor one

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


def _sender(alert: QueuedAlert) -> str:
    return ("[replay] " if alert.is_replay else "") + instance_label(alert.instance)


def one_line(alert: QueuedAlert) -> str:
    """Describe an alert in one line, for the `text` field of a webhook."""
    text = f"{_sender(alert)}: {escape_markup(episode_text.episode_text(alert.record))}"
    return f"{text} Times are in {zone_name()}. {alert.link or ''}".rstrip()


def compose_message(alerts: Sequence[QueuedAlert]) -> Message:
    """Describe a single alert in full, or several in a digest."""
    return _single(alerts[0]) if len(alerts) == 1 else _digest(alerts)


def _single(alert: QueuedAlert) -> Message:
    record, incident = alert.record, alert.incident
    began = f"It began at {with_zone(record.began)}"
    lines = [
        f"{_description(record)}.",
        f"{began} and lasted {format_duration(record.seconds)}{episode_text.ENDINGS[record.reason]}."
        if isinstance(record, EpisodeEnd)
        else f"{began}.",
    ]
    if incident and incident.episodes > 1:
        since = f"{incident.episodes} episodes since {with_zone(incident.began)}"
        lines.append(f"The incident has had {since}.")
    lines += [
        episode_text.severity_sentence(record),
        episode_text.sources_sentence(record) + episode_text.networks_sentence(record),
        episode_text.resemblance_sentence(record) + episode_text.recurrence_sentence(record),
    ]
    if lookback := episode_text.most_informative_lookback(record.lookback):
        lines.append(f"The link's past: {episode_text.lookback_phrase(lookback)}.")
    if headline(record):
        lines.append(f"Seen: {record.why}.")
    lines = list(map(escape_markup, lines))
    if record.filter and alert.step != "end":
        lines.append(f"For a rule: netdensest episodes filter {record.episode}{_state_flag(alert.state_dir)}")
    of_incident = f" of incident {record.incident}" if incident and incident.episodes > 1 else ""
    about = escape_markup(f"episode {record.episode}{of_incident}{episode_text.watch_phrase(record)}")
    title = f"{_sender(alert)}: {record.severity} {about} ({record.kind}) {_state_phrase(alert)}"
    return Message(title, lines, alert.link, _tone([alert]), bool(incident and incident.has_escalated))


def _state_flag(state_dir: str | None) -> str:
    """Return the flag that a command needs. Empty quotes break up any markup, and a shell drops them."""
    if not state_dir or state_dir == SERVICE_STATE:
        return ""
    return " --state-dir " + re.sub(r"[<@&\]]", r"\g<0>''", shlex.quote(printable(state_dir)))


def _tone(alerts: Sequence[QueuedAlert]) -> Tone:
    severities = {alert.record.severity for alert in alerts if alert.step != "end"}
    return "failure" if "major" in severities else "warning" if severities else "success"


def _digest(alerts: Sequence[QueuedAlert]) -> Message:
    """List the latest record of each incident: open ones first, then major ones, then large ones."""
    latest = sorted(
        {incident_number(alert.record): alert for alert in alerts}.values(),
        key=lambda alert: (alert.step == "end", alert.record.severity != "major", -alert.record.share),
    )
    records, still_open = [alert.record for alert in latest], sum(alert.step != "end" for alert in latest)
    last = alerts[-1]
    title = f"{_sender(last)}: {format_count(len(records), 'episode')}, {still_open} still open"
    watches = list(dict.fromkeys(record.watch for record in records if record.watch))
    lines = [f"On {', '.join(watches)}."] if watches else []
    lines += [
        f"Episode {r.episode}{episode_text.watch_phrase(r)} ({r.severity}, {r.kind}) "
        f"of {with_zone(r.began)} {_state_phrase(alert)}: "
        f"{_description(r)}."
        for alert, r in zip(latest, records, strict=True)
    ]
    return Message(
        title, list(map(escape_markup, lines)), last.link and last.link.partition("#")[0], _tone(latest)
    )


def _description(record: EpisodeRecord) -> str:
    return headline(record) or record.why[0].upper() + record.why[1:]


def _state_phrase(alert: QueuedAlert) -> str:
    if isinstance(alert.record, EpisodeEnd):
        return END_PHRASES[alert.record.reason]
    return "has changed" if alert.step == "update" else "has begun"
