"""Alerts in words, for people who have just been woken."""

from collections.abc import Sequence
from typing import NamedTuple

from netdensest.outputs import story
from netdensest.outputs.text import date_and_time, printable
from netdensest.outputs.traffic import headline
from netdensest.records import EpisodeEnd, EpisodeRecord, EpisodeUpdate
from netdensest.settings.units import counted, spoken
from netdensest.storage.outbox import Letter

LONGEST_INSTANCE = 100
NO_JOINER = "\u200b"
_HARMLESS = str.maketrans(
    {"<": "‹", ">": "›", "@": f"@{NO_JOINER}", "]": f"]{NO_JOINER}", "&": f"&{NO_JOINER}"}
)


class Message(NamedTuple):
    title: str
    lines: list[str]  # the most important first
    link: str | None = None
    is_alarming: bool = False

    def body(self, room: int) -> str:
        """As many lines as fit. The link always does."""
        ending = [self.link] if self.link else []
        for count in range(len(self.lines), 0, -1):
            more = [f"({len(self.lines) - count} more lines)"] * (count < len(self.lines))
            if len(text := "\n".join([*self.lines[:count], *more, *ending])) <= room:
                return text
        return "\n".join([self.lines[0][: max(room - len("".join(ending)) - 2, 0)] + "…", *ending])


def defused(text: str) -> str:
    """So that no chat service finds a mention, a link or markup in a name."""
    return printable(text).translate(_HARMLESS)


def origin(instance: str) -> str:
    return defused(instance[:LONGEST_INSTANCE])


def _origin_of(letter: Letter) -> str:
    return "[replay] " * letter.is_replay + origin(letter.instance)


def one_line(letter: Letter) -> str:
    text = f"{_origin_of(letter)}: {defused(story.story(letter.record))}"
    return f"{text} Times are in UTC. {letter.link or ''}".rstrip()


def message(letters: Sequence[Letter]) -> Message:
    return _single(letters[0]) if len(letters) == 1 else _digest(letters)


def _single(letter: Letter) -> Message:
    record = letter.record
    began = f"It began at {date_and_time(record.began)} UTC"
    lines = [
        f"{_gist(record)}.",
        f"{began} and lasted {spoken(record.seconds)}{story.ENDINGS[record.reason]}."
        if isinstance(record, EpisodeEnd)
        else f"{began}.",
        story.who(record) + story.whence(record),
        story.likeness(record) + story.routine(record),
    ]
    about = defused(f"episode {record.episode}{story.where(record)}")
    lines += [f"Seen: {record.why}."] * bool(headline(record))
    lines += [f"For a rule: netdensest episodes filter {record.episode}"] * bool(record.filter)
    title = f"{_origin_of(letter)}: {record.severity} {about} ({record.kind}) {_news(record)}"
    return Message(title, list(map(defused, lines)), letter.link, not isinstance(record, EpisodeEnd))


def _digest(letters: Sequence[Letter]) -> Message:
    """The latest word of each episode: open ones first, then major ones, then large ones."""
    latest = {letter.record.episode: letter.record for letter in letters}.values()
    records = sorted(latest, key=lambda r: (isinstance(r, EpisodeEnd), r.severity != "major", -r.share))
    still_open = sum(not isinstance(record, EpisodeEnd) for record in records)
    last = letters[-1]
    title = f"{_origin_of(last)}: {counted(len(records), 'episode')}, {still_open} still open"
    watches = list(dict.fromkeys(record.watch for record in records if record.watch))
    lines = [f"On {', '.join(watches)}."] * bool(watches) + [
        f"Episode {r.episode}{story.where(r)} ({r.severity}, {r.kind}) of {date_and_time(r.began)} UTC {_news(r)}: "
        f"{_gist(r)}."
        for r in records
    ]
    return Message(
        title, list(map(defused, lines)), last.link and last.link.partition("#")[0], bool(still_open)
    )


def _gist(record: EpisodeRecord) -> str:
    return headline(record) or record.why[0].upper() + record.why[1:]


def _news(record: EpisodeRecord) -> str:
    if isinstance(record, EpisodeEnd):
        return "is over"
    return "has grown" if isinstance(record, EpisodeUpdate) else "has begun"
