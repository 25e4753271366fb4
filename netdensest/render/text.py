"""Formatting that all text for people shares: times, percentages, reasons for skipping and untrusted strings."""

from collections.abc import Mapping
from datetime import datetime
from decimal import Decimal

from netdensest.settings.time_zones import zone_in_use
from netdensest.settings.units import rfc3339

# Why packets were skipped, as words that follow a count. {s} is the plural ending.
SKIP_REASON_WORDS = {
    "not_ip": "not IP",
    "truncated": "cut off before the source address",
    "malformed": "malformed",
    "unknown_link_type": "of an unknown link type",
    "filtered": "left out by keep or ignore",
    "unwatched": "in no watch",
    "late": "too late for their window (raise --grace)",
    "ahead": "timed far ahead of their neighbours",
    "window_full": "beyond the 2 million sources that one window holds",
    "long_flow": "from the earlier part of very long flows",
    "other_direction": "in flow records of the other direction",
    "not_flow": "datagram{s} without flow data",
    "missing_template": "set{s} of flow records without a template",
    "malformed_flow": "piece{s} of malformed flow data",
    "empty_record": "row{s} of a flow log without packets",
    "exporter_not_allowed": "datagram{s} from exporters that are not allowed",
}
WEEKDAYS = "Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday"


def printable(text: str) -> str:
    """Escapes the control characters in untrusted text, so that it cannot drive a terminal."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def skipped_phrase(skipped: Mapping[str, int]) -> str:
    """Lists the counts of skipped packets with their reasons in words, leaving out zeros."""
    return ", ".join(
        f"{count:,} {SKIP_REASON_WORDS.get(reason, reason).format(s='' if count == 1 else 's')}"
        for reason, count in skipped.items()
        if count
    )


def problems_phrase(counts: Mapping[str, int]) -> str:
    """Lists counts with their own keys as words, leaving out zeros: "3 missing template"."""
    return ", ".join(f"{count:,} {name.replace('_', ' ')}" for name, count in counts.items() if count)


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


def compact(number: float) -> str:
    """Formats a number with three digits and an SI prefix, such as 12.3k."""
    for size, suffix in ((1e12, "T"), (1e9, "G"), (1e6, "M"), (1e3, "k")):
        if number >= size * 0.9995:  # from here on, three digits would round up to the next unit
            return f"{number / size:.3g}{suffix}"
    return f"{number:.3g}" if not 0 < number < 0.1 else f"{Decimal(f'{number:.2g}'):f}"


def percent(share: float) -> str:
    """Formats a share as a percentage, with one decimal if it is small."""
    return f"{share:.0%}" if share >= 0.095 or not share else f"{share:.1%}"


def weekday(time: str) -> str:
    return WEEKDAYS[local_time(time).weekday()]
