"""The pcap format (draft-ietf-opsawg-pcap): either byte order, micro- or nanoseconds, and "modified"."""

from typing import NamedTuple

import numpy as np

from netdensest.capture.batch import Frames
from netdensest.capture.container import MAX_RECORD_BYTES, Container, CorruptRecord, plausible_wire_length
from netdensest.capture.octets import u32
from netdensest.kernels.jit import as_int64, inline, parser
from netdensest.kernels.machine import is_among, prefetch
from netdensest.settings.units import SECOND

FILE_HEADER = 24  # bytes
# Offsets in a record's header, which begins with the seconds.
FRACTION_AT, STORED_LENGTH_AT, WIRE_LENGTH_AT = 4, 8, 12
PREFETCH_BYTES = 2048  # how far ahead of the current record the buffer is loaded into the cache
USUAL_SNAPLEN = 262_144  # records this long are always accepted, as some writers understate their snap length
VARIANTS = {  # magic number: nanoseconds per fraction, size of a record's header
    0xA1B2C3D4: (1000, 16),
    0xA1B23C4D: (1, 16),
    0xA1B2CD34: (1000, 24),
}


MAGIC_NUMBERS = (*VARIANTS, *(int.from_bytes(magic.to_bytes(4), "little") for magic in VARIANTS))
VERSIONS = 0x0002_0004, 0x0400_0200, 0x0004_0002, 0x0200_0400  # 2.4, written and read in either byte order


class Layout(NamedTuple):
    """What a file's header says about its records."""

    big_endian: bool
    fraction_ns: int  # nanoseconds per unit of a timestamp's fraction
    header: int  # bytes in each record's header
    max_length: int  # a record that stores more bytes is corrupt
    link: int


def is_pcap(head: bytes) -> bool:
    return any(int.from_bytes(magic) in VARIANTS for magic in (head[:4], head[:4][::-1]))


class Pcap(Container):
    """The parser of pcap files, including several that were concatenated."""

    def __init__(self) -> None:
        self._layout: Layout | None = None

    def parse(self, data: np.ndarray, frames: Frames) -> tuple[int, int]:
        if self._layout is None:
            if len(data) < FILE_HEADER:
                return 0, 0
            self._layout = _read_layout(data[:FILE_HEADER])
            return 0, FILE_HEADER
        count, used, claimed_length = _walk(data, self._layout, frames)
        if not used and is_pcap(data[:4].tobytes()):  # files joined by cat
            self._layout = None
            return self.parse(data, frames)
        if not used and claimed_length > self._layout.max_length:
            raise CorruptRecord(f"a record claims {claimed_length:,} bytes")
        return count, used


def _read_layout(header: np.ndarray) -> Layout:
    big_endian = bool(header[0] == 0xA1)
    magic, _, _, _, snaplen, link = header.view(">u4" if big_endian else "<u4").tolist()
    max_length = min(max(snaplen, USUAL_SNAPLEN), MAX_RECORD_BYTES)
    return Layout(big_endian, *VARIANTS[magic], max_length, link & 0xFFFF)


@parser
def _walk(data: np.ndarray, layout: Layout, frames: Frames) -> tuple[int, int, int]:
    """Locate the leading whole records. Returns their number, the bytes consumed and the last length read.

    Each byte order gets a compiled loop of its own, because each record must wait for the length of the one before.
    """
    return (
        _walk_records(data, layout, True, frames)
        if layout.big_endian
        else _walk_records(data, layout, False, frames)
    )


@inline
def _walk_records(data: np.ndarray, layout: Layout, big_endian: bool, frames: Frames) -> tuple[int, int, int]:
    """Do the work of `_walk` for one byte order. `u32` checks the bounds of `data`, and the loop those of `frames`."""
    count, at, length = np.uint64(0), as_int64(0), as_int64(0)
    while count < np.uint64(len(frames.time)) and at + layout.header <= len(data):
        prefetch(data, at + PREFETCH_BYTES)
        stated = u32(data, at + WIRE_LENGTH_AT, big_endian)
        length = u32(data, at + STORED_LENGTH_AT, big_endian)
        seconds, fraction = u32(data, at, big_endian), u32(data, at + FRACTION_AT, big_endian)
        is_file_header = is_among(fraction, VERSIONS) and is_among(seconds, MAGIC_NUMBERS)
        if is_file_header or length > layout.max_length or at + layout.header + length > len(data):
            break
        frames.time[count] = seconds * SECOND + fraction * layout.fraction_ns
        frames.start[count] = at + layout.header
        frames.length[count] = length
        frames.wire_length[count] = plausible_wire_length(stated, length)
        frames.link[count] = layout.link
        count += np.uint64(1)
        at += layout.header + length
    return as_int64(count), at, length
