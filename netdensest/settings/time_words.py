"""Formats times for people, in the zone that they read."""

from datetime import datetime

from netdensest.settings.time_zones import zone_in_use
from netdensest.settings.units import rfc3339

WEEKDAYS = "Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday"


def local_time(time: str) -> datetime:
    """Converts a record's time to the zone that people read."""
    return datetime.fromisoformat(time).astimezone(zone_in_use())


def time_of_day(time: str) -> str:
    return f"{local_time(time):%H:%M:%S}"


def date_of(time: str) -> str:
    return local_time(time).date().isoformat()


def date_and_time(time: str) -> str:
    return f"{date_of(time)} {time_of_day(time)}"


def with_zone(time: str) -> str:
    """Formats a date and time with its zone, such as 2026-03-01 02:00:00 CET."""
    return f"{date_and_time(time)} {local_time(time):%Z}"


def zone_name() -> str:
    """Names the zone that people read, such as UTC or Europe/Berlin."""
    return str(zone_in_use())


def span_in_words(since: int, until: int) -> str:
    """Formats a range of nanoseconds since the epoch. A date or a zone that both ends share is given once."""
    first, last = rfc3339(since), rfc3339(until)
    if until <= since:
        return with_zone(first)
    is_same_offset = local_time(first).utcoffset() == local_time(last).utcoffset()
    start = date_and_time(first) if is_same_offset else with_zone(first)
    return f"{start} to {with_zone(last).removeprefix(date_of(first) + ' ')}"


def weekday(time: str) -> str:
    return WEEKDAYS[local_time(time).weekday()]
