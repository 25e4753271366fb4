"""The pcapng format (draft-ietf-opsawg-pcapng).

A kernel walks the blocks and stops at those that describe a section or an interface, which are rare
and are read in Python.
"""

import struct
from collections.abc import Iterator

import numpy as np

from netdensest.capture.batch import LATEST_TIME, Batch, Frames, InputWarning
from netdensest.capture.container import MAX_RECORD_BYTES, Container, CorruptRecord, plausible_wire_length
from netdensest.capture.octets import u16, u32
from netdensest.kernels.jit import inline, parser
from netdensest.settings.units import SECOND, format_duration

MAGIC = b"\x0a\x0d\x0d\x0a"
SECTION, INTERFACE, OLD_PACKET, SIMPLE_PACKET, ENHANCED_PACKET = 0x0A0D0D0A, 1, 2, 3, 6
IF_TSRESOL, IF_TSOFFSET = 9, 14
BYTE_ORDERS = {b"\x1a\x2b\x3c\x4d": ">", b"\x4d\x3c\x2b\x1a": "<"}
MIN_BLOCK_BYTES = 12
# Offsets in an enhanced or obsolete packet block. Every block ends with four bytes that repeat its size.
INTERFACE_AT, TIME_HIGH_AT, TIME_LOW_AT, STORED_LENGTH_AT, FRAME_AT = 8, 12, 16, 20, 28
PACKET_OVERHEAD = FRAME_AT + 4
SIMPLE_LENGTH_AT, SIMPLE_FRAME_AT = 8, 12  # in a simple packet block
SIMPLE_OVERHEAD = SIMPLE_FRAME_AT + 4
MIN_INTERFACE_BLOCK_BYTES = 20
MAX_INTERFACES = 4096  # in a section; this bounds the work that a corrupt file can cause
MAX_INTERFACE_RUN_NS = 2 * SECOND  # dumpcap writes up to a second of one interface, and then of the next
MIN_BACKWARD_JUMPS = 8  # before two clocks are taken to differ; one or two may be a step of a single clock
LATEST_SECOND = LATEST_TIME // SECOND

Interface = np.dtype([("link", "i8"), ("snaplen", "i8"), ("per_second", "u8"), ("offset", "i8")])
"""An interface's link type, snap length, timestamp units per second, and timestamp offset in seconds."""

Clocks = np.dtype(
    [
        ("interface", "i8"),  # of the last packet
        ("jumps", "i8"),  # how often the time jumped far back when the interface changed
        ("behind", "i8"),  # the interface after the latest such jump
        ("ahead", "i8"),  # the interface before it
        ("offset", "i8"),  # its size in nanoseconds
    ]
)
"""The evidence that two interfaces have different clocks."""


class Pcapng(Container):
    """The parser of pcapng files. It also corrects an interface whose clock is ahead of another's."""

    def __init__(self) -> None:
        self._order = "<"
        self._interfaces = np.empty(0, Interface)
        self._last_time = 0  # what a simple packet block gets, having none of its own
        self._clocks = np.zeros(1, Clocks)
        self._clock_warning: InputWarning | None = None

    def parse(self, data: np.ndarray, frames: Frames) -> tuple[int, int]:
        count, used = _walk(data, self._order == ">", self._interfaces, self._last_time, self._clocks, frames)
        if self._align_clocks():
            count, used = _walk(data, self._order == ">", self._interfaces, 0, self._clocks, frames)
        if count:
            self._last_time = int(frames.time[count - 1])
        return (count, used) if used else (0, self._read_block(data))

    def annotate(self, batch: Batch) -> None:
        batch.disorder = MAX_INTERFACE_RUN_NS if len(self._interfaces) > 1 else 0
        if self._clock_warning:
            batch.input_warnings[self._clock_warning] += len(batch)

    def _align_clocks(self) -> bool:
        """Set back the clock of an interface that is repeatedly ahead of another. Returns whether it did so."""
        _, jumps, behind, ahead, offset = self._clocks[0].item()
        if jumps < MIN_BACKWARD_JUMPS:
            return False
        self._clocks["jumps"] = 0
        seconds = round(offset / SECOND)
        self._interfaces["offset"][ahead] = max(self._interfaces["offset"][ahead] - seconds, -LATEST_SECOND)
        self._clock_warning = self._clock_warning or InputWarning(
            "two_clocks",
            f"interface {ahead}'s clock is {format_duration(seconds)} ahead of interface {behind}'s, "
            "so its packets are taken as that much earlier; put both on one clock (PTP keeps TAI, not UTC)",
        )
        return True

    def _read_block(self, data: np.ndarray) -> int:
        """Read the block at which the kernel stopped and return its size, or 0 if it is incomplete."""
        head = data[:MIN_BLOCK_BYTES].tobytes()
        if len(head) < MIN_BLOCK_BYTES:
            return 0
        if head[:4] == MAGIC:
            if head[8:] not in BYTE_ORDERS:
                raise CorruptRecord("a section header has no byte-order mark")
            self._order = BYTE_ORDERS[head[8:]]
        kind, size = struct.unpack_from(self._order + "II", head)
        if size < MIN_BLOCK_BYTES or size > MAX_RECORD_BYTES or size % 4:
            raise CorruptRecord(f"a block claims {size:,} bytes")
        if size > len(data):
            return 0
        if kind == SECTION:
            self._interfaces, self._clocks = np.empty(0, Interface), np.zeros(1, Clocks)
        elif kind == INTERFACE and size >= MIN_INTERFACE_BLOCK_BYTES:
            if len(self._interfaces) == MAX_INTERFACES:
                raise CorruptRecord(f"a section describes more than {MAX_INTERFACES} interfaces")
            self._interfaces = np.append(self._interfaces, self._interface(data[8 : size - 4].tobytes()))
        else:
            raise CorruptRecord(
                "a block has lengths that disagree, or names an interface that was never described"
            )
        return size

    def _interface(self, body: bytes) -> np.ndarray:
        """Parse the body of an interface description block into one `Interface` row."""
        link, _, snaplen = struct.unpack_from(self._order + "HHI", body)
        per_second, offset = 10**6, 0
        for code, value in self._options(body[8:]):
            if code == IF_TSRESOL and value:
                per_second = (2 if value[0] & 0x80 else 10) ** (value[0] & 0x7F)
            elif code == IF_TSOFFSET and len(value) == 8:
                (offset,) = struct.unpack(self._order + "q", value)
        if per_second >= 2**64 or abs(offset) > LATEST_SECOND:
            raise CorruptRecord("an interface has an impossible time resolution or offset")
        return np.array([(link, snaplen or MAX_RECORD_BYTES, per_second, offset)], Interface)

    def _options(self, data: bytes) -> Iterator[tuple[int, bytes]]:
        at = 0
        while at + 4 <= len(data):
            code, length = struct.unpack_from(self._order + "HH", data, at)
            if code == 0:
                return
            yield code, data[at + 4 : at + 4 + length]
            at += 4 + (length + 3) // 4 * 4


@parser
def _walk(
    data: np.ndarray, big_endian: bool, interfaces: np.ndarray, time: int, clocks: np.ndarray, frames: Frames
) -> tuple[int, int]:
    """Locate the packets up to the first block that needs Python. Returns their number and the bytes consumed.

    `time` is that of the previous packet, in nanoseconds.
    """
    count = at = 0
    clock = clocks[0]
    while count < len(frames.time) and at + MIN_BLOCK_BYTES <= len(data):
        kind, size = u32(data, at, big_endian), u32(data, at + 4, big_endian)
        if kind in (SECTION, INTERFACE) or size < MIN_BLOCK_BYTES or size % 4 or at + size > len(data):
            break
        if u32(data, at + size - 4, big_endian) != size:
            break
        if kind in (ENHANCED_PACKET, OLD_PACKET):
            if kind == ENHANCED_PACKET:
                number = u32(data, at + INTERFACE_AT, big_endian)
            else:
                number = u16(data, at + INTERFACE_AT, big_endian)
            if size < PACKET_OVERHEAD or number >= len(interfaces):
                break
            start, length = at + FRAME_AT, u32(data, at + STORED_LENGTH_AT, big_endian)
            if length > size - PACKET_OVERHEAD:
                break
            stamp = np.uint64(u32(data, at + TIME_HIGH_AT, big_endian)) << np.uint64(32)
            stamp |= np.uint64(u32(data, at + TIME_LOW_AT, big_endian))
            before = time
            time = _nanoseconds(stamp, interfaces[number]["per_second"], interfaces[number]["offset"])
            if number != clock["interface"] and time < before - MAX_INTERFACE_RUN_NS:
                clock["behind"], clock["ahead"], clock["offset"] = number, clock["interface"], before - time
                clock["jumps"] += 1
            clock["interface"] = number
        elif kind == SIMPLE_PACKET:
            if size < SIMPLE_OVERHEAD or len(interfaces) == 0:
                break
            number, start = 0, at + SIMPLE_FRAME_AT
            stated = u32(data, at + SIMPLE_LENGTH_AT, big_endian)
            length = min(stated, interfaces[0]["snaplen"], size - SIMPLE_OVERHEAD)
        else:
            at += size
            continue
        frames.time[count] = time
        frames.start[count] = start
        frames.length[count] = length
        frames.wire_length[count] = plausible_wire_length(u32(data, start - 4, big_endian), length)
        frames.interface_info[count] = number
        frames.link[count] = interfaces[number]["link"]
        count += 1
        at += size
    return count, at


@inline
def _nanoseconds(stamp: np.uint64, per_second: np.uint64, offset: int) -> int:
    """Convert a timestamp in an interface's units, plus `offset` seconds, to nanoseconds between 0 and LATEST_TIME."""
    seconds = int(np.int64(min(stamp // per_second, np.uint64(2 * LATEST_SECOND)))) + offset
    fraction = stamp % per_second
    if per_second <= np.uint64(2**34):  # the product fits in 64 bits
        nanoseconds = np.int64(fraction * np.uint64(SECOND) // per_second)
    else:
        nanoseconds = np.int64(fraction / (per_second / SECOND))
    return min(max(seconds, 0), LATEST_SECOND - 1) * SECOND + int(nanoseconds)
