"""Durations, sizes and times as people write and read them. Inside, time is integer nanoseconds."""

import re
from datetime import UTC, datetime, timedelta
from decimal import Decimal
from functools import lru_cache
from typing import ClassVar, Self

MILLISECOND = 1_000_000
SECOND = 1_000_000_000
MINUTE, HOUR, DAY = 60 * SECOND, 3600 * SECOND, 86_400 * SECOND
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)


class Quantity(int):
    """A whole number that is written with a unit."""

    UNITS: ClassVar[dict[str, int]]  # as printed, largest first
    ALIASES: ClassVar[dict[str, int]]
    EXAMPLE_UNITS: ClassVar[tuple[str, str]]

    @classmethod
    def parse(cls, text: str) -> Self:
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
        raise ValueError(
            f"cannot read {text!r}; write a number such as 5 or 0.5 and a unit: {', '.join(cls.UNITS)}"
        )

    def __str__(self) -> str:
        if self == 0:
            return f"0{self.EXAMPLE_UNITS[1]}"
        return next(f"{self // size}{unit}" for unit, size in self.UNITS.items() if self % size == 0)


class Duration(Quantity):
    UNITS: ClassVar = {
        "d": 86_400 * SECOND,
        "h": 3600 * SECOND,
        "m": 60 * SECOND,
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
            ("min", 60 * SECOND),
            ("minute", 60 * SECOND),
            ("hour", 3600 * SECOND),
            ("day", 86_400 * SECOND),
        ]
        for plural in ("", "s")
    }
    EXAMPLE_UNITS = ("ms", "s")


class Size(Quantity):
    UNITS: ClassVar = {"GiB": 1 << 30, "MiB": 1 << 20, "KiB": 1 << 10, "B": 1}
    ALIASES: ClassVar = {"G": 1 << 30, "M": 1 << 20, "K": 1 << 10, "GB": 10**9, "MB": 10**6, "KB": 1000}
    EXAMPLE_UNITS = ("MiB", "GiB")


def rfc3339(time: int) -> str:
    """UTC to the millisecond, or to the microsecond where the time has one."""
    minute, microseconds = divmod(time // 1000, 60_000_000)
    text = f"{_minute(minute)}:{microseconds // 10**6:02}.{microseconds % 10**6:06}"
    return text.removesuffix("000") + "Z"


@lru_cache(256)
def _minute(number: int) -> str:
    return (_EPOCH + timedelta(minutes=number)).isoformat()[:16]


def parse_time(text: str) -> int:
    """The inverse of `rfc3339`. A time without a zone is UTC."""
    moment = datetime.fromisoformat(text)
    return nanoseconds(moment.replace(tzinfo=moment.tzinfo or UTC))


def nanoseconds(moment: datetime) -> int:
    return (moment - _EPOCH) // timedelta(microseconds=1) * 1000


def spoken(seconds: float) -> str:
    """A rounded duration for a sentence."""
    for least, size, unit in ((2 * 86_400, 86_400, "days"), (7200, 3600, "h"), (120, 60, "min"), (1, 1, "s")):
        if seconds >= least:
            return f"{seconds / size:.1f}".removesuffix(".0") + f" {unit}"
    return f"{seconds * 1000:.0f} ms"


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"
