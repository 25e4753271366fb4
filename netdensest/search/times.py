"""Times and ranges as people type them. They are in UTC unless a zone is given."""

import re
from datetime import UTC, date, datetime, time, timedelta, tzinfo

from netdensest.errors import UsageError
from netdensest.settings.units import Duration, nanoseconds

WEEKDAYS = "monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday"
EXAMPLES = (
    "write now, 1d ago, tue 02:10, 2026-03-01T02:00 or 2026-03-01T02:00..02:30, with Z or +01:00 for a zone"
)
_MOMENT = re.compile(
    r"(?P<day>\d{4}[-/]\d\d?[-/]\d\d?|(?:last )?[a-z]+)?,?(?:t| at | )?"
    r"(?:(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d(?:[.,]\d+)?))? ?(?P<half>am|pm)?)?"
    r" ?(?P<zone>z|utc|gmt|(?:utc|gmt)?[+-]\d\d?(?::?\d\d)?)?",
    re.ASCII,
)


def read_range(text: str, now: int) -> tuple[int, int]:
    """The two ends, which are equal for a moment. A day alone is all of it."""
    ends = re.split(r"\s*\.{2,3}\s*|\s+to\s+", " ".join(text.lower().split()))
    present = datetime.fromtimestamp(now / 1e9, UTC)
    try:
        if len(ends) > 2:
            raise ValueError
        parts = [_MOMENT.fullmatch(end) for end in ends]
        zone = next((_zone(part["zone"]) for part in parts if part and part["zone"]), UTC)
        since, until = _read(ends[0], present.astimezone(zone), None)
        if len(ends) == 2:
            until = _read(ends[1], present.astimezone(zone), since)[1]
    except (ValueError, OverflowError):
        raise UsageError(f"{text!r} is no file, and cannot be read as a time; {EXAMPLES}") from None
    if len(ends) == 2 and until <= since:
        raise UsageError(f"the range {text} is empty; put the earlier time first")
    return nanoseconds(since), nanoseconds(until)


def _read(text: str, now: datetime, after: datetime | None) -> tuple[datetime, datetime]:
    """A time of day alone is the first one `after` that, or else the last one up to now."""
    if text == "now" or text.endswith("ago"):
        weeks = re.fullmatch(r"(\d+) ?w(?:eeks?)? ?ago", text)
        age = 0 if text == "now" else Duration.parse(f"{7 * int(weeks[1])}d" if weeks else text[:-3])
        return (now - timedelta(microseconds=age // 1000),) * 2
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
        moment += timedelta(days=(moment <= after) if after else -(moment > now))
    elif moment > now and not part["day"][0].isdigit() and part["day"] != "today":
        moment -= timedelta(weeks=1)
    return moment, moment


def _day(text: str, today: date) -> date:
    if text[0].isdigit():
        return date(*map(int, re.split("[-/]", text)))
    if text in ("today", "yesterday"):
        return today - timedelta(days=text == "yesterday")
    name = text.removeprefix("last ")
    [weekday] = [number for number, day in enumerate(WEEKDAYS) if day.startswith(name) and len(name) >= 3]
    return today - timedelta(days=(today.weekday() - weekday) % 7 or 7 * (name != text))


def _zone(text: str) -> tzinfo:
    offset = re.search(r"([+-])(\d\d?):?(\d\d)?$", text)
    zone = offset and datetime.strptime(f"{offset[1]}{offset[2]:0>2}{offset[3] or '00'}", "%z").tzinfo
    return zone or UTC
