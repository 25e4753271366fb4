"""The setting `timezone`, and the zone in which this process shows and reads times."""

import difflib
from datetime import UTC, datetime, tzinfo
from typing import Self
from zoneinfo import ZoneInfo, available_timezones

LOCAL = "local"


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
        cities = [name for name in sorted(names) if name.endswith(f"/{wanted}")]
        close = cities or difflib.get_close_matches(wanted, names, n=1, cutoff=0.8)
        example = names[close[0]] if close else "Europe/Berlin"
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
