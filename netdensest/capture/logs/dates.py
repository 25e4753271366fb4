"""Converts columns of dates and times, as programs and spreadsheets write them, to nanoseconds since the epoch."""

import re
from collections import Counter
from contextlib import suppress
from datetime import UTC, datetime
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from netdensest.capture.batch import LATEST_TIME
from netdensest.capture.logs.cells import mapped, matches, numbers
from netdensest.settings.time_zones import zone_in_use
from netdensest.settings.units import DAY, MILLISECOND, MINUTE, SECOND

MAX_EPOCH_SECONDS = 1e11  # a larger number of seconds is really one of milliseconds, and so on
SERIAL_EPOCH = 25_569  # a spreadsheet's number for 1 January 1970; it counts days
SERIAL_DAYS = 32_874, 73_051  # its numbers for the years 1990 and 2100
OFFSET_STEP = 15 * MINUTE  # a zone's offset changes only at multiples of it
MONTHS = "jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"
ROUNDED = r"^\d[.,]?\d{0,8}[eE]"  # a number of seconds that lacks its last digits
DATE_AND_TIME = (
    r"^(?:[A-Za-z]{3,9},? )??(?P<a>\d{1,4}|[A-Za-z]{3,9})(?P<separator>[-/. ]) ?(?P<b>\d\d?|[A-Za-z]{3,9})[-/., ]+"
    r"(?P<c>\d{1,4}),?[T ] *(?P<hour>\d\d?):(?P<minute>\d\d):(?P<second>\d\d(?:[.,]\d+)?)"
    r" ?(?P<half>[AaPp][Mm])? ?(?P<zone>Z|UTC|GMT|[+-]\d\d(?::?\d\d)?)?$"
)
CURES = {  # for a time that cannot be read, by a pattern that it matches
    ROUNDED: "a spreadsheet has rounded its times to a few digits, so use the original file",
    r"\d[T ] *\d\d?:\d\d(?![:\d])|^\d\d:\d\d\.\d$|^[\d./-]{8,10}$": (
        "its times have no seconds, so use the original file, or give the cells a format with seconds"
    ),
}


class AmbiguousDates(Exception):
    """Dates cannot be read without a guess. The message gives the cause and the cure."""


def times(column: pa.Array, memory: Counter[Any], *, may_be_serial: bool) -> tuple[np.ndarray, np.ndarray]:
    """Return each time, or 0, and a mask of the times that name no zone. Those are read as UTC.

    `memory` keeps what earlier rows have shown of the order of day and month. With `may_be_serial`, a small number
    is a spreadsheet's date.
    """
    if pa.types.is_timestamp(column.type):
        return _nanoseconds(column), np.zeros(len(column), bool)
    if not pa.types.is_string(column.type) or not pc.match_substring(column, ":").true_count:
        return _numeric_times(column, may_be_serial=may_be_serial)
    if pc.min(pc.binary_length(column)).as_py() >= len("2026-03-01 02:00:00"):
        for zone in (None, "UTC"):
            with suppress(pa.ArrowInvalid):
                stamps = pc.cast(column, pa.timestamp("ns", zone))
                return _nanoseconds(stamps), np.full(len(column), zone is None)
    is_written = matches(column, ":")
    if 2 * is_written.sum() < len(column) - column.null_count:  # the few that have a colon are damaged
        return _numeric_times(column, may_be_serial=may_be_serial)
    return _written_times(column, memory)


def cure_for(text: str) -> str:
    return next((cure for pattern, cure in CURES.items() if re.search(pattern, text)), "")


def _nanoseconds(column: pa.Array) -> np.ndarray:
    stamps = pc.cast(column, pa.timestamp("ns", column.type.tz), safe=False)
    return np.asarray(stamps.cast(pa.int64()).fill_null(0)).clip(0, LATEST_TIME)


def _numeric_times(column: pa.Array, *, may_be_serial: bool) -> tuple[np.ndarray, np.ndarray]:
    seconds = np.nan_to_num(numbers(column))
    if pa.types.is_string(column.type):
        if not seconds.all():
            seconds = np.where(seconds > 0, seconds, np.nan_to_num(numbers(column, is_count=True)))
        seconds[matches(column, ROUNDED)] = 0
    is_serial = may_be_serial & (SERIAL_DAYS[0] < seconds) & (seconds < SERIAL_DAYS[1])
    days = seconds.clip(*SERIAL_DAYS) - SERIAL_EPOCH
    serial = (days * (DAY / MILLISECOND)).round().astype(np.int64) * MILLISECOND
    for _ in range(3):
        seconds = np.where(seconds > MAX_EPOCH_SECONDS, seconds / 1000, seconds)
    microseconds = np.where(seconds < LATEST_TIME / SECOND, seconds.clip(0) * 1e6, 0).round().astype(np.int64)
    return np.where(is_serial, serial, microseconds * 1000), is_serial


def _written_times(column: pa.Array, memory: Counter[Any]) -> tuple[np.ndarray, np.ndarray]:
    """Read dates with their parts in any usual order. Rows that differ from most in that order are damaged."""
    found = pc.extract_regex(column, DATE_AND_TIME)
    parts = {field.name: part for field, part in zip(found.type, found.flatten(), strict=True)}
    a, b, c, hour, minute, second = (
        numbers(parts[name]) for name in ("a", "b", "c", "hour", "minute", "second")
    )
    named_a, named_b = mapped(parts["a"], _month), mapped(parts["b"], _month)
    a, b = np.where(named_a, named_a, a), np.where(named_b, named_b, b)
    is_year_first, is_year_last = a > 31, a <= 31
    if is_year_first.sum() >= is_year_last.sum():
        year, month, day = np.where(is_year_first, a, np.nan), b, c
    else:
        has_dots = mapped(parts["separator"], lambda text: text == ".") > 0
        memory["day_first"] += int((is_year_last & ((a > 12) | has_dots | (named_b > 0))).sum())
        memory["month_first"] += int((is_year_last & ((b > 12) | (named_a > 0))).sum())
        if memory["day_first"] == memory["month_first"] and (a != b)[is_year_last].any():
            raise AmbiguousDates(
                "its dates may have the day or the month first; write them as 2026-03-01 02:00:00"
            )
        month, day = (b, a) if memory["day_first"] > memory["month_first"] else (a, b)
        year = np.where(c < 100, c + 2000, c)
    half = mapped(parts["half"], lambda text: {"am": 0, "pm": 12}.get(text.lower(), -1))
    hour = np.where(half < 0, hour, hour % 12 + half)
    is_valid = (year >= 1970) & (year <= 2110) & (month >= 1) & (month <= 12) & (day >= 1) & (day <= 31)
    is_valid &= (hour < 24) & (minute < 60) & (second < 61)
    months = np.where(is_valid, 12 * (year - 1970) + month - 1, 0).astype(np.int64).astype("datetime64[M]")
    seconds = ((day - 1) * 24 + hour) * 3600 + (minute - mapped(parts["zone"], _offset_minutes)) * 60 + second
    within_month = (np.nan_to_num(seconds) * 1e6).round().astype(np.int64) * 1000
    nanoseconds = np.where(is_valid, months.astype("datetime64[ns]").astype(np.int64) + within_month, 0)
    return nanoseconds.clip(0), mapped(parts["zone"], len) == 0


def _month(name: str) -> int:
    return MONTHS.index(name[:3].lower()) + 1 if name[:3].lower() in MONTHS else 0


def _offset_minutes(zone: str) -> int:
    digits = zone[1:].replace(":", "")
    return int(f"{zone[0]}1") * (60 * int(digits[:2]) + int(digits[2:] or 0)) if digits.isdecimal() else 0


def from_local(wall_times: np.ndarray) -> tuple[np.ndarray, int]:
    """Convert times on the local clock. Also return how many occur twice, each of which is taken as the first."""
    steps, which = np.unique(wall_times // OFFSET_STEP, return_inverse=True)
    clocks = [datetime.fromtimestamp(step * OFFSET_STEP // SECOND, UTC) for step in steps.tolist()]
    first, second = (
        np.array(
            [
                clock.replace(tzinfo=zone_in_use(), fold=fold).timestamp() - clock.timestamp()
                for clock in clocks
            ]
        )
        for fold in (0, 1)
    )
    return wall_times + first.astype(np.int64)[which] * SECOND, int((first < second)[which].sum())
