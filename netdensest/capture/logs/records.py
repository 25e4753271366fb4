"""What the parsers of flow logs produce, and the form in which flows wait to be played."""

from collections import Counter
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from netdensest.capture.batch import InputWarning
from netdensest.capture.flows.counters import OCTETS, PACKETS, REVERSE_OCTETS, REVERSE_PACKETS, Counters
from netdensest.capture.flows.fields import ABSENT, Values
from netdensest.capture.flows.records import FlowRecords
from netdensest.capture.flows.roles import Role
from netdensest.settings.units import DAY, MILLISECOND, MINUTE

# What can become of a row.
USED = "used"
MALFORMED = "malformed_flow"
EMPTY = "empty_record"  # it has no packets
OTHER_EVENT = "other_event"  # it is well formed, but describes something other than a flow
OTHER_LINE = "other_line"  # a title, a comment, a header or a summary
DUPLICATE = "duplicate"  # other rows have its packets
NOT_ALLOWED = "exporter_not_allowed"
KNOWN = "already_known"  # the state folder holds its time
OUTCOMES = USED, MALFORMED, EMPTY, OTHER_EVENT, OTHER_LINE, DUPLICATE, NOT_ALLOWED, KNOWN

EARLIEST_SET_CLOCK = 10_957 * DAY  # the year 2000; an exporter with an earlier time has not set its clock
# Between the end of a flow and its arrival at the collector: the most that is usual, and that can be right.
MAX_USUAL_LAG, MAX_CLOCK_ERROR = 5 * MINUTE, 25 * MINUTE


@dataclass
class LogPart:
    """Consecutive rows of a flow log: the records of those that are used, and what became of the others."""

    records: FlowRecords | None = None
    unused: Counter[str] = field(default_factory=Counter)  # rows, by outcome
    warnings: Counter[InputWarning] = field(default_factory=Counter)
    bad_row: str = ""  # the first malformed row and its fault, in words for the user
    observers: np.ndarray | None = None  # for each record, a number for the place where a cloud logged it
    # Whether the counts may have been multiplied by a rate that the log does not state.
    is_scaled: bool = False
    position: int = 0  # where the part ends in its file: in bytes of UTF-8 text, or else in records

    @classmethod
    def join(cls, parts: list["LogPart"]) -> "LogPart":
        if len(parts) == 1:
            return parts[0]
        used = [part for part in parts if part.records]
        observers = [part.observers for part in used if part.observers is not None]
        return cls(
            FlowRecords.join([part.records for part in used if part.records]) if used else None,
            sum((part.unused for part in parts), Counter()),
            sum((part.warnings for part in parts), Counter()),
            next((part.bad_row for part in parts if part.bad_row), ""),
            np.concatenate(observers) if used and len(observers) == len(used) else None,
            any(part.is_scaled for part in parts),
        )

    @property
    def used(self) -> int:
        return len(self.records.time) if self.records else 0


def has_counts(values: Values) -> np.ndarray:
    """Return a mask of the records that count any packet, or that count bytes in place of packets."""
    counts = Counters.of(values).counts
    packets, octets = counts[:, [PACKETS, REVERSE_PACKETS]], counts[:, [OCTETS, REVERSE_OCTETS]]
    is_counted = np.where(packets == ABSENT, octets, packets) > 0
    return np.asarray(is_counted[:, 0] | is_counted[:, 1])


def set_times(
    values: Values, start: np.ndarray, end: np.ndarray, received: np.ndarray, memory: Counter[Any]
) -> np.ndarray:
    """Give the records their start and end, and return when each really ended. A time that is unknown is 0.

    The time of arrival replaces that of an exporter whose clock is not set, or is wrong. The latter is taken to be
    so only if most of the file's records agree with the collector, since exports may be replayed to a collector long
    afterwards. `memory` keeps that count.
    """
    values[Role.START_MILLISECONDS], values[Role.END_MILLISECONDS] = start // MILLISECOND, end // MILLISECOND
    time = np.maximum(start, end)
    lag, is_received = abs(time - received), received > 0
    is_off = is_received & (lag > MAX_CLOCK_ERROR)
    memory["received"] += int(is_received.sum())
    memory["received_in_time"] += int((is_received & (lag <= MAX_USUAL_LAG)).sum())
    if 2 * memory["received_in_time"] <= memory["received"]:
        is_off &= time < EARLIEST_SET_CLOCK
    return np.where(is_off, received, time)


TimedFlow = np.dtype(
    [
        ("start", "i8"),  # nanoseconds since the epoch, as is the next
        ("end", "i8"),
        ("high", "u8"),  # the source, as in a batch
        ("low", "u8"),
        ("to_high", "u8"),
        ("to_low", "u8"),
        ("exporter_high", "u8"),
        ("exporter_low", "u8"),
        ("packets", "i8"),
        ("bytes", "i8"),
        ("rate", "u4"),  # the packets that each observed one stands for
        ("ingress", "u4"),
        ("egress", "u4"),
        ("source_port", "i4"),
        ("destination_port", "i4"),
        ("protocol", "i2"),
        ("flags", "i2"),
        ("vlan", "u2"),
        ("is_outgoing", "u2"),
    ]
)
"""One direction of an interpreted flow record, with the time in which its packets were sent."""

NO_FLOWS = np.empty(0, TimedFlow)
# Rows as plain bytes, which numpy copies faster than fields.
_OPAQUE = np.dtype((np.void, TimedFlow.itemsize))


def time_order(times: np.ndarray) -> np.ndarray:
    """Return the indices that sort these times stably. Where both fit in one integer, sorting that is far faster."""
    bits = len(times).bit_length()
    if not len(times) or (int(times.max()) - int(times.min())).bit_length() + bits >= 64:
        return np.argsort(times, kind="stable")
    return np.sort((times - times.min()) << bits | np.arange(len(times))) & ((1 << bits) - 1)


def take_flows(flows: np.ndarray, which: np.ndarray) -> np.ndarray:
    indices = np.flatnonzero(which) if which.dtype == bool else which
    return flows.view(_OPAQUE).take(indices).view(TimedFlow)


def join_flows(parts: list[np.ndarray]) -> np.ndarray:
    if len(parts) == 1:
        return parts[0]
    return np.concatenate([part.view(_OPAQUE) for part in (NO_FLOWS, *parts)]).view(TimedFlow)
