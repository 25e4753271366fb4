"""The information elements that matter here, and reading them out of data records (RFC 7011, RFC 3954)."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from enum import IntEnum, auto
from functools import cached_property

import numpy as np

from netdensest.capture.octets import u8, u16
from netdensest.kernels.jit import parser

VARIABLE = 65535
ABSENT = -1
REVERSE = 29305  # the enterprise number that marks a biflow's other direction (RFC 5103)


class Role(IntEnum):
    """A column of the matrix of values. For an IPv6 address or a frame, the value is its offset."""

    IGNORED = 0
    SOURCE_6 = auto()
    DESTINATION_6 = auto()
    FRAME = auto()
    IP_PACKET = auto()
    SECTION_LENGTH = auto()
    SOURCE_4 = auto()
    DESTINATION_4 = auto()
    IP_VERSION = auto()
    PACKETS = auto()
    OTHER_PACKETS = auto()
    REVERSE_PACKETS = auto()
    OCTETS = auto()
    OTHER_OCTETS = auto()
    REVERSE_OCTETS = auto()
    FRAME_SIZE = auto()
    PROTOCOL = auto()
    SOURCE_PORT = auto()
    DESTINATION_PORT = auto()
    TCP_FLAGS = auto()
    RATE = auto()
    TAKEN = auto()
    PASSED_OVER = auto()
    SAMPLE_SIZE = auto()
    POPULATION = auto()
    PROBABILITY_32 = auto()
    PROBABILITY_64 = auto()
    SAMPLER = auto()
    INTERFACE = auto()
    DOMAIN = auto()
    TEMPLATE = auto()
    START_UPTIME = auto()
    END_UPTIME = auto()
    START_SECONDS = auto()
    END_SECONDS = auto()
    START_MILLISECONDS = auto()
    END_MILLISECONDS = auto()
    START_NTP = auto()
    END_NTP = auto()
    DURATION_MILLISECONDS = auto()


ROLES = {  # by IANA's element number
    2: Role.PACKETS, 24: Role.OTHER_PACKETS, 86: Role.OTHER_PACKETS, 298: Role.OTHER_PACKETS,
    299: Role.REVERSE_PACKETS, 8: Role.SOURCE_4, 12: Role.DESTINATION_4, 27: Role.SOURCE_6, 28: Role.DESTINATION_6,
    60: Role.IP_VERSION, 315: Role.FRAME, 104: Role.FRAME, 313: Role.IP_PACKET,
    1: Role.OCTETS, 23: Role.OTHER_OCTETS, 85: Role.OTHER_OCTETS, 231: Role.OTHER_OCTETS, 232: Role.REVERSE_OCTETS,
    312: Role.FRAME_SIZE, 103: Role.FRAME_SIZE, 4: Role.PROTOCOL, 6: Role.TCP_FLAGS,
    7: Role.SOURCE_PORT, 180: Role.SOURCE_PORT, 182: Role.SOURCE_PORT,
    11: Role.DESTINATION_PORT, 181: Role.DESTINATION_PORT, 183: Role.DESTINATION_PORT,
    34: Role.RATE, 50: Role.RATE, 305: Role.TAKEN, 306: Role.PASSED_OVER, 309: Role.SAMPLE_SIZE, 310: Role.POPULATION,
    48: Role.SAMPLER, 302: Role.SAMPLER, 10: Role.INTERFACE, 149: Role.DOMAIN, 145: Role.TEMPLATE,
    22: Role.START_UPTIME, 21: Role.END_UPTIME, 150: Role.START_SECONDS, 151: Role.END_SECONDS,
    152: Role.START_MILLISECONDS, 153: Role.END_MILLISECONDS, 161: Role.DURATION_MILLISECONDS,
    154: Role.START_NTP, 156: Role.START_NTP, 155: Role.END_NTP, 157: Role.END_NTP,
}  # fmt: skip
REVERSE_ROLES = {
    2: Role.REVERSE_PACKETS,
    86: Role.REVERSE_PACKETS,
    1: Role.REVERSE_OCTETS,
    85: Role.REVERSE_OCTETS,
}
PROBABILITY, PROBABILITIES = 311, {4: Role.PROBABILITY_32, 8: Role.PROBABILITY_64}  # a float, by its length
_SIZES = {Role.SOURCE_4: (4,), Role.DESTINATION_4: (4,), Role.SOURCE_6: (16,), Role.DESTINATION_6: (16,)}
_SIZES |= {Role.START_NTP: (8,), Role.END_NTP: (8,)}

Field = tuple[int, int, int]  # enterprise, element, length


@dataclass(frozen=True)
class Template:
    fields: tuple[Field, ...]
    is_options: bool = False

    @cached_property
    def steps(self) -> np.ndarray:
        """Rows of (role, length)."""
        return np.array([(_role(*field), field[2]) for field in self.fields], np.int32).reshape(-1, 2)

    @cached_property
    def shortest(self) -> int:
        return sum(1 if length == VARIABLE else length for _, _, length in self.fields)


def _role(enterprise: int, element: int, length: int) -> Role:
    if enterprise:
        role = REVERSE_ROLES.get(element, Role.IGNORED) if enterprise == REVERSE else Role.IGNORED
    elif element == PROBABILITY:
        role = PROBABILITIES.get(length, Role.IGNORED)
    else:
        role = ROLES.get(element, Role.IGNORED)
    return (
        role
        if role in (Role.FRAME, Role.IP_PACKET) or length in _SIZES.get(role, range(1, 9))
        else Role.IGNORED
    )


def read_sets(
    data: np.ndarray, templates: Sequence[Template], spans: Iterable[tuple[int, int]]
) -> tuple[np.ndarray, np.ndarray, int]:
    """A row of values for each record, the number of records in each set, and how many sets broke off."""
    distinct = {id(template): template for template in templates}
    ends = np.cumsum([len(template.steps) for template in distinct.values()]).tolist()
    places = {
        key: (end - len(t.steps), end, t.shortest)
        for (key, t), end in zip(distinct.items(), ends, strict=True)
    }
    sets = np.array([(*span, *places[id(t)]) for t, span in zip(templates, spans, strict=True)], np.int64)
    values = np.full((((sets[:, 1] - sets[:, 0]) // sets[:, 4]).sum(), len(Role)), ABSENT)
    counts = np.zeros(len(sets), np.int64)
    broken = _read_sets(data, np.concatenate([t.steps for t in distinct.values()]), sets, values, counts)
    return values[: counts.sum()], counts, broken


@parser
def _read_sets(
    data: np.ndarray, steps: np.ndarray, sets: np.ndarray, values: np.ndarray, counts: np.ndarray
) -> int:
    row = broken = 0
    for i in range(len(sets)):
        at, end, first_step, last_step, shortest = sets[i]
        while at + shortest <= end:  # anything shorter is padding
            start, at = at, _read_record(data[:end], at, steps[first_step:last_step], values[row])
            if at < 0:
                for role in range(len(values[row])):
                    values[row, role] = ABSENT
                broken += end - start >= 4
                break
            row, counts[i] = row + 1, counts[i] + 1
    return broken


@parser
def _read_record(data: np.ndarray, at: int, steps: np.ndarray, values: np.ndarray) -> int:
    """Returns where the record ends, or -1. Of a repeated element, the first that is not zero counts."""
    for step in range(len(steps)):
        role, length = steps[step, 0], steps[step, 1]
        if length == VARIABLE:
            if at + 1 > len(data) or (u8(data, at) == 255 and at + 3 > len(data)):
                return -1
            length, at = (u16(data, at + 1), at + 3) if u8(data, at) == 255 else (u8(data, at), at + 1)
        if at + length > len(data):
            return -1
        if role > Role.SECTION_LENGTH.value and values[role] <= 0:
            value = 0
            for i in range(length):
                value = value << 8 | u8(data, at + i)
            values[role] = value & (2**63 - 1)
        elif role in (Role.FRAME.value, Role.IP_PACKET.value):
            values[role], values[Role.SECTION_LENGTH.value] = at, length
        elif role in (Role.SOURCE_6.value, Role.DESTINATION_6.value) and values[role] == ABSENT:
            values[role] = at
        at += length
    return at
