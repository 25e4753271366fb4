"""Converts columns of cells, as programs and spreadsheets write them, to numbers and addresses."""

from collections.abc import Callable
from contextlib import suppress

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from netdensest.capture.flows.records import Halves
from netdensest.capture.logs.addresses import parse_addresses

UNSET = "", "-", "(empty)"
NUMBER = r"^[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?$"
GROUPED_DIGITS = r"^[1-9]\d{0,2}([,%s' \x{a0}\x{202f}]\d{3})+$"


def cleaned(column: pa.Array) -> pa.Array:
    """Return a column as numbers, times or trimmed text, with null for what is unset or of any other type."""
    if (
        pa.types.is_integer(column.type)
        or pa.types.is_floating(column.type)
        or pa.types.is_timestamp(column.type)
    ):
        return column
    try:
        column = pc.ascii_trim_whitespace(pc.cast(column, pa.string()))
    except pa.ArrowException:
        return pa.nulls(len(column), pa.int64())
    is_unset = pc.is_in(column, pa.array(UNSET))
    return pc.if_else(is_unset, None, column) if is_unset.true_count else column


def numbers(column: pa.Array, *, is_count: bool = False, has_points: bool = False) -> np.ndarray:
    """Return floats, with NaN for what is no number. A count may have groups of digits, and others a decimal comma.

    Points separate such groups only if the column `has_points`, and are otherwise decimal.
    """
    if pa.types.is_timestamp(column.type):
        return np.full(len(column), np.nan)
    if not pa.types.is_string(column.type):
        return _floats(column)
    with suppress(pa.ArrowInvalid):
        return _floats(pc.cast(column, pa.int64() if is_count else pa.float64()))
    if is_count:
        column = pc.if_else(
            pc.match_substring_regex(column, GROUPED_DIGITS % ("." * has_points)),
            pc.replace_substring_regex(column, r"\D", ""),
            column,
        )
    column = pc.replace_substring(column, ",", ".")
    return _floats(pc.if_else(pc.match_substring_regex(column, NUMBER), column, None))


def _floats(column: pa.Array) -> np.ndarray:
    floats = pc.cast(column, pa.float64(), safe=False).to_numpy(zero_copy_only=False)
    return np.where(np.isfinite(floats), floats, np.nan)


def addresses(column: pa.Array) -> Halves:
    column = pc.cast(column, pa.string()).fill_null("")
    _, offsets, text = column.buffers()
    places = np.frombuffer(offsets, np.int32)[column.offset : column.offset + len(column) + 1]
    return parse_addresses(np.frombuffer(text or b"", np.uint8).copy(), places.copy())


def matches(column: pa.Array, pattern: str) -> np.ndarray:
    return np.asarray(pc.match_substring_regex(pc.cast(column, pa.string()), pattern).fill_null(False))


def mapped(column: pa.Array, function: Callable[[str], int]) -> np.ndarray:
    """Apply a function to a column that has few distinct values, once for each."""
    encoded = column.dictionary_encode(null_encoding="encode")
    distinct = pc.cast(encoded.dictionary, pa.string()).fill_null("").to_pylist()
    return np.array([function(value) for value in distinct], np.int64)[encoded.indices.to_numpy()]
