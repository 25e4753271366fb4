"""Small conventions of everything that people read."""

from collections.abc import Mapping
from datetime import date

REASONS = {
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
    "exporter_not_allowed": "datagram{s} from exporters that are not allowed",
}
WEEKDAYS = "Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday"


def printable(text: str) -> str:
    """Users' text with its control characters spelt out, so that it cannot drive a terminal."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def skipped_phrase(skipped: Mapping[str, int]) -> str:
    return ", ".join(
        f"{count:,} {REASONS.get(reason, reason).format(s='s' * (count != 1))}"
        for reason, count in skipped.items()
        if count
    )


def problems_phrase(counts: Mapping[str, int]) -> str:
    return ", ".join(f"{count:,} {name.replace('_', ' ')}" for name, count in counts.items() if count)


def time_of_day(rfc3339: str) -> str:
    return rfc3339[11:19]


def date_and_time(rfc3339: str) -> str:
    return f"{rfc3339[:10]} {time_of_day(rfc3339)}"


def percent(share: float) -> str:
    return f"{share:.0%}" if share >= 0.095 or not share else f"{share:.1%}"


def weekday(rfc3339: str) -> str:
    return WEEKDAYS[date.fromisoformat(rfc3339[:10]).weekday()]
