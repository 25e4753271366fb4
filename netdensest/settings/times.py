"""Parses times and ranges as people type them. They are in the zone in use, unless they name an offset."""

import re
import shlex
from contextlib import suppress
from datetime import UTC, date, datetime, time, timedelta, tzinfo

from netdensest.errors import UsageError
from netdensest.settings.range_spellings import respellings
from netdensest.settings.time_words import WEEKDAYS
from netdensest.settings.time_zones import zone_in_use
from netdensest.settings.units import Duration, nanoseconds

EXAMPLES = (
    "write now, 1d ago, tue 02:10, 2026-03-01T02:00 or 2026-03-01T02:00..02:30, with Z or +01:00 for a zone"
)
_MOMENT = re.compile(
    r"(?P<day>\d{4}[-/]\d\d?[-/]\d\d?|(?:last )?[a-z]+)?,?(?:t| at | )?"
    r"(?:(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d(?:[.,]\d+)?))? ?(?P<half>am|pm)?)?"
    r" ?(?P<zone>z|utc|gmt|(?:utc|gmt)?[+-]\d\d?(?::?\d\d)?)?",
    re.ASCII,
)


# After a date in numbers, an offset that some zone has is taken as one, as in ISO 8601.
_HYPHENATED_RANGE = re.compile(r"(?!\d{4}[-/].*-(?:0\d|1[0-2]):[03]0$)(.*\d:\d\d)-(\d\d?:\d\d)", re.ASCII)


def read_range(text: str, now: int) -> tuple[int, int]:
    """Returns the start and end in nanoseconds. They are equal for an instant; a day alone means all of it."""
    try:
        return _read_range(text, now)
    except UsageError:
        raise
    except (ValueError, OverflowError):
        guess = corrected_range(text, now)
        cure = f"did you mean {shlex.quote(guess)}?" if guess else EXAMPLES
        raise UsageError(f"{text!r} cannot be read as a time; {cure}") from None


def corrected_range(text: str, now: int) -> str | None:
    """Returns the first respelling of a range that can be read."""
    for guess in respellings(text, datetime.fromtimestamp(now / 1e9, zone_in_use()).date()):
        with suppress(ValueError, OverflowError):
            if guess != "all":
                _read_range(guess, now)
            return guess
    return None


def _read_range(text: str, now: int) -> tuple[int, int]:
    words = re.sub(r"^(?:last|past) (\d.*)", r"\1 ago..now", " ".join(text.lower().split()))
    ends = re.split(r"\s*\.{2,3}\s*|\s+to\s+", words)
    if len(ends) == 1 and (typo := _HYPHENATED_RANGE.fullmatch(words)):
        raise UsageError(
            f"{text!r} could be a range or a zone; write {typo[1]}..{typo[2]}, or put a space before a zone"
        )
    present = datetime.fromtimestamp(now / 1e9, UTC)
    if len(ends) > 2:
        raise ValueError
    parts = [_MOMENT.fullmatch(end) for end in ends]
    zone = next((_zone(part["zone"]) for part in parts if part and part["zone"]), zone_in_use())
    since, until = _read(ends[0], present.astimezone(zone), None)
    if len(ends) == 2:
        until = _read(ends[1], present.astimezone(zone), since)[1]
    if len(ends) == 2 and nanoseconds(until) <= nanoseconds(since):
        raise UsageError(f"the range {text} is empty; put the earlier time first")
    return nanoseconds(since), nanoseconds(until)


def read_iso_time(text: str) -> int:
    """Parses an ISO 8601 time into nanoseconds. Raises ValueError if it is none."""
    moment = datetime.fromisoformat(text)
    _check_unique(moment := moment.replace(tzinfo=moment.tzinfo or zone_in_use()))
    return nanoseconds(moment)


def _read(text: str, now: datetime, after: datetime | None) -> tuple[datetime, datetime]:
    """Parses one end of a range into the start and end of the day or instant that it names.

    A time of day alone is its first occurrence after `after`, or without `after` its last one up to `now`.
    """
    if text == "now" or text.endswith("ago"):
        weeks = re.fullmatch(r"(\d+) ?w(?:eeks?)? ?ago", text)
        age = 0 if text == "now" else Duration.parse(f"{7 * int(weeks[1])}d" if weeks else text[:-3])
        return (now.astimezone(UTC) - timedelta(microseconds=age // 1000),) * 2
    if not (part := _MOMENT.fullmatch(text)) or not (part["day"] or part["hour"]):
        raise ValueError
    now = now.astimezone(_zone(part["zone"])) if part["zone"] else now
    day = _day(part["day"], now.date()) if part["day"] else (after or now).astimezone(now.tzinfo).date()
    midnight = datetime.combine(day, time(), now.tzinfo)
    if not part["hour"]:
        return midnight, midnight + timedelta(days=1)
    hour = int(part["hour"]) % 12 + 12 * (part["half"] == "pm") if part["half"] else int(part["hour"])
    seconds = float((part["second"] or "0").replace(",", "."))
    if int(part["hour"]) > (12 if part["half"] else 24) or int(part["minute"]) > 59 or seconds >= 61:
        raise ValueError
    moment = midnight + timedelta(hours=hour, minutes=int(part["minute"]), seconds=seconds)
    if not part["day"]:
        if after and moment <= after:
            moment += timedelta(days=1)
        elif not after and moment > now:
            moment -= timedelta(days=1)
    elif moment > now and not part["day"][0].isdigit() and part["day"] != "today":
        moment -= timedelta(weeks=1)
    _check_unique(moment)
    return moment, moment


def _check_unique(moment: datetime) -> None:
    """Refuses a local time that daylight saving repeats or skips."""
    early, late = moment.replace(fold=0), moment.replace(fold=1)
    if early.utcoffset() == late.utcoffset():
        return
    where = f"{moment:%Y-%m-%d %H:%M} in {moment.tzinfo}"
    if early.timestamp() > late.timestamp():
        after = early.astimezone(UTC).astimezone(moment.tzinfo)
        raise UsageError(
            f"{where} does not exist, because daylight saving time puts the clocks forward; "
            f"write another time, such as {after:%Y-%m-%dT%H:%M}"
        )
    raise UsageError(
        f"{where} is ambiguous: it occurs twice, because the clocks go back when daylight saving time ends; "
        f"write {early.isoformat(timespec='minutes')} for the first "
        f"or {late.isoformat(timespec='minutes')} for the second"
    )


def _day(text: str, today: date) -> date:
    """Parses a date, "today", "yesterday" or a weekday, which means its latest occurrence."""
    if text[0].isdigit():
        return date(*map(int, re.split("[-/]", text)))
    if text in ("today", "yesterday"):
        return today if text == "today" else today - timedelta(days=1)
    name = text.removeprefix("last ")
    [weekday] = [n for n, day in enumerate(WEEKDAYS) if day.lower().startswith(name) and len(name) >= 3]
    days_back = (today.weekday() - weekday) % 7
    if days_back == 0 and text.startswith("last "):
        days_back = 7
    return today - timedelta(days=days_back)


def _zone(text: str) -> tzinfo:
    offset = re.search(r"([+-])(\d\d?):?(\d\d)?$", text)
    zone = offset and datetime.strptime(f"{offset[1]}{offset[2]:0>2}{offset[3] or '00'}", "%z").tzinfo
    return zone or UTC
