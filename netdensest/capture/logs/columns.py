"""Makes `FlowRecord`s of a table of a flow log. Every row gives a record for each direction, or is counted."""

import socket
from collections import Counter
from contextlib import suppress

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from netdensest.capture.batch import IPV4, InputWarning
from netdensest.capture.flows.counters import ASSUMED_PACKET_BYTES, ESTIMATED
from netdensest.capture.flows.samples import MAX_WEIGHT
from netdensest.capture.headers import ICMP, ICMP6, UNKNOWN
from netdensest.capture.logs import values
from netdensest.capture.logs.formats import FIELD_NAMES, plain_name
from netdensest.capture.logs.records import FlowRecord, Parsed, join_records, take_records
from netdensest.capture.protocols import ACK, FIN, PROTOCOLS, PSH, RST, SYN, URG
from netdensest.settings.time_zones import zone_in_use
from netdensest.settings.units import DAY, SECOND

MAX_DURATION = 7 * DAY  # a longer one comes from a wrong clock, and the flow is placed in its last week
MAX_BARE_SYNS = 2  # packets; a longer flow with only that flag in a VPC flow log has acknowledgements too
MIN_RATE_RECORDS = 32  # if so many counts have a common divisor, that is their sampling rate
MAX_BYTES = 2.0**60
UNSET = "", "-", "(empty)"
PROTOCOL_NUMBERS = {name: number for number, name in PROTOCOLS.items()} | {"icmp6": ICMP6}
FLAG_LETTERS = {"F": FIN, "S": SYN, "R": RST, "P": PSH, "A": ACK, "U": URG}
# The letters of Zeek's history. Capitals are the originator's packets, and small ones the responder's.
HISTORY_LETTERS = {"S": SYN, "H": SYN | ACK, "A": ACK, "D": PSH | ACK, "F": FIN, "R": RST}
SKIPPED_DATA = InputWarning(
    "log_gaps", "AWS has left records out of this log, where it says SKIPDATA, so it has too few packets"
)
REPEATED_HOUR = InputWarning(
    "ambiguous_times",
    "some times occur twice because daylight saving time ends, and are taken as the first; export the log in UTC",
)


class _Table:
    """The columns of a table by field, whatever its format calls them. An unset value is null."""

    def __init__(self, table: pa.Table) -> None:
        self.rows, self._by_name = (
            len(table),
            dict(zip(map(plain_name, table.column_names), table.columns, strict=True)),
        )

    def __contains__(self, field: str) -> bool:
        return any(plain_name(name) in self._by_name for name in FIELD_NAMES[field])

    def __getitem__(self, field: str) -> pa.Array:
        found = [
            self._by_name[name]
            for name in dict.fromkeys(map(plain_name, FIELD_NAMES[field]))
            if name in self._by_name
        ]
        columns = [
            _unset_as_null(column.combine_chunks()) for column in found if column.null_count < self.rows
        ]
        if len(columns) > 1:
            return pc.coalesce(*(pc.cast(column, pa.string()) for column in columns))
        return columns[0] if columns else pa.nulls(self.rows, pa.int64())

    def count(self, field: str, default: float = np.nan) -> np.ndarray:
        return np.nan_to_num(values.numbers(self[field], is_count=True), nan=default)


def _unset_as_null(column: pa.Array) -> pa.Array:
    if not pa.types.is_string(column.type):
        return column
    column = pc.ascii_trim_whitespace(column)
    return pc.if_else(pc.is_in(column, pa.array(UNSET)), None, column)


def records_of(columns: pa.Table, *, is_utc: bool = False) -> Parsed:
    """Return the records of a table. Unless it `is_utc`, times without a zone are in the zone in use."""
    table, parsed = _Table(columns), Parsed()
    forward = np.zeros(table.rows, FlowRecord)
    forward["high"], forward["low"] = values.addresses(table["source"])
    forward["to_high"], forward["to_low"] = values.addresses(table["target"])
    forward["start"], forward["end"] = _spans(table, parsed, is_utc=is_utc)
    _read_transport(table, forward)
    _read_location(table, forward)
    reverse = _reversed(forward, table)
    is_sane = _read_counts(table, "", forward, parsed) & _read_counts(table, "reverse_", reverse, parsed)
    is_valid = is_sane & ((forward["high"] | forward["low"]) > 0) & (forward["start"] > 0)
    has_reverse = (reverse["packets"] > 0) & ((reverse["high"] | reverse["low"]) > 0)
    is_empty = is_valid & (forward["packets"] == 0) & ~has_reverse
    if "status" in table:
        status = values.mapped(table["status"], lambda text: ("NODATA", "SKIPDATA", text).index(text))
        is_empty |= status < 2
        parsed.warnings[SKIPPED_DATA] += int((status == 1).sum())
    elif "history" not in table:  # a VPC flow log without that field has only dashes in such rows
        is_empty |= table["source"].is_null().to_numpy(zero_copy_only=False) & (forward["start"] > 0)
    parsed.skipped = +Counter(
        empty_record=int(is_empty.sum()), malformed_flow=int((~is_valid & ~is_empty).sum())
    )
    parsed.warnings = +parsed.warnings
    parsed.records = records = join_records(
        [
            take_records(forward, is_valid & (forward["packets"] > 0)),
            take_records(reverse, is_valid & has_reverse),
        ]
    )
    records["rate"] = min(np.gcd.reduce(records["packets"]), 2**31) if len(records) >= MIN_RATE_RECORDS else 1
    if "status" in table:
        records["flags"] |= ACK * (
            (records["flags"] >= 0) & ((records["flags"] != SYN) | (records["packets"] > MAX_BARE_SYNS))
        )
    return parsed


def _spans(table: _Table, parsed: Parsed, *, is_utc: bool) -> tuple[np.ndarray, np.ndarray]:
    """Return the starts and the ends. A duration is preferred to an end, which nfdump's CSV gives only to a second."""
    (start, is_local), (stated_end, _) = values.times(table["start"]), values.times(table["end"])
    seconds = values.numbers(table["duration"])
    by_end = np.where(stated_end > 0, stated_end - start, 0)
    length = (
        np.where(np.isnan(seconds), by_end, np.nan_to_num(seconds).clip(0, 2**31) * SECOND)
        .astype(np.int64)
        .clip(0)
    )
    if (is_local := is_local & (start > 0)).any() and not is_utc:
        start = start.copy()
        start[is_local], parsed.warnings[REPEATED_HOUR] = values.from_local(start[is_local])
        text = f"the log's times name no zone, and are read as {zone_in_use()}; --timezone chooses another"
        parsed.warnings[InputWarning("local_times", text)] = int(is_local.sum())
    return np.where(start > 0, start + (length - MAX_DURATION).clip(0), 0), start + length


def _read_transport(table: _Table, records: np.ndarray) -> None:
    protocol = values.mapped(table["protocol"], _protocol_number)
    records["protocol"] = np.where((protocol == ICMP) & (records["high"] != IPV4), ICMP6, protocol)
    for field in ("source_port", "destination_port"):
        records[field] = table.count(field, UNKNOWN).clip(UNKNOWN, 1 << 16)
    records["flags"] = (
        values.mapped(table["history"], _history_flags)
        if "history" in table
        else values.mapped(table["flags"], _flags)
    )


def _read_location(table: _Table, records: np.ndarray) -> None:
    records["exporter_high"], records["exporter_low"] = values.addresses(table["exporter"])
    for field in ("ingress", "egress", "vlan"):
        records[field] = table.count(field, 0).clip(0, np.iinfo(FlowRecord[field]).max)
    records["is_outgoing"] = values.mapped(
        table["direction"], lambda text: text.lower() in ("1", "e", "egress")
    )


def _reversed(forward: np.ndarray, table: _Table) -> np.ndarray:
    reverse = forward.copy()
    for one, other in (
        ("high", "to_high"),
        ("low", "to_low"),
        ("source_port", "destination_port"),
        ("ingress", "egress"),
    ):
        reverse[one], reverse[other] = forward[other], forward[one]
    reverse["flags"] = values.mapped(table["history"], lambda text: _history_flags(text.swapcase()))
    return reverse


def _read_counts(table: _Table, prefix: str, records: np.ndarray, parsed: Parsed) -> np.ndarray:
    """Fill in one direction's packets and bytes, and return a mask of the rows whose counts are possible."""
    packets, octets = table.count(f"{prefix}packets"), table.count(f"{prefix}bytes")
    is_garbled = np.isnan(packets) & table[f"{prefix}packets"].is_valid().to_numpy(zero_copy_only=False)
    octets = np.where(np.isnan(octets), table.count(f"{prefix}payload_bytes", 0), octets)
    is_estimated = (octets > 0) & np.isnan(packets) & ~is_garbled
    parsed.warnings[ESTIMATED] += int(is_estimated.sum())
    packets = np.where(is_estimated, np.ceil(octets / ASSUMED_PACKET_BYTES), np.nan_to_num(packets))
    records["packets"], records["bytes"] = packets.clip(0, MAX_WEIGHT), octets.clip(0, MAX_BYTES)
    return ~is_garbled & (packets >= 0) & (packets <= MAX_WEIGHT)


def _protocol_number(text: str) -> int:
    if text.isdecimal():
        return int(text) if len(text) <= 3 and int(text) < 256 else UNKNOWN
    with suppress(OSError, ValueError):
        return PROTOCOL_NUMBERS.get(text.lower()) or socket.getprotobyname(text.lower())
    return UNKNOWN


def _flags(text: str) -> int:
    """Read TCP flags as a number, or as nfdump's letters such as ...AP.S."""
    with suppress(ValueError):
        return int(text, 0) & 0xFF
    return sum(bit for letter, bit in FLAG_LETTERS.items() if letter in text) or UNKNOWN


def _history_flags(history: str) -> int:
    return (
        int(
            np.bitwise_or.reduce(
                [0, *(bits for letter, bits in HISTORY_LETTERS.items() if letter in history)]
            )
        )
        or UNKNOWN
    )
