"""UDP payloads in a buffer, and how they are found in captured frames."""

from typing import NamedTuple

import numpy as np

from netdensest.capture.batch import Frames
from netdensest.capture.layers import LINK, PROTOCOL, UDP, ip_step, protocol_step
from netdensest.capture.octets import u16
from netdensest.capture.walk import MOST_HEADERS, find_ip, source_at
from netdensest.kernels.jit import parser


class Datagrams(NamedTuple):
    time: np.ndarray  # of arrival
    start: np.ndarray
    length: np.ndarray
    high: np.ndarray  # the sender's address; its port is of no account
    low: np.ndarray

    @classmethod
    def allocate(cls, size: int) -> "Datagrams":
        return cls(*np.empty((3, size), np.int64), *np.empty((2, size), np.uint64))

    def take(self, which: slice | np.ndarray) -> "Datagrams":
        return Datagrams(*(column[which] for column in self))


def udp_payloads(data: np.ndarray, frames: Frames) -> Datagrams:
    found = Datagrams.allocate(len(frames.time))
    return found.take(slice(_find_udp(data, frames, found)))


@parser
def _find_udp(data: np.ndarray, frames: Frames, out: Datagrams) -> int:
    count = 0
    for i in range(len(frames.time)):
        frame = data[frames.start[i] : frames.start[i] + frames.length[i]]
        ip, ip_at = find_ip(frame, LINK + frames.link[i], 0)
        if ip < 0:
            continue
        kind, at = ip_step(frame, ip, ip_at)
        for _ in range(MOST_HEADERS):
            if kind >= PROTOCOL and kind != UDP:
                kind, at = protocol_step(frame, kind, at)
        if kind == UDP and at + 8 <= len(frame) and u16(frame, at + 4) >= 8:
            out.time[count], out.start[count] = frames.time[i], frames.start[i] + at + 8
            out.length[count] = min(u16(frame, at + 4), len(frame) - at) - 8
            out.high[count], out.low[count] = source_at(frame, ip, ip_at)
            count += 1
    return count
