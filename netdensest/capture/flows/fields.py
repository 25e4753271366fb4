"""Reading the values of data records (RFC 7011, RFC 3954)."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from netdensest.capture.flows.roles import LAST_PLACED, SECTIONS, VARIABLE, Field, Role, roles_of
from netdensest.capture.octets import u8, u16, u64
from netdensest.kernels.jit import inline_parser, parser, wide

ABSENT = -1
PLACED, SOURCES = LAST_PLACED.value, (Role.SOURCE_4.value, Role.SOURCE_6.value)
ADDRESSES = (*SOURCES, Role.DESTINATION_4.value, Role.DESTINATION_6.value)
REPLACEABLE = (*ADDRESSES, Role.PROTOCOL.value, Role.SOURCE_PORT.value, Role.DESTINATION_PORT.value)


@dataclass(frozen=True)
class Template:
    fields: tuple[Field, ...]
    is_options: bool = False

    @cached_property
    def steps(self) -> np.ndarray:
        """Rows of (role, length)."""
        return np.array([roles_of(self.fields), [length for _, _, length in self.fields]], np.int32).T.copy()

    @cached_property
    def roles(self) -> frozenset[int]:
        roles = set(self.steps[:, 0].tolist()) - {Role.IGNORED}
        implied = [Role.SECTION_LENGTH] * bool(roles & set(SECTIONS)) + [Role.FAMILY] * bool(
            roles & set(SOURCES)
        )
        return frozenset([*roles, *implied])

    @cached_property
    def shortest(self) -> int:
        return sum(1 if length == VARIABLE else length for _, _, length in self.fields)


@dataclass
class Values:
    """Of some records, by role. Only the roles that their templates have take room and time."""

    matrix: np.ndarray  # a row a record
    columns: dict[int, int]

    def __len__(self) -> int:
        return len(self.matrix)

    def __getitem__(self, role: Role) -> np.ndarray:
        return self.matrix[:, self.columns[role]] if role in self.columns else self._absent

    def has(self, *roles: Role) -> bool:
        """Whether some record may have any of them."""
        return any(role in self.columns for role in roles)

    def take(self, which: slice | np.ndarray) -> "Values":
        return Values(self.matrix[which], self.columns)

    @cached_property
    def _absent(self) -> np.ndarray:
        return np.full(len(self), ABSENT)


def read_sets(
    data: np.ndarray, templates: Sequence[Template], spans: Iterable[tuple[int, int]], *, inner: bool = False
) -> tuple[Values, np.ndarray, int]:
    """The values, the number of records in each set, and how many sets broke off.

    Of a repeated element, the first that is not zero counts; with `inner`, of addresses and ports the last.
    """
    distinct = {id(template): template for template in templates}
    ends = np.cumsum([len(template.steps) for template in distinct.values()]).tolist()
    places = {
        key: (end - len(t.steps), end, t.shortest)
        for (key, t), end in zip(distinct.items(), ends, strict=True)
    }
    sets = np.array([(*span, *places[id(t)]) for t, span in zip(templates, spans, strict=True)], np.int64)
    roles = sorted(frozenset().union(*(template.roles for template in distinct.values())))
    columns = np.zeros(len(Role), np.int64)
    columns[roles] = range(len(roles))
    matrix = np.full((((sets[:, 1] - sets[:, 0]) // sets[:, 4]).sum(), len(roles)), ABSENT)
    counts, steps = np.zeros(len(sets), np.int64), np.concatenate([t.steps for t in distinct.values()])
    broken = _read_sets(data, steps, sets, columns, inner, matrix, counts)
    return Values(matrix[: counts.sum()], {role: column for column, role in enumerate(roles)}), counts, broken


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
    row = broken = 0
    for i in range(len(sets)):
        at, end, first_step, last_step, shortest = sets[i]
        while at + shortest <= end:  # anything shorter is padding
            start = at
            at = _read_record(data[:end], at, steps[first_step:last_step], columns, inner, matrix[row])
            if at < 0:
                for column in range(matrix.shape[1]):
                    matrix[row, column] = ABSENT
                broken += end - start >= 4
                break
            row, counts[i] = row + 1, counts[i] + 1
    return broken


@inline_parser
def _read_record(
    data: np.ndarray, at: int, steps: np.ndarray, columns: np.ndarray, inner: bool, values: np.ndarray
) -> int:
    """Returns where the record ends, or -1. An address of all zeros is none."""
    for step in range(len(steps)):
        role, length = wide(steps[step, 0]), wide(steps[step, 1])
        if length == VARIABLE:
            if at + 1 > len(data) or (u8(data, at) == 255 and at + 3 > len(data)):
                return -1
            length, at = (u16(data, at + 1), at + 3) if u8(data, at) == 255 else (u8(data, at), at + 1)
        if at + length > len(data):
            return -1
        if role:
            value, column = _value(data, at, length, role), columns[role]
            if value != ABSENT and (values[column] <= 0 or (inner and value > 0 and role in REPLACEABLE)):
                values[column] = value
                if role in SOURCES and (inner or values[columns[Role.FAMILY.value]] == ABSENT):
                    values[columns[Role.FAMILY.value]] = 4 if role == Role.SOURCE_4.value else 6
                elif role <= PLACED and role not in ADDRESSES:
                    values[columns[Role.SECTION_LENGTH.value]] = length
        at += length
    return at


@inline_parser
def _value(data: np.ndarray, at: int, length: int, role: int) -> int:
    if role <= PLACED:
        return ABSENT if role in ADDRESSES and u64(data, at) | u64(data, at + 8) == 0 else at
    value = 0
    for i in range(length):
        value = value << 8 | u8(data, at + i)
    return ABSENT if value == 0 and role in ADDRESSES else value & (2**63 - 1)
