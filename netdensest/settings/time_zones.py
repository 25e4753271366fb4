"""The setting `timezone`, and the zone in which this process shows and reads times."""

from datetime import UTC, datetime, tzinfo
from typing import Self
from zoneinfo import ZoneInfo, available_timezones

from netdensest.settings.spelling import closest

LOCAL = "local"
MIN_NAME_SIMILARITY = 0.8  # among hundreds of names, some are a little like any word


class TimeZone(str):
    """An IANA name such as Europe/Berlin, or "local" for the machine's zone."""

    @classmethod
    def parse(cls, text: str) -> Self:
        if text.lower() in ("utc", LOCAL):
            return cls(LOCAL if text.lower() == LOCAL else "UTC")
        names = {name.lower(): name for name in available_timezones()}
        wanted = text.lower().replace(" ", "_")
        if wanted in names:
            return cls(names[wanted])
        by_city = {name.rpartition("/")[2]: name for name in sorted(names, reverse=True)}
        known = by_city | {name: name for name in names}
        guess = wanted if wanted in known else closest(wanted, known, MIN_NAME_SIMILARITY)
        example = names[known[guess]] if guess else "Europe/Berlin"
        raise ValueError(f"{text!r} is no time zone; write an IANA name such as {example}, or UTC, or local")

    @property
    def zone(self) -> tzinfo:
        if self == LOCAL:
            from tzlocal import get_localzone

            try:
                return get_localzone()
            except (LookupError, ValueError):  # TZ holds a rule, and no name
                return datetime.now().astimezone().tzinfo or UTC
        return UTC if self == "UTC" else ZoneInfo(str(self))


_in_use: tzinfo = UTC


def use_time_zone(name: TimeZone) -> None:
    """Set the zone of all text for people. Like a locale, it holds for the whole process."""
    global _in_use
    _in_use = name.zone


def zone_in_use() -> tzinfo:
    return _in_use
