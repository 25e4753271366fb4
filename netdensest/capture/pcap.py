"""The pcap format (draft-ietf-opsawg-pcap): either byte order, micro- or nanoseconds, and "modified"."""

from typing import NamedTuple

import numpy as np

from netdensest.capture.batch import Frames
from netdensest.capture.container import LARGEST_RECORD, Container, Damage, on_the_wire
from netdensest.capture.octets import u32
from netdensest.kernels.jit import inline, parser, wide
from netdensest.kernels.machine import prefetch
from netdensest.settings.units import SECOND

FILE_HEADER, BYTES_AHEAD = 24, 2048
USUAL_SNAPLEN = 262_144  # some writers state less than they store, so a smaller one is not held against them
VARIANTS = {  # magic number: nanoseconds per fraction, size of a record's header
    0xA1B2C3D4: (1000, 16),
    0xA1B23C4D: (1, 16),
    0xA1B2CD34: (1000, 24),
}


MAGIC_NUMBERS = (*VARIANTS, *(int.from_bytes(magic.to_bytes(4), "little") for magic in VARIANTS))
VERSIONS = 0x0002_0004, 0x0400_0200, 0x0004_0002, 0x0200_0400  # 2.4, as either byte order reads either's


class Layout(NamedTuple):
    big_endian: bool
    resolution: int
    header: int
    largest: int
    link: int


def is_pcap(head: bytes) -> bool:
    return any(int.from_bytes(magic) in VARIANTS for magic in (head[:4], head[:4][::-1]))


class Pcap(Container):
    def __init__(self) -> None:
        self._layout: Layout | None = None

    def parse(self, data: np.ndarray, frames: Frames) -> tuple[int, int]:
        if self._layout is None:
            if len(data) < FILE_HEADER:
                return 0, 0
            self._layout = _read_layout(data[:FILE_HEADER])
            return 0, FILE_HEADER
        count, used, claim = _walk(data, self._layout, frames)
        if not used and is_pcap(data[:4].tobytes()):  # files joined by cat
            self._layout = None
            return self.parse(data, frames)
        if not used and claim > self._layout.largest:
            raise Damage(f"a record claims {claim:,} bytes")
        return count, used


def _read_layout(header: np.ndarray) -> Layout:
    big_endian = bool(header[0] == 0xA1)
    magic, _, _, _, snaplen, link = header.view(">u4" if big_endian else "<u4").tolist()
    largest = min(max(snaplen, USUAL_SNAPLEN), LARGEST_RECORD)
    return Layout(big_endian, *VARIANTS[magic], largest, link & 0xFFFF)


@parser
def _walk(data: np.ndarray, layout: Layout, frames: Frames) -> tuple[int, int, int]:
    """A loop for each byte order, since each record waits for the length of the one before."""
    return (
        _records(data, layout, True, frames) if layout.big_endian else _records(data, layout, False, frames)
    )


@inline
def _records(data: np.ndarray, layout: Layout, big_endian: bool, frames: Frames) -> tuple[int, int, int]:
    """`u32` checks its bounds, and the loop those of the frames."""
    count, at, length = np.uint64(0), wide(0), wide(0)
    while count < np.uint64(len(frames.time)) and at + layout.header <= len(data):
        prefetch(data, at + BYTES_AHEAD)
        stated, length = u32(data, at + 12, big_endian), u32(data, at + 8, big_endian)
        seconds, fraction = u32(data, at, big_endian), u32(data, at + 4, big_endian)
        is_file_header = fraction in VERSIONS and seconds in MAGIC_NUMBERS
        if is_file_header or length > layout.largest or at + layout.header + length > len(data):
            break
        frames.time[count] = seconds * SECOND + fraction * layout.resolution
        frames.start[count] = at + layout.header
        frames.length[count] = length
        frames.wire[count] = on_the_wire(stated, length)
        frames.link[count] = layout.link
        count += np.uint64(1)
        at += layout.header + length
    return wide(count), at, length
