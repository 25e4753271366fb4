"""Converts state in memory to the dictionaries, lists and arrays of a checkpoint, and back, by `schema.py`."""

from dataclasses import MISSING, fields, is_dataclass
from functools import cache
from types import NoneType, UnionType
from typing import Any, TypeVar, get_args, get_origin, get_type_hints

import msgspec
import numpy as np

from netdensest.capture.headers import FLOW_RECORD_LINK, NO_INTERFACE, UNKNOWN, Header
from netdensest.storage.schema import COLUMNS, FIELDS

T = TypeVar("T")


def to_stored(value: Any) -> Any:
    """Replace each dataclass by a dictionary of its stored names. Arrays are shared, not copied."""
    if isinstance(value, np.ndarray):
        return value.view(_STORED_DTYPES[value.dtype]) if value.dtype.names else value
    if is_dataclass(value):
        return {name: to_stored(getattr(value, field)) for name, field in _FIELDS[type(value)].items()}
    if isinstance(value, dict):
        return {key: to_stored(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return list(map(to_stored, value))
    return value


def from_stored(kind: type[T], stored: Any) -> T:
    """Build a value of this type from what `to_stored` made. A field that is absent gets its default."""
    return _decoded(kind, stored)


def _decoded(kind: Any, stored: Any) -> Any:
    origin, arguments = get_origin(kind), get_args(kind)
    if stored is None or is_dataclass(stored):  # a migration may have built the value already
        return stored
    if isinstance(stored, np.ndarray):
        if not stored.dtype.names:
            return stored
        return (
            stored.view(_MEMORY_DTYPES[stored.dtype])
            if stored.dtype in _MEMORY_DTYPES
            else _upgraded_headers(stored)
        )
    if origin is UnionType:
        return _decoded(next(option for option in arguments if _fits(option, stored)), stored)
    if origin is list:
        return [_decoded(arguments[0], item) for item in stored]
    if origin is dict:
        return {key: _decoded(arguments[1], item) for key, item in stored.items()}
    if kind in _FIELDS:
        present = ((field, stored[name]) for name, field in _FIELDS[kind].items() if name in stored)
        return kind(**{field: _decoded(_field_types(kind)[field], item) for field, item in present})
    return msgspec.convert(stored, kind)


def _upgraded_headers(stored: np.ndarray) -> np.ndarray:
    """Convert sampled headers from before format 7, which do not say by which exporter and interfaces they came.

    Before format 5, each counted as one observation, and the row of a flow record had the union of its packets'
    flags, which says nothing of any one packet.
    """
    rows, names = np.zeros(len(stored), Header), stored.dtype.names or ()
    rows["samples"] = rows["record_packets"] = 1
    rows["ingress"] = rows["egress"] = NO_INTERFACE
    for name in names:
        rows[name] = stored[name]
    rows["dispersion"] = (rows["packets"] / rows["samples"] - 1).clip(0)
    if "icmp_type" not in names:
        rows["icmp_type"] = UNKNOWN
        rows["flags"][(rows["link"] == FLOW_RECORD_LINK) & (np.bitwise_count(rows["flags"]) > 1)] = UNKNOWN
    return rows


def _fits(option: Any, stored: Any) -> bool:
    """Whether a stored value is of this member of a union. A dataclass fits if its required fields are there."""
    return (
        stored.keys() & _FIELDS[option].keys() >= _required(option)
        if option in _FIELDS
        else option is not NoneType
    )


@cache
def _required(kind: type) -> set[str]:
    has_no_default = {f.name for f in fields(kind) if f.default is MISSING and f.default_factory is MISSING}
    return {name for name, field in _FIELDS[kind].items() if field in has_no_default}


@cache
def _field_types(kind: type) -> dict[str, Any]:
    return get_type_hints(kind)


def stored_fields(kind: type) -> dict[str, str]:
    """The attribute for each stored name of a class and its bases. Raises if they are not exactly its fields."""
    names = {name: field for base in reversed(kind.__mro__) for name, field in FIELDS.get(base, {}).items()}
    if mismatch := set(names.values()) ^ {field.name for field in fields(kind)}:
        raise TypeError(f"storage/schema.py and {kind.__name__} disagree on {', '.join(sorted(mismatch))}")
    return names


def _stored_dtype(dtype: np.dtype, columns: dict[str, str]) -> np.dtype:
    if tuple(columns.values()) != dtype.names:
        raise TypeError(f"storage/schema.py does not list the columns {dtype.names} in their order")
    return np.dtype([(name, dtype[column]) for name, column in columns.items()])


_FIELDS = {kind: stored_fields(kind) for kind in FIELDS}
_STORED_DTYPES = {dtype: _stored_dtype(dtype, columns) for dtype, columns in COLUMNS.items()}
_MEMORY_DTYPES = {stored: dtype for dtype, stored in _STORED_DTYPES.items()}
