"""The IPFIX file format (RFC 5655): a sequence of messages. Each becomes a frame, timed by its export."""

import numpy as np

from netdensest.capture.batch import Frames
from netdensest.capture.container import Container, CorruptRecord
from netdensest.capture.layers.kinds import FLOW_MESSAGE, LINK
from netdensest.capture.octets import u16, u32
from netdensest.kernels.jit import parser
from netdensest.settings.units import SECOND

VERSION = 10
HEADER = 16  # bytes
LENGTH_AT = 2
EXPORT_TIME_AT = 4


def is_ipfix_file(head: bytes) -> bool:
    return len(head) >= HEADER and int.from_bytes(head[:2]) == VERSION and int.from_bytes(head[2:4]) >= HEADER


class IpfixFile(Container):
    """The parser of IPFIX files."""

    def parse(self, data: np.ndarray, frames: Frames) -> tuple[int, int]:
        count, used = _walk(data, frames)
        if not used and len(data) >= HEADER and not is_ipfix_file(data[:HEADER].tobytes()):
            raise CorruptRecord("a message is not of IPFIX")
        return count, used


@parser
def _walk(data: np.ndarray, frames: Frames) -> tuple[int, int]:
    """Locate the leading whole messages. Returns their number and the bytes consumed."""
    count = at = 0
    while count < len(frames.time) and at + HEADER <= len(data):
        length = u16(data, at + LENGTH_AT)
        if u16(data, at) != VERSION or length < HEADER or at + length > len(data):
            break
        frames.time[count] = u32(data, at + EXPORT_TIME_AT) * SECOND
        frames.link[count] = FLOW_MESSAGE - LINK
        frames.start[count], frames.length[count], frames.wire_length[count] = at, length, length
        count, at = count + 1, at + length
    return count, at
