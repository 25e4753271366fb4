"""IPFIX messages one after another in a file (RFC 5655). Each is a frame, timed by its export."""

import numpy as np

from netdensest.capture.batch import Frames
from netdensest.capture.container import Container, Damage
from netdensest.capture.layers.kinds import FLOW_MESSAGE, LINK
from netdensest.capture.octets import u16, u32
from netdensest.kernels.jit import parser
from netdensest.settings.units import SECOND

VERSION, HEADER = 10, 16


def is_ipfix_file(head: bytes) -> bool:
    return len(head) >= HEADER and int.from_bytes(head[:2]) == VERSION and int.from_bytes(head[2:4]) >= HEADER


class IpfixFile(Container):
    def parse(self, data: np.ndarray, frames: Frames) -> tuple[int, int]:
        count, used = _walk(data, frames)
        if not used and len(data) >= HEADER and not is_ipfix_file(data[:HEADER].tobytes()):
            raise Damage("a message is not of IPFIX")
        return count, used


@parser
def _walk(data: np.ndarray, frames: Frames) -> tuple[int, int]:
    count = at = 0
    while count < len(frames.time) and at + HEADER <= len(data):
        length = u16(data, at + 2)
        if u16(data, at) != VERSION or length < HEADER or at + length > len(data):
            break
        frames.time[count], frames.link[count] = u32(data, at + 4) * SECOND, FLOW_MESSAGE - LINK
        frames.start[count], frames.length[count], frames.wire[count] = at, length, length
        count, at = count + 1, at + length
    return count, at
