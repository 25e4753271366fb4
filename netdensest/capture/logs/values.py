"""Converts columns of text, as programs and spreadsheets write them, to numbers and times."""

from collections.abc import Callable
from contextlib import suppress
from datetime import UTC, datetime

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from netdensest.capture.batch import LATEST_TIME
from netdensest.capture.logs.addresses import parse_addresses
from netdensest.settings.time_zones import zone_in_use
from netdensest.settings.units import MINUTE, SECOND

NO_TIME = 0
MAX_EPOCH_SECONDS = 1e11  # a larger number of seconds is really one of milliseconds, and so on
OFFSET_STEP = 15 * MINUTE  # a zone's offset changes only at multiples of it
NUMBER = r"^[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?$"
GROUPED_DIGITS = r"^\d{1,3}([,.' \x{a0}\x{202f}]\d{3})+$"
DATE_AND_TIME = (
    r"^(?P<a>\d{1,4})(?P<separator>[-/.])(?P<b>\d\d?)[-/.](?P<c>\d{1,4}),?[T ] *(?P<hour>\d\d?):(?P<minute>\d\d)"
    r"(?::(?P<second>\d\d(?:[.,]\d+)?))? ?(?P<half>[AaPp][Mm])? ?(?P<zone>Z|UTC|[+-]\d\d(?::?\d\d)?)?$"
)


class AmbiguousValue(Exception):
    """A column cannot be read without a guess. The message gives the cause and the cure."""


def numbers(column: pa.Array, *, is_count: bool = False) -> np.ndarray:
    """Return floats, with NaN for what is no number. A count may have groups of digits, and others a decimal comma."""
    if not pa.types.is_string(column.type):
        return _floats(column)
    with suppress(pa.ArrowInvalid):
        return _floats(pc.cast(column, pa.int64() if is_count else pa.float64()))
    if is_count:
        column = pc.if_else(
            pc.match_substring_regex(column, GROUPED_DIGITS),
            pc.replace_substring_regex(column, r"\D", ""),
            column,
        )
    column = pc.replace_substring(column, ",", ".")
    return _floats(pc.if_else(pc.match_substring_regex(column, NUMBER), column, None))


def _floats(column: pa.Array) -> np.ndarray:
    floats = pc.cast(column, pa.float64(), safe=False).to_numpy(zero_copy_only=False)
    return np.where(np.isfinite(floats), floats, np.nan)


def addresses(column: pa.Array) -> tuple[np.ndarray, np.ndarray]:
    column = pc.cast(column, pa.string()).fill_null("")
    _, offsets, text = column.buffers()
    places = np.frombuffer(offsets, np.int32)[column.offset : column.offset + len(column) + 1]
    return parse_addresses(np.frombuffer(text or b"", np.uint8).copy(), places.copy())


def mapped(column: pa.Array, function: Callable[[str], int]) -> np.ndarray:
    """Apply a function to a column that has few distinct values, once for each."""
    encoded = pc.cast(column, pa.string()).fill_null("").dictionary_encode()
    return np.array([function(value) for value in encoded.dictionary.to_pylist()], np.int64)[
        encoded.indices.to_numpy()
    ]


def times(column: pa.Array) -> tuple[np.ndarray, np.ndarray]:
    """Return nanoseconds since the epoch or `NO_TIME`, and a mask of those that name no zone. They are read as UTC."""
    if pa.types.is_string(column.type) and pc.any(pc.match_substring(column, ":")).as_py():
        for zone in (None, "UTC"):
            with suppress(pa.ArrowInvalid):
                found = (
                    pc.cast(column, pa.timestamp("ns", zone)).cast(pa.int64()).fill_null(NO_TIME).to_numpy()
                )
                if not pc.any(pc.less(pc.binary_length(column), len("2026-03-01 02:00:00"))).as_py():
                    return found.clip(NO_TIME, LATEST_TIME), np.full(len(column), zone is None)
        return _written_times(column)
    if (
        pa.types.is_string(column.type)
        and pc.any(pc.match_substring_regex(column, r"^\d[.,]\d{0,8}[eE]")).as_py()
    ):
        raise AmbiguousValue("a spreadsheet has rounded its times to a few digits; use the original file")
    seconds = np.nan_to_num(numbers(column))
    for _ in range(3):
        seconds = np.where(seconds > MAX_EPOCH_SECONDS, seconds / 1000, seconds)
    microseconds = (seconds.clip(0, LATEST_TIME // SECOND) * 1e6).round().astype(np.int64)
    return microseconds * 1000, np.zeros(len(column), bool)


def _written_times(column: pa.Array) -> tuple[np.ndarray, np.ndarray]:
    """Read dates in any order of their parts, with or without a zone."""
    parts = dict(
        zip(
            ("a", "separator", "b", "c", "hour", "minute", "second", "half", "zone"),
            pc.extract_regex(column, DATE_AND_TIME).flatten(),
            strict=True,
        )
    )
    a, b, c, hour, minute, second = (
        numbers(parts[name]) for name in ("a", "b", "c", "hour", "minute", "second")
    )
    if (np.isnan(second) & ~np.isnan(a)).any():
        raise AmbiguousValue(
            "its times have no seconds; use the original file, or give the cells a format with seconds"
        )
    is_year_first = ~(a <= 31)
    is_day_first = (a > 12)[~is_year_first].any() or mapped(
        parts["separator"], lambda text: text == "."
    ).any()
    if not is_day_first and not (b > 12)[~is_year_first].any() and (a != b)[~is_year_first].any():
        raise AmbiguousValue(
            "its dates may have the day or the month first; write them as 2026-03-01 02:00:00"
        )
    year = np.where(is_year_first, a, np.where(c < 100, c + 2000, c))
    month, day = np.where(is_year_first, (b, c), (b, a) if is_day_first else (a, b))
    half = mapped(parts["half"], lambda text: {"am": 0, "pm": 12}.get(text.lower(), -1))
    hour = np.where(half < 0, hour, hour % 12 + half)
    is_valid = (
        (abs(year - 2040) <= 70) & (abs(month - 6.5) < 6) & (abs(day - 16) < 16) & (hour < 24) & (minute < 60)
    )
    months = np.where(is_valid, 12 * (year - 1970) + month - 1, 0).astype(np.int64).astype("datetime64[M]")
    seconds = ((day - 1) * 24 + hour) * 3600 + (minute - mapped(parts["zone"], _offset_minutes)) * 60 + second
    found = (
        months.astype("datetime64[ns]").astype(np.int64)
        + (np.nan_to_num(seconds) * 1e6).round().astype(np.int64) * 1000
    )
    return np.where(is_valid, found, NO_TIME), mapped(parts["zone"], len) == 0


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
