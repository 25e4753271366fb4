"""Makes `FlowRecords` of a table that has the columns of some format. Every row gives a record, or is counted."""

import re
import socket
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from typing import Any
from zlib import crc32

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from netdensest.capture.batch import LATEST_TIME, InputWarning
from netdensest.capture.flows.fields import ABSENT, Values
from netdensest.capture.flows.rates import EGRESS, INGRESS
from netdensest.capture.flows.records import FlowRecords
from netdensest.capture.flows.roles import Role
from netdensest.capture.flows.samples import MAX_WEIGHT
from netdensest.capture.headers import ICMP6, TCP, UDP
from netdensest.capture.logs import cells, dates
from netdensest.capture.logs.declaration import LogField, LogFormat, Rows, plain_name
from netdensest.capture.logs.records import EMPTY, MALFORMED, LogPart, has_counts, set_times
from netdensest.capture.logs.refusals import shown
from netdensest.capture.protocols import PROTOCOLS, flags_of_letters
from netdensest.settings.time_zones import zone_in_use
from netdensest.settings.units import DAY, SECOND

MAX_COUNT = 2.0**60  # a larger count is clamped, so that it fits in 64 bits
MAX_DURATION_SECONDS = 2**31  # likewise for a duration, once it is in nanoseconds
UNSET_TIMES = 2 * DAY  # tools write a time that is not set as the epoch, in their own zone
ZERO_ADDRESS = r"^(0\.0\.0\.0|[0:]*:[0:]*:[0:]*)$"
PACKET_COUNTS: tuple[LogField, ...] = Role.PACKETS, Role.REVERSE_PACKETS, "total_packets"
PROTOCOL_NUMBERS = {name: number for number, name in PROTOCOLS.items()}
PROTOCOL_NUMBERS |= {"icmp6": ICMP6, "ipv6-icmp": ICMP6, "t": TCP, "u": UDP}
DIRECTION_WORDS = dict.fromkeys(("0", "i", "ingress", "dest", "dest_gateway"), INGRESS)
DIRECTION_WORDS |= dict.fromkeys(("1", "e", "o", "egress", "src", "src_gateway"), EGRESS)
REPEATED_HOUR = InputWarning(
    "ambiguous_times",
    "some times occur twice because daylight saving time ends, and are taken as the first; export the log in UTC",
)


def _protocol(text: str) -> int:
    if text.isdecimal():
        return int(text) if len(text) <= 3 and int(text) < 256 else ABSENT
    with suppress(OSError, ValueError):
        return PROTOCOL_NUMBERS.get(text.lower()) or socket.getprotobyname(text.lower())
    return ABSENT


def _flags(text: str) -> int:
    with suppress(ValueError):
        return int(text, 0) & 0xFF
    names = re.findall(r"'(\w)", text)  # a list of names, as Python shows it
    return flags_of_letters("".join(names) or text)


# The roles whose values may be words. All others are counts.
WORD_READERS: dict[Role, Callable[[str], int]] = {
    Role.PROTOCOL: _protocol,
    Role.TCP_FLAGS: _flags,
    Role.DIRECTION: lambda text: DIRECTION_WORDS.get(text.lower(), ABSENT),
}


class TableRows(Rows):
    """The rows of a table whose columns have the names of some format."""

    def __init__(
        self,
        table: pa.Table,
        log_format: LogFormat,
        memory: Counter[Any],
        *,
        is_utc: bool = False,
        has_points: bool = False,
    ) -> None:
        """Times without a zone are local, unless the table `is_utc`. `cells.numbers` takes `has_points`."""
        self._has_points = has_points
        self.memory, self.warnings = memory, Counter[InputWarning]()
        self._format, self._is_utc, self._count = log_format, is_utc, len(table)
        by_name: dict[str, list[pa.Array]] = {}
        for name, column in zip(table.column_names, table.columns, strict=True):
            if column.null_count < len(table):
                by_name.setdefault(plain_name(name), []).append(cells.cleaned(column.combine_chunks()))
        self._columns = {
            field: found
            for field, names in log_format.plain_names.items()
            if (found := [column for name in names for column in by_name.get(name, ())])
        }
        self._unused, self._is_left_out = Counter[str](), np.zeros(len(table), bool)
        self._may_lack_source, self._may_be_empty = np.zeros((2, len(table)), bool)

        self.values = Values({}, len(table))
        for role in self._columns:
            if isinstance(role, Role):
                self.values[role] = (
                    self.mapped(role, WORD_READERS[role]) if role in WORD_READERS else self.count(role)
                )
        self._has_bad_count = np.zeros(len(table), bool)
        for field in self._columns.keys() & PACKET_COUNTS:
            packets = self.values[field] if isinstance(field, Role) else self.count(field)
            self._has_bad_count |= ((packets == ABSENT) & ~self.is_unset(field)) | (packets > MAX_WEIGHT)
        self.source, self.target, self.exporter = (
            cells.addresses(self._column(field)) for field in ("source", "target", "exporter")
        )
        self.start, self.end = self._times("start"), self._times("end")
        # A duration is preferred to the end, which nfdump's CSV gives only to a second.
        if "duration" in self._columns:
            seconds = cells.numbers(self._column("duration"))
            length = (np.nan_to_num(seconds).clip(0, MAX_DURATION_SECONDS) * SECOND).round().astype(np.int64)
            self.end = np.where(
                (seconds > 0) & (self.start > 0), (self.start + length).clip(max=LATEST_TIME), self.end
            )

    def count(self, field: LogField) -> np.ndarray:
        numbers = cells.numbers(self._column(field), is_count=True, has_points=self._has_points)
        return np.where(numbers >= 0, numbers.clip(max=MAX_COUNT), ABSENT).astype(np.int64)

    def mapped(self, field: LogField, function: Callable[[str], int]) -> np.ndarray:
        return cells.mapped(self._column(field), function)

    def where(self, field: LogField, holds: Callable[[str], bool]) -> np.ndarray:
        return self.mapped(field, lambda text: holds(text.lower())) > 0

    def matches(self, field: LogField, pattern: str) -> np.ndarray:
        return cells.matches(self._column(field), pattern)

    def is_unset(self, field: LogField) -> np.ndarray:
        return np.asarray(self._column(field).is_null())

    def leave_out(self, outcome: str, which: np.ndarray) -> None:
        self._unused[outcome] += int((which & ~self._is_left_out).sum())
        self._is_left_out |= which

    def set_not_ip(self, which: np.ndarray) -> None:
        self._may_lack_source |= which
        for half in (*self.source, *self.target):
            half[which] = 0

    def keep_empty(self, which: np.ndarray) -> None:
        self._may_be_empty |= which

    def to_part(self, text_of: Callable[[int], str]) -> LogPart:
        """Apply the format's rules, and check the rows. `text_of` returns a row by its index, for a message."""
        if self._format.rules:
            self._format.rules(self)
        time = set_times(self.values, self.start, self.end, self._times("received"), self.memory)
        has_no_source = ((self.source[0] | self.source[1]) == 0) & ~self._may_lack_source
        if has_no_source.any():
            has_no_source &= ~self.matches("source", ZERO_ADDRESS)
        faults = {"source address": has_no_source, "time": time == 0, "count of packets": self._has_bad_count}
        is_bad, bad_row = np.logical_or.reduce([*faults.values()]) & ~self._is_left_out, ""
        if is_bad.any():
            first = int(is_bad.argmax())
            bad_row = self._fault(next(kind for kind in faults if faults[kind][first]), first, text_of(first))
        self.leave_out(MALFORMED, is_bad)
        self.leave_out(EMPTY, ~has_counts(self.values) & ~self._may_be_empty)
        records = FlowRecords(self.values, self.source, self.target, self.exporter, time).only(
            ~self._is_left_out
        )
        part = LogPart(records, +self._unused, +self.warnings, bad_row, is_scaled=self._format.is_scaled)
        if "observer" in self._columns:
            part.observers = self.mapped("observer", lambda text: crc32(text.encode()))[~self._is_left_out]
        return part

    def _fault(self, kind: str, index: int, text: str) -> str:
        """Describe the fault of a row, with a cure if one is known."""
        field = "start" if "start" in self._columns else "end"
        cure = dates.cure_for(str(self._column(field)[index])) if kind == "time" else ""
        return f"{shown(text)} has no {kind} that can be read" + f"; {cure or self._format.cure}".rstrip("; ")

    def _column(self, field: LogField) -> pa.Array:
        found = self._columns.get(field, [])
        if len(found) > 1:
            return pc.coalesce(*(pc.cast(column, pa.string()) for column in found))
        return found[0] if found else pa.nulls(self._count, pa.int64())

    def _times(self, field: str) -> np.ndarray:
        """Return nanoseconds since the epoch, from the first of the field's columns that is set in each row, or 0."""
        found = np.zeros(self._count, np.int64)
        for column in self._columns.get(field, ()):
            if not (is_unset := found < UNSET_TIMES).any():
                break
            times, is_local = dates.times(column, self.memory, may_be_serial=self._format.writes_dates)
            if (is_local := is_local & is_unset & (times > 0)).any() and not self._is_utc:
                times[is_local], repeated = dates.from_local(times[is_local])
                text = f"the log's times name no zone, and are read as {zone_in_use()}; --timezone chooses another"
                self.warnings |= Counter(
                    {REPEATED_HOUR: repeated, InputWarning("local_times", text): int(is_local.sum())}
                )
            found = np.where(is_unset & (times > 0), times, found)
        return found
