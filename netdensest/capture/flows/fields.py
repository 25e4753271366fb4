"""Reads the values of NetFlow and IPFIX data records into columns, by their templates (RFC 3954, RFC 7011)."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from netdensest.capture.flows.roles import LAST_OFFSET_ROLE, SECTIONS, VARIABLE_LENGTH, Field, Role, roles_of
from netdensest.capture.octets import u8, u16, u64
from netdensest.kernels.jit import as_int64, inline_parser, parser

ABSENT = -1  # the value of a field that a record does not have
LONG_LENGTH = 255  # as the first byte of a variable-length field, it says that two bytes of length follow
MAX_PADDING_BYTES = 3  # a set is padded to a multiple of four bytes
STEP_ROLE, STEP_LENGTH = range(2)  # the columns of `Template.steps`
# Roles as plain integers, for the kernels.
LAST_BY_OFFSET = LAST_OFFSET_ROLE.value
SOURCES = Role.SOURCE_4.value, Role.SOURCE_6.value
ADDRESSES = (*SOURCES, Role.DESTINATION_4.value, Role.DESTINATION_6.value)
# A record of tunnelled traffic may repeat these roles for the inner packet.
INNER_ROLES = (*ADDRESSES, Role.PROTOCOL.value, Role.SOURCE_PORT.value, Role.DESTINATION_PORT.value)


@dataclass(frozen=True)
class Template:
    """The layout of a data record: its fields in order, and whether it holds options rather than a flow."""

    fields: tuple[Field, ...]
    is_options: bool = False

    @cached_property
    def steps(self) -> np.ndarray:
        """The fields as the kernel reads them, in rows of (role, length in bytes)."""
        return np.array([roles_of(self.fields), [length for _, _, length in self.fields]], np.int32).T.copy()

    @cached_property
    def roles(self) -> frozenset[int]:
        """The roles for which its records have values, including those that the kernel derives."""
        roles = set(self.steps[:, STEP_ROLE].tolist()) - {Role.IGNORED}
        if roles & set(SECTIONS):
            roles.add(Role.SECTION_LENGTH)
        if roles & set(SOURCES):
            roles.add(Role.FAMILY)
        return frozenset(roles)

    @cached_property
    def min_record_bytes(self) -> int:
        """The size of its smallest possible record, in bytes."""
        return sum(1 if length == VARIABLE_LENGTH else length for _, _, length in self.fields)


@dataclass
class Values:
    """The values of some records, as an int64 column for each role. A role that none of them has reads as ABSENT."""

    columns: dict[Role, np.ndarray]
    count: int

    def __len__(self) -> int:
        return self.count

    def __getitem__(self, role: Role) -> np.ndarray:
        column = self.columns.get(role)
        return self._absent if column is None else column

    def __setitem__(self, role: Role, column: np.ndarray) -> None:
        self.columns[role] = column

    def drop(self, *roles: Role) -> None:
        for role in roles:
            self.columns.pop(role, None)

    def has(self, *roles: Role) -> bool:
        """Return whether the template or format of any record has any of these roles."""
        return any(role in self.columns for role in roles)

    def take(self, indices: np.ndarray) -> "Values":
        return Values({role: column[indices] for role, column in self.columns.items()}, len(indices))

    @cached_property
    def _absent(self) -> np.ndarray:
        return np.full(len(self), ABSENT)


def read_sets(
    data: np.ndarray, templates: Sequence[Template], spans: Iterable[tuple[int, int]], *, inner: bool = False
) -> tuple[Values, np.ndarray, int]:
    """Read data sets, and return their values, the number of records in each, and how many were cut short.

    Each set has a template and a span, which is its start and end in `data`. Of a repeated element, the first value
    that is not zero counts. With `inner`, the last one counts for addresses, ports and the protocol.
    """
    distinct = {id(template): template for template in templates}
    ends = np.cumsum([len(template.steps) for template in distinct.values()]).tolist()
    indices = {
        key: (end - len(t.steps), end, t.min_record_bytes)
        for (key, t), end in zip(distinct.items(), ends, strict=True)
    }
    sets = np.array([(*span, *indices[id(t)]) for t, span in zip(templates, spans, strict=True)], np.int64)
    roles = sorted(frozenset().union(*(template.roles for template in distinct.values())))
    columns = np.zeros(len(Role), np.int64)
    columns[roles] = range(len(roles))
    set_start, set_end, _, _, record_bytes = sets.T
    matrix = np.full((((set_end - set_start) // record_bytes).sum(), len(roles)), ABSENT)
    counts, steps = np.zeros(len(sets), np.int64), np.concatenate([t.steps for t in distinct.values()])
    broken = _read_sets(data, steps, sets, columns, inner, matrix, counts)
    matrix = matrix[: counts.sum()]
    return Values(dict(zip(map(Role, roles), matrix.T, strict=True)), len(matrix)), counts, broken


@parser
def _read_sets(
    data: np.ndarray,
    steps: np.ndarray,
    sets: np.ndarray,
    columns: np.ndarray,
    inner: bool,
    matrix: np.ndarray,
    counts: np.ndarray,
) -> int:
    """Fill `matrix` with a row per record and `counts` with each set's records.

    Return how many sets were cut short.
    """
    row = broken = 0
    for i in range(len(sets)):
        at, end, first_step, last_step, min_record_bytes = sets[i]
        while at + min_record_bytes <= end:  # anything shorter is padding
            start = at
            at = _read_record(data[:end], at, steps[first_step:last_step], columns, inner, matrix[row])
            if at < 0:
                for column in range(matrix.shape[1]):
                    matrix[row, column] = ABSENT
                broken += end - start > MAX_PADDING_BYTES
                break
            row, counts[i] = row + 1, counts[i] + 1
    return broken


@inline_parser
def _read_record(
    data: np.ndarray, at: int, steps: np.ndarray, columns: np.ndarray, inner: bool, values: np.ndarray
) -> int:
    """Read one record into `values`, and return where it ends, or -1 if it is cut short."""
    for step in range(len(steps)):
        role, length = as_int64(steps[step, STEP_ROLE]), as_int64(steps[step, STEP_LENGTH])
        if length == VARIABLE_LENGTH:
            if at + 1 > len(data) or (u8(data, at) == LONG_LENGTH and at + 3 > len(data)):
                return -1
            length, at = (
                (u16(data, at + 1), at + 3) if u8(data, at) == LONG_LENGTH else (u8(data, at), at + 1)
            )
        if at + length > len(data):
            return -1
        if role:
            value, column = _value(data, at, length, role), columns[role]
            if value != ABSENT and (values[column] <= 0 or (inner and value > 0 and role in INNER_ROLES)):
                values[column] = value
                if role in SOURCES and (inner or values[columns[Role.FAMILY.value]] == ABSENT):
                    values[columns[Role.FAMILY.value]] = 4 if role == Role.SOURCE_4.value else 6
                elif role <= LAST_BY_OFFSET and role not in ADDRESSES:
                    values[columns[Role.SECTION_LENGTH.value]] = length
        at += length
    return at


@inline_parser
def _value(data: np.ndarray, at: int, length: int, role: int) -> int:
    """Return a field's value, or its offset if the role is stored by offset. An all-zero address is ABSENT."""
    if role <= LAST_BY_OFFSET:
        return ABSENT if role in ADDRESSES and u64(data, at) | u64(data, at + 8) == 0 else at
    value = 0
    for i in range(length):
        value = value << 8 | u8(data, at + i)
    return ABSENT if value == 0 and role in ADDRESSES else value & (2**63 - 1)
