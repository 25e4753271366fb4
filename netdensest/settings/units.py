"""Parses and formats durations, sizes and times. Inside the program, time is in integer nanoseconds."""

import math
import re
from datetime import UTC, datetime, timedelta
from decimal import Decimal
from functools import lru_cache
from typing import ClassVar, Self

from netdensest.settings.spelling import closest

MILLISECOND = 1_000_000
SECOND = 1_000_000_000
MINUTE = 60 * SECOND
HOUR = 60 * MINUTE
DAY = 24 * HOUR
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)


class Quantity(int):
    """A whole number that is written with a unit."""

    UNITS: ClassVar[dict[str, int]]  # as printed, largest first
    ALIASES: ClassVar[dict[str, int]]
    EXAMPLE_UNITS: ClassVar[tuple[str, str]]

    @classmethod
    def parse(cls, text: str) -> Self:
        """Parses one or more terms, such as "1.5 s" or "1h30m", in any case. Only 0 needs no unit."""
        units = {name.lower(): size for name, size in (cls.UNITS | cls.ALIASES).items()}
        compact = "".join(text.lower().split())
        term = r"([0-9]{1,20}(?:\.[0-9]*)?|\.[0-9]+)([a-zµμ]+)"
        if compact == "0":
            return cls(0)
        terms = re.findall(term, compact) if re.fullmatch(f"(?:{term})+", compact) else []
        if terms and all(unit in units for _, unit in terms):
            return cls(sum(Decimal(number) * units[unit] for number, unit in terms))
        small, large = cls.EXAMPLE_UNITS
        if re.fullmatch(r"[0-9.]+", compact):
            raise ValueError(f"{text!r} has no unit; write {compact}{small} or {compact}{large}")
        guesses = [(number, unit if unit in units else closest(unit, units)) for number, unit in terms]
        if guesses and all(unit for _, unit in guesses):
            meant = cls(sum(Decimal(number) * units[str(unit)] for number, unit in guesses))
            raise ValueError(f"cannot read the unit of {text!r}; did you mean {meant}?")
        raise ValueError(
            f"cannot read {text!r}; write a number such as 5 or 0.5 and a unit: {', '.join(cls.UNITS)}"
        )

    def __str__(self) -> str:
        if self == 0:
            return f"0{self.EXAMPLE_UNITS[1]}"
        return next(f"{self // size}{unit}" for unit, size in self.UNITS.items() if self % size == 0)


class Duration(Quantity):
    """A length of time in nanoseconds."""

    UNITS: ClassVar = {
        "d": DAY,
        "h": HOUR,
        "m": MINUTE,
        "s": SECOND,
        "ms": MILLISECOND,
        "us": 1000,
        "ns": 1,
    }
    ALIASES: ClassVar = {"µs": 1000, "μs": 1000, "msec": MILLISECOND} | {
        name + plural: size
        for name, size in [
            ("millisecond", MILLISECOND),
            ("sec", SECOND),
            ("second", SECOND),
            ("min", MINUTE),
            ("minute", MINUTE),
            ("hour", HOUR),
            ("day", DAY),
        ]
        for plural in ("", "s")
    }
    EXAMPLE_UNITS = ("ms", "s")


class Size(Quantity):
    """An amount of memory in bytes."""

    UNITS: ClassVar = {"GiB": 1 << 30, "MiB": 1 << 20, "KiB": 1 << 10, "B": 1}
    ALIASES: ClassVar = {"G": 1 << 30, "M": 1 << 20, "K": 1 << 10, "GB": 10**9, "MB": 10**6, "KB": 1000}
    EXAMPLE_UNITS = ("MiB", "GiB")


class Automatic:
    """Marks the value of a setting that is `auto`. As a number, it is the value from which the setting adapts."""


class AutomaticCount(int, Automatic):
    """A number that is `auto`."""


class AutomaticDuration(Duration, Automatic):
    """A duration that is `auto`."""


class AutomaticSize(Size, Automatic):
    """A size that is `auto`."""


def as_written(value: object) -> object:
    """Return a setting's value as a user would write it: "auto" if it is automatic, and else itself."""
    return "auto" if isinstance(value, Automatic) else value


class AcceptAfter(Duration):
    """The setting `accept_after`. 0 stands for "auto", under which an attack is never accepted."""

    AUTOMATIC: ClassVar = 30 * MINUTE

    @classmethod
    def parse(cls, text: str) -> Self:
        if text.strip().lower() == "auto":
            return cls(0)
        if not SECOND <= (value := super().parse(text)) <= 365 * DAY:
            raise ValueError(f"{text} is out of range; choose from 1s to 365d, or auto")
        return value

    def __str__(self) -> str:
        return super().__str__() if self else "auto"


class Rate(int):
    """Packets or bits a second, such as 500, 20k, 1.5M or 1G. "off" is 0."""

    FACTORS: ClassVar = {"T": 10**12, "G": 10**9, "M": 10**6, "k": 1000}

    @classmethod
    def parse(cls, text: str) -> Self:
        compact = "".join(text.split())
        if compact.lower() in ("off", "none", "no", "false"):
            return cls(0)
        parts = re.fullmatch(
            r"([0-9]{1,15}(?:\.[0-9]*)?|\.[0-9]+)([kKmMgGtT]?)(?:pps|bps|bit(?:/s)?|p/s|b/s)?", compact
        )
        if not parts:
            raise ValueError(f"cannot read {text!r} as packets or bits a second; write 500, 20k, 1.5M or 1G")
        factor = next((size for name, size in cls.FACTORS.items() if name.lower() == parts[2].lower()), 1)
        return cls(math.ceil(Decimal(parts[1]) * factor))

    def __str__(self) -> str:
        exact = (f"{self // size}{name}" for name, size in self.FACTORS.items() if self and self % size == 0)
        return next(exact, str(int(self)))


class HostLimit(Rate):
    """A rate that is switched off by 0."""

    def __str__(self) -> str:
        return super().__str__() if self else "off"


@lru_cache(4096)  # a window's time is wanted again when it is the nearest
def rfc3339(time: int) -> str:
    """Formats nanoseconds since the epoch in UTC: to the millisecond, or to the microsecond if that is needed."""
    minute, microseconds = divmod(time // 1000, 60_000_000)
    digits = str(100_000_000 + microseconds)  # the leading 1 pads with zeros, faster than a format
    return f"{_minute(minute)}:{digits[1:3]}.{digits[3:].removesuffix('000')}Z"


@lru_cache(256)
def _minute(number: int) -> str:
    return (_EPOCH + timedelta(minutes=number)).isoformat()[:16]


def parse_time(text: str) -> int:
    """Parses an ISO 8601 time into nanoseconds since the epoch. A time without a zone is UTC."""
    moment = datetime.fromisoformat(text)
    return nanoseconds(moment.replace(tzinfo=moment.tzinfo or UTC))


def nanoseconds(moment: datetime) -> int:
    return (moment - _EPOCH) // timedelta(microseconds=1) * 1000


def format_duration(seconds: float) -> str:
    """Formats a duration for a sentence, rounded and in a fitting unit."""
    for min_seconds, size, unit in (
        (2 * 86_400, 86_400, "days"),
        (7200, 3600, "h"),
        (120, 60, "min"),
        (1, 1, "s"),
    ):
        if seconds >= min_seconds:
            return f"{seconds / size:.1f}".removesuffix(".0") + f" {unit}"
    return f"{seconds * 1000:.0f} ms"


def format_count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def format_rates(packets: float | None, bits: float | None) -> str:
    """Formats packets and bits per second, each to three digits."""
    return "unknown" if packets is None else ", ".join(rate_phrases(packets, bits))


def rate_phrases(packets: float, bits: float | None) -> list[str]:
    """Returns the packet rate with its unit and, if there is one, the bit rate."""
    phrases = [f"{_rounded(packets)} packets/s"]
    for unit, size in (("Tbit/s", 1e12), ("Gbit/s", 1e9), ("Mbit/s", 1e6), ("kbit/s", 1e3), ("bit/s", 1)):
        if bits and bits >= size * 0.9995:  # from here on, three digits would round up to this unit
            return [*phrases, f"{_rounded(bits / size)} {unit}"]
    return phrases


def _rounded(number: float) -> str:
    """Rounds to three significant digits, or two below 10; an estimate from a sample has no more."""
    number = float(f"{number:.3g}")
    return f"{number:,.0f}" if number >= 10 else f"{number:.2g}"
