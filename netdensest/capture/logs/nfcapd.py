"""Reads the files of nfdump 1.7, which have layout 2 and records of version 3.

The layout is that of nfdump's nffileV2.h, nfxV3.h and exporter.h. A file is a header and blocks, a block is records,
and a flow record is a header and elements. Each record and element begins with its type and its size.
"""

import bz2
import struct
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import lz4.block
import numpy as np

from netdensest.capture.batch import IPV4, LATEST_TIME
from netdensest.capture.flows.fields import ABSENT, Values
from netdensest.capture.flows.records import FlowRecords, Halves
from netdensest.capture.flows.roles import Role
from netdensest.capture.logs.nfcapd_counters import STORED, restore_counters
from netdensest.capture.logs.records import EMPTY, MALFORMED, LogPart, has_counts, set_times
from netdensest.capture.octets import u16
from netdensest.capture.streams import zstd
from netdensest.errors import InputError
from netdensest.kernels.jit import as_int64, parser
from netdensest.settings.units import MILLISECOND, SECOND

# The magic number with the layout, the time of creation, the compression, the encryption, and the appendix's offset.
FILE_HEADER = struct.Struct("<4s4xqBB6xQ8x")
LAYOUT_2 = b"\x0c\xa5\x02\x00"
BLOCK_HEADER = struct.Struct("<IIHH")  # the records, their bytes, the block's type and its flags
RECORD_BLOCK, UNCOMPRESSED_FLAG = 3, 1
MAX_BLOCK_BYTES = 10 << 20  # twice nfdump's own limit
PART_BYTES = 2 << 20  # blocks are gathered until they have so many
DECOMPRESSORS: dict[int, Callable[[bytes], bytes]] = {  # LZO, which is 1, is left to nfdump
    0: bytes,
    2: lambda data: bz2.BZ2Decompressor().decompress(data, MAX_BLOCK_BYTES),
    3: lambda data: lz4.block.decompress(data, MAX_BLOCK_BYTES),
    4: lambda data: zstd.ZstdDecompressor().decompress(data, MAX_BLOCK_BYTES),
}

EXPORTER_RECORD, OLD_SAMPLER_RECORD, FLOW_RECORD, SAMPLER_RECORD = 7, 9, 11, 15
OLD_FLOW_RECORDS = 1, 10  # of nfdump 1.6
TYPE_AND_SIZE_BYTES, FLOW_HEADER_BYTES = 4, 12
EVENT_FLAG, SAMPLED_FLAG = 1, 2
AF_INET = 2
HEADER, GENERIC, ADDRESSES_4, ADDRESSES_6, INTERFACES, OUT_COUNTS, VLANS = range(7)
EXPORTER_4, EXPORTER_6, FIREWALL, NAT, LAYER_2 = 12, 13, 19, 25, 38
# The leading fields of each element that is used, by its type. HEADER stands for the record's own header.
ELEMENTS = {
    HEADER: np.dtype("<u4, <u2, u1"),  # unused, the exporter's number, the flags
    GENERIC: np.dtype("<i8, <i8, <i8, <i8, <i8, <u2, <u2, u1, u1"),  # three times, and the `GENERIC_ROLES`
    ADDRESSES_4: np.dtype("<u4, <u4"),
    ADDRESSES_6: np.dtype("<u8, <u8, <u8, <u8"),
    INTERFACES: np.dtype("<u4, <u4, <u2, u1"),  # in, out, unused, the direction
    OUT_COUNTS: np.dtype("<i8, <i8, <i8"),  # unused, packets, bytes
    VLANS: np.dtype("<u4,"),
    EXPORTER_4: np.dtype("<u4,"),
    EXPORTER_6: np.dtype("<u8, <u8"),
    FIREWALL: np.dtype("<i8, <u4, <u2, u1"),  # the event's time, the connection, unused, the event
    NAT: np.dtype("<i8,"),  # the event's time
    LAYER_2: np.dtype("<u2,"),  # the VLAN
}
GENERIC_ROLES = (
    Role.PACKETS,
    Role.OCTETS,
    Role.SOURCE_PORT,
    Role.DESTINATION_PORT,
    Role.PROTOCOL,
    Role.TCP_FLAGS,
)
ELEMENT_ROLES: dict[int, tuple[Role | None, ...]] = {
    GENERIC: (None, None, None, *GENERIC_ROLES),
    INTERFACES: (Role.INTERFACE, Role.EGRESS_INTERFACE, None, Role.DIRECTION),
    OUT_COUNTS: (None, Role.REVERSE_PACKETS, Role.REVERSE_OCTETS),
    LAYER_2: (Role.VLAN,),
    VLANS: (Role.VLAN,),
    FIREWALL: (None, Role.FLOW_ID, None, Role.FIREWALL_EVENT),
}
_COLUMNS = np.full(max(ELEMENTS) + 1, ABSENT)  # each element's row in the table of offsets
_COLUMNS[list(ELEMENTS)] = range(len(ELEMENTS))
_SIZES = np.array([fields.itemsize for fields in ELEMENTS.values()])


class _Block(NamedTuple):
    records: int
    data: bytes  # uncompressed; empty if it could not be read


def is_readable(head: bytes) -> bool:
    """Whether `read_nfcapd` can read the file that begins so. Any other needs nfdump."""
    if len(head) < FILE_HEADER.size:
        return head.startswith(LAYOUT_2)
    magic, _, compression, encryption, _ = FILE_HEADER.unpack_from(head)
    return magic == LAYOUT_2 and compression in DECOMPRESSORS and not encryption


def read_nfcapd(read: Callable[[int], bytes], name: str) -> Iterator[LogPart]:
    """Yield the parts of a file, and then raise an InputError if it is cut short."""
    if len(header := read(FILE_HEADER.size)) < FILE_HEADER.size:
        raise _damaged(name, len(header))
    _, created, compression, _, appendix = FILE_HEADER.unpack(header)
    decoder, blocks, failure = _Decoder(min(max(created * SECOND, 1), LATEST_TIME)), list[_Block](), None
    try:
        for block in _blocks(read, name, DECOMPRESSORS[compression], appendix):
            blocks.append(block)
            if sum(len(each.data) for each in blocks) >= PART_BYTES:
                yield decoder.decode(blocks)
                blocks = []
    except InputError as error:
        failure = error
    if blocks:
        yield decoder.decode(blocks)
    if failure:
        raise failure


def _damaged(name: str, at: int) -> InputError:
    return InputError(
        f"{name} is damaged or cut short at byte {at:,}. The records before that are used; "
        "copy it again, or check it with `nfdump -v`"
    )


def _blocks(
    read: Callable[[int], bytes], name: str, decompress: Callable[[bytes], bytes], appendix: int
) -> Iterator[_Block]:
    """Yield the blocks before the appendix. A file that nfcapd could not close has none, and ends with a block."""
    at = FILE_HEADER.size
    while at != appendix and ((header := read(BLOCK_HEADER.size)) or appendix):
        if len(header) < BLOCK_HEADER.size:
            raise _damaged(name, at)
        records, size, kind, flags = BLOCK_HEADER.unpack(header)
        if size > MAX_BLOCK_BYTES or len(data := read(size)) < size:
            raise _damaged(name, at)
        at += BLOCK_HEADER.size + size
        try:
            data = data if flags & UNCOMPRESSED_FLAG else decompress(data)
        except (OSError, EOFError, lz4.block.LZ4BlockError, zstd.ZstdError):
            data = b""
        yield _Block(
            min(records, MAX_BLOCK_BYTES // FLOW_HEADER_BYTES), data if kind == RECORD_BLOCK else b""
        )


class _Decoder:
    """Decodes the blocks of one file, and remembers what they say of its exporters."""

    def __init__(self, created: int) -> None:
        self._latest = created  # when the last record with a time arrived, which stands for those without one
        self._addresses: dict[int, tuple[int, int]] = {}  # by the number that nfcapd gives each exporter
        self._rates: defaultdict[int, set[int]] = defaultdict(set)  # likewise
        self._memory: Counter[Any] = Counter()

    def decode(self, blocks: list[_Block]) -> LogPart:
        data = np.frombuffer(bytearray().join(block.data for block in blocks), np.uint8)
        stated = sum(block.records for block in blocks)
        ends = np.cumsum([len(block.data) for block in blocks])
        capacity = min(stated, len(data) // TYPE_AND_SIZE_BYTES)
        offsets, others = np.zeros((len(ELEMENTS), capacity), np.int32), np.empty(capacity, np.int32)
        flows, other_count = _find_elements(data, ends, _COLUMNS, _SIZES, offsets, others)
        old = sum(
            self._read_other(data.data[at:]) in OLD_FLOW_RECORDS for at in others[:other_count].tolist()
        )
        part = self._flows(data, dict(zip(ELEMENTS, offsets[:, :flows], strict=True))) if flows else LogPart()
        part.unused += Counter({MALFORMED: stated - flows - other_count + old})
        if old:
            part.bad_row = (
                "a record has the form of nfdump 1.6; rewrite the file with `nfdump -r FILE -w NEW`"
            )
        elif part.unused[MALFORMED]:
            part.bad_row = "a record is damaged; check the file with `nfdump -v`"
        return part

    def _read_other(self, record: memoryview) -> int:
        """Learn an exporter's address or sampling rate from a record that is no flow, and return its type."""
        kind, size = struct.unpack_from("<HH", record)
        if kind == EXPORTER_RECORD and size >= 28:
            high, low, family, number = struct.unpack_from("<8xQQHH", record)
            if family:
                self._addresses[number] = (int(IPV4), low & 0xFFFF_FFFF) if family == AF_INET else (high, low)
        elif kind == OLD_SAMPLER_RECORD and size >= 16:
            rate, number = struct.unpack_from("<8xI2xH", record)
            self._rates[number].add(max(rate, 1))
        elif kind == SAMPLER_RECORD and size >= 24:
            number, taken, passed = struct.unpack_from("<4xH10xII", record)
            self._rates[number].add(1 + passed // max(taken, 1))
        return int(kind)

    def _flows(self, data: np.ndarray, offsets: dict[int, np.ndarray]) -> LogPart:
        count = len(offsets[HEADER])
        present = {kind: at > 0 for kind, at in offsets.items() if at.any()}

        def fields(kind: int) -> list[np.ndarray]:
            """Return the columns of an element, with zeros for the records that lack it."""
            dtype, rows = ELEMENTS[kind], np.zeros(count, (np.void, ELEMENTS[kind].itemsize))
            if kind in present:  # this view has a row that begins at every byte
                unaligned = np.ndarray(len(data) - dtype.itemsize + 1, rows.dtype, data, strides=(1,))
                np.copyto(rows, unaligned[offsets[kind]], where=present[kind])
            return [rows.view(dtype)[name] for name in dtype.names or ()]

        values, columns = Values({}, count), {kind: fields(kind) for kind in ELEMENTS}
        for kind, roles in ELEMENT_ROLES.items():
            for role, column in zip(roles, columns[kind], strict=True):
                if role and kind in present:
                    values[role] = np.where(present[kind], column.astype(np.int64).clip(0), values[role])
        _, numbers, flags = columns[HEADER]
        is_event = (flags & EVENT_FLAG > 0) | present.get(NAT, False) | present.get(FIREWALL, False)
        if is_event.any():
            values[Role.NAT_EVENT] = np.where(is_event, 0, ABSENT)
        self._undo_scaling(values, numbers, flags & SAMPLED_FLAG > 0)

        source = _addresses(columns[ADDRESSES_4][0], *columns[ADDRESSES_6][:2])
        target = _addresses(columns[ADDRESSES_4][1], *columns[ADDRESSES_6][2:])
        exporter = _addresses(columns[EXPORTER_4][0], *columns[EXPORTER_6])
        for number in np.unique(numbers[exporter[0] == 0]).tolist():
            for half, value in zip(exporter, self._addresses.get(number, (0, 0)), strict=True):
                half[numbers == number] = value
        restore_counters(values, exporter[1], self._memory)

        start, end, received, event = (
            column.clip(0, LATEST_TIME // MILLISECOND) * MILLISECOND
            for column in (*columns[GENERIC][:3], columns[FIREWALL][0] | columns[NAT][0])
        )
        arrivals = np.maximum.accumulate(np.append(self._latest, received))
        self._latest, received = arrivals[-1], np.where((received | start | end) > 0, received, arrivals[1:])
        time = set_times(values, start, np.where(end > 0, end, event), received, self._memory)
        is_used = has_counts(values) | is_event
        records = FlowRecords(values, source, target, exporter, time).only(is_used)
        return LogPart(records, +Counter({EMPTY: int((~is_used).sum())}))

    def _undo_scaling(self, values: Values, numbers: np.ndarray, is_sampled: np.ndarray) -> None:
        """Divide the counts by the rate that nfcapd has multiplied them by, and state that rate.

        A record does not say which of its exporter's rates that was, so it is the highest that divides its counts.
        nfdump drops the rates of a file of 1.6, and there it is the highest that divides those of all the records.
        """
        if not is_sampled.any():
            return
        rates, divisors = np.ones(len(values), np.int64), np.gcd(values[Role.PACKETS], values[Role.OCTETS])
        for number in np.unique(numbers[is_sampled]).tolist():
            is_own = is_sampled & (numbers == number)
            for rate in sorted(self._rates.get(number) or [max(np.gcd.reduce(divisors[is_own]), 1)]):
                rates[is_own & (divisors % rate == 0)] = rate
        for role in STORED:
            values[role] = np.where(values[role] % rates == 0, values[role] // rates, values[role])
        values[Role.RATE] = rates * is_sampled


def _addresses(ipv4: np.ndarray, high: np.ndarray, low: np.ndarray) -> Halves:
    """Return each record's IPv4 address or, if that is all zeros, its IPv6 address."""
    return np.where(ipv4 > 0, IPV4, high), np.where(ipv4 > 0, ipv4, low)


@parser
def _find_elements(
    data: np.ndarray,
    ends: np.ndarray,
    columns: np.ndarray,
    sizes: np.ndarray,
    offsets: np.ndarray,
    others: np.ndarray,
) -> tuple[int, int]:
    """Write where the fields of each flow record's elements begin, and where each other record begins.

    Return the numbers of both kinds of record. `ends` has the end of each block, which a wrong size ends early.
    """
    flows = other_count = at = as_int64(0)
    for end in ends:
        while at + TYPE_AND_SIZE_BYTES <= end and flows + other_count < len(others):
            kind, record_end = u16(data, at, False), at + u16(data, at + 2, False)
            header_end = at + (FLOW_HEADER_BYTES if kind == FLOW_RECORD else TYPE_AND_SIZE_BYTES)
            if not header_end <= record_end <= end:
                break
            if kind != FLOW_RECORD:
                others[other_count], other_count, at = at, other_count + 1, record_end
                continue
            offsets[columns[HEADER], flows], at = at + TYPE_AND_SIZE_BYTES, at + FLOW_HEADER_BYTES
            while at + TYPE_AND_SIZE_BYTES <= record_end:
                kind, size = u16(data, at, False), u16(data, at + 2, False) - TYPE_AND_SIZE_BYTES
                at += TYPE_AND_SIZE_BYTES
                if not 0 <= size <= record_end - at:
                    break
                if HEADER < kind < len(columns) and columns[kind] != ABSENT and size >= sizes[columns[kind]]:
                    offsets[columns[kind], flows] = at
                at += size
            flows, at = flows + 1, record_end
        at = end
    return flows, other_count
