"""The pcapng format (draft-ietf-opsawg-pcapng).

A kernel walks the blocks and stops at those that describe a section or an interface, which are rare
and are read in Python.
"""

import struct
from collections.abc import Iterator

import numpy as np

from netdensest.capture.batch import LATEST_TIME, Batch, Doubt, Frames
from netdensest.capture.container import LARGEST_RECORD, Container, Damage, on_the_wire
from netdensest.capture.octets import u16, u32
from netdensest.kernels.jit import inline, parser
from netdensest.settings.units import SECOND, spoken

MAGIC = b"\x0a\x0d\x0d\x0a"
SECTION, INTERFACE, OLD_PACKET, SIMPLE_PACKET, ENHANCED_PACKET = 0x0A0D0D0A, 1, 2, 3, 6
IF_TSRESOL, IF_TSOFFSET = 9, 14
BYTE_ORDERS = {b"\x1a\x2b\x3c\x4d": ">", b"\x4d\x3c\x2b\x1a": "<"}
SMALLEST_BLOCK = 12
MOST_INTERFACES = 4096
LONGEST_RUN = 2 * SECOND  # dumpcap writes up to a second of one interface, and then of the next
FEWEST_RETURNS = 8  # to a clock that is behind; one or two may be a step
LATEST_SECOND = LATEST_TIME // SECOND

Interface = np.dtype([("link", "i8"), ("snaplen", "i8"), ("per_second", "u8"), ("offset", "i8")])

Clocks = np.dtype(
    [("interface", "i8"), ("returns", "i8"), ("behind", "i8"), ("ahead", "i8"), ("offset", "i8")]
)
"""The last packet's interface; how often the time fell far back with a change of interface; and the latest such."""


class Pcapng(Container):
    def __init__(self) -> None:
        self._order = "<"
        self._interfaces = np.empty(0, Interface)
        self._last_time = 0  # what a simple packet block gets, having none of its own
        self._clocks = np.zeros(1, Clocks)
        self._shifted: Doubt | None = None

    def parse(self, data: np.ndarray, frames: Frames) -> tuple[int, int]:
        count, used = _walk(data, self._order == ">", self._interfaces, self._last_time, self._clocks, frames)
        if self._align_clocks():
            count, used = _walk(data, self._order == ">", self._interfaces, 0, self._clocks, frames)
        if count:
            self._last_time = int(frames.time[count - 1])
        return (count, used) if used else (0, self._read_block(data))

    def remark_on(self, batch: Batch) -> None:
        batch.disorder = LONGEST_RUN * (len(self._interfaces) > 1)
        if self._shifted:
            batch.doubts[self._shifted] += len(batch)

    def _align_clocks(self) -> bool:
        """Set back an interface that keeps being ahead of another. Returns whether there was one."""
        _, returns, behind, ahead, offset = self._clocks[0].item()
        if returns < FEWEST_RETURNS:
            return False
        self._clocks["returns"], seconds = 0, round(offset / SECOND)
        self._interfaces["offset"][ahead] = max(self._interfaces["offset"][ahead] - seconds, -LATEST_SECOND)
        self._shifted = self._shifted or Doubt(
            "two_clocks",
            f"interface {ahead}'s clock is {spoken(seconds)} ahead of interface {behind}'s, "
            "so its packets are taken as that much earlier; put both on one clock (PTP keeps TAI, not UTC)",
        )
        return True

    def _read_block(self, data: np.ndarray) -> int:
        """Read the block at which the kernel stopped, or find what is wrong with it."""
        head = data[:SMALLEST_BLOCK].tobytes()
        if len(head) < SMALLEST_BLOCK:
            return 0
        if head[:4] == MAGIC:
            if head[8:] not in BYTE_ORDERS:
                raise Damage("a section header has no byte-order mark")
            self._order = BYTE_ORDERS[head[8:]]
        kind, size = struct.unpack_from(self._order + "II", head)
        if size < SMALLEST_BLOCK or size > LARGEST_RECORD or size % 4:
            raise Damage(f"a block claims {size:,} bytes")
        if size > len(data):
            return 0
        if kind == SECTION:
            self._interfaces, self._clocks = np.empty(0, Interface), np.zeros(1, Clocks)
        elif kind == INTERFACE and size >= 20:
            if len(self._interfaces) == MOST_INTERFACES:
                raise Damage(f"a section describes more than {MOST_INTERFACES} interfaces")
            self._interfaces = np.append(self._interfaces, self._interface(data[8 : size - 4].tobytes()))
        else:
            raise Damage("a block has lengths that disagree, or names an interface that was never described")
        return size

    def _interface(self, body: bytes) -> np.ndarray:
        link, _, snaplen = struct.unpack_from(self._order + "HHI", body)
        per_second, offset = 10**6, 0
        for code, value in self._options(body[8:]):
            if code == IF_TSRESOL and value:
                per_second = (2 if value[0] & 0x80 else 10) ** (value[0] & 0x7F)
            elif code == IF_TSOFFSET and len(value) == 8:
                (offset,) = struct.unpack(self._order + "q", value)
        if per_second >= 2**64 or abs(offset) > LATEST_SECOND:
            raise Damage("an interface has an impossible time resolution or offset")
        return np.array([(link, snaplen or LARGEST_RECORD, per_second, offset)], Interface)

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
    data: np.ndarray, big: bool, interfaces: np.ndarray, time: int, clocks: np.ndarray, frames: Frames
) -> tuple[int, int]:
    count = at = 0
    clock = clocks[0]
    while count < len(frames.time) and at + SMALLEST_BLOCK <= len(data):
        kind, size = u32(data, at, big), u32(data, at + 4, big)
        if kind in (SECTION, INTERFACE) or size < SMALLEST_BLOCK or size % 4 or at + size > len(data):
            break
        if u32(data, at + size - 4, big) != size:
            break
        if kind in (ENHANCED_PACKET, OLD_PACKET):
            number = u32(data, at + 8, big) if kind == ENHANCED_PACKET else u16(data, at + 8, big)
            if size < 32 or number >= len(interfaces) or u32(data, at + 20, big) > size - 32:
                break
            stamp = np.uint64(u32(data, at + 12, big)) << np.uint64(32) | np.uint64(u32(data, at + 16, big))
            before = time
            time = _nanoseconds(stamp, interfaces[number]["per_second"], interfaces[number]["offset"])
            if number != clock["interface"] and time < before - LONGEST_RUN:
                clock["behind"], clock["ahead"], clock["offset"] = number, clock["interface"], before - time
                clock["returns"] += 1
            clock["interface"] = number
            start, length = at + 28, u32(data, at + 20, big)
        elif kind == SIMPLE_PACKET:
            if size < 16 or len(interfaces) == 0:
                break
            number, start = 0, at + 12
            length = min(u32(data, at + 8, big), interfaces[0]["snaplen"], size - 16)
        else:
            at += size
            continue
        frames.time[count] = time
        frames.start[count] = start
        frames.length[count] = length
        frames.wire[count] = on_the_wire(u32(data, start - 4, big), length)
        frames.port[count] = number
        frames.link[count] = interfaces[number]["link"]
        count += 1
        at += size
    return count, at


@inline
def _nanoseconds(stamp: np.uint64, per_second: np.uint64, offset: int) -> int:
    seconds = int(np.int64(min(stamp // per_second, np.uint64(2 * LATEST_SECOND)))) + offset
    fraction = stamp % per_second
    if per_second <= np.uint64(2**34):  # the product fits in 64 bits
        nanoseconds = np.int64(fraction * np.uint64(SECOND) // per_second)
    else:
        nanoseconds = np.int64(fraction / (per_second / SECOND))
    return min(max(seconds, 0), LATEST_SECOND - 1) * SECOND + int(nanoseconds)
