"""Guesses what a range that cannot be read was meant to be. A guess is only suggested, and never used."""

import re
from collections.abc import Iterator
from contextlib import suppress
from datetime import date

from netdensest.settings.spelling import closest
from netdensest.settings.time_words import WEEKDAYS

MONTHS = "jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"
PERIODS = {"minute": "1m", "hour": "1h", "day": "1d", "week": "7d", "month": "30d"}
WORDS = [
    *("all", "now", "today", "yesterday", "last", "past", "ago", "from", "since", "until"),
    *(day.lower() for day in WEEKDAYS),
    *(unit + plural for unit in ("second", *PERIODS) for plural in ("", "s")),
]
_MONTH = rf"(?P<name>{'|'.join(MONTHS)})[a-z]*"
_DAY = r"(?<![\d:])(?P<day>\d\d?)(?:st|nd|rd|th)?(?![\d:])"
_YEAR = r"(?:,? (?P<year>\d{4}))?"
DATES = (  # where the day or the month could come first, it is the day
    rf"{_DAY} {_MONTH}{_YEAR}",
    rf"{_MONTH} {_DAY}{_YEAR}",
    r"(?P<day>\d\d?)[./](?P<month>\d\d?)[./](?P<year>\d{4})",
    r"(?P<month>\d\d?)/(?P<day>\d\d?)/(?P<year>\d{4})",
    r"(?P<year>\d{4})(?P<month>\d\d)(?P<day>\d\d)",
)
# Each is a pattern and what replaces it. They are applied one after the other. A comment shows what was typed.
REWRITES = (
    (r"^(?:from|between) ", ""),
    (r" ?[–—] ?| (?:-|until|till|and) ", ".."),  # 02:00 - 03:00
    (r"^since (.*)", r"\1..now"),
    (r"\.\.$", "..now"),  # monday..
    (r"^(?:the )?(?:last|past|this) (minute|hour|day|week|month)$", lambda part: f"last {PERIODS[part[1]]}"),
    (r"(\d+\.?\d*) ?w(?:eeks?)?\b", lambda part: f"{7 * float(part[1]):g}d"),  # last 2w
    (r"(\d+\.?\d*) ?months?\b", lambda part: f"{30 * float(part[1]):g}d"),
    (r"(\d) ?hrs?\b", r"\1h"),
    (r"^now ?- ?(.*)", r"last \1"),  # now-2h
    (r"^([\d.]+ ?(?:[smhd]|(?:sec|min|hour|day)[a-z]*))$", r"last \1"),  # 2h
    (r"(?<![\d:-])(\d\d?)[.h](\d\d)\b", r"\1:\2"),  # 14.30
    (r"(?<![\d:])(\d\d?) ?([ap]m)\b", r"\1:00\2"),  # 2am
    (r"^(\d\d?:\d\d\S*) ([a-z]+)$", r"\2 \1"),  # 14:30 yesterday
    (r"^(last \d+)$", r"\1h"),
    (r"^((?:[a-z]+ |[\d-]{10}[ t])\d\d?)$", r"\1:00"),  # tue 14
)


def respellings(text: str, today: date) -> Iterator[str]:
    """Yield the text with more and more corrections: of its dates, of its words, and of its form."""
    text = " ".join(text.lower().split())
    for pattern in DATES:
        text = re.sub(pattern, lambda found: _iso_date(found, today), text)
    yield text
    yield (text := re.sub("[a-z]{3,}", lambda word: _known_word(word[0]), text))
    for pattern, replacement in REWRITES:
        yield (text := re.sub(pattern, replacement, text))


def _known_word(word: str) -> str:
    is_known = word in ("the", "and", "utc", "gmt", "hrs") or any(each.startswith(word) for each in WORDS)
    return word if is_known else closest(word, WORDS) or word


def _iso_date(found: re.Match[str], today: date) -> str:
    """Without a year, it is the latest such day."""
    parts = found.groupdict()
    month, day = (
        MONTHS.index(parts["name"]) + 1 if "name" in parts else int(parts["month"]),
        int(parts["day"]),
    )
    is_ahead = (month, day) > (today.month, today.day)
    year = int(parts["year"] or (today.year - 1 if is_ahead else today.year))
    with suppress(ValueError):
        return date(year, month, day).isoformat()
    return found[0]
