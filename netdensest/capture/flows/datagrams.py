"""UDP payloads in a buffer, and how they are found in captured frames."""

from typing import NamedTuple

import numpy as np

from netdensest.capture.batch import IPV4, Frames
from netdensest.capture.layers import ip
from netdensest.capture.layers.kinds import FLOW_MESSAGE, LINK, UDP
from netdensest.capture.layers.walk import chosen_ip
from netdensest.capture.octets import u16, u32
from netdensest.kernels.jit import parser, wide

MOST_UNFINISHED = 256  # datagrams whose fragments are awaited
LARGEST = 1 << 16
LONGEST_WAIT = 30 * 10**9


class Datagrams(NamedTuple):
    time: np.ndarray  # of arrival
    start: np.ndarray
    length: np.ndarray
    port: np.ndarray  # the sender's, as is the address
    to_port: np.ndarray
    high: np.ndarray
    low: np.ndarray

    @classmethod
    def allocate(cls, size: int) -> "Datagrams":
        return cls(*np.zeros((5, size), np.int64), *np.empty((2, size), np.uint64))

    def take(self, which: slice | np.ndarray) -> "Datagrams":
        return Datagrams(*(column[which] for column in self))


class Unpacker:
    def __init__(self, ports: np.ndarray) -> None:
        """`ports` are those of tunnels."""
        self._ports = ports
        self._unfinished: dict[tuple[int, ...], dict[int, tuple[bytes, bool, int]]] = {}

    def __call__(self, data: np.ndarray, frames: Frames) -> tuple[np.ndarray, Datagrams, int, int]:
        """A buffer and the datagrams in it; how many frames held none; and how many datagrams stayed in pieces."""
        found, pieces = Datagrams.allocate(len(frames.time)), np.zeros((len(frames.time), 3), np.int64)
        count = _find_udp(data, frames, self._ports, found, pieces)
        found, extra, given_up = found.take(slice(count)), bytearray(), 0
        for row in np.flatnonzero(pieces[:count, 1] | pieces[:count, 2]).tolist():
            time, start, length, _, _, high, low = (column[row].item() for column in found)
            identity, offset, has_more = pieces[row].tolist()
            parts = self._unfinished.setdefault((high, low, identity), {})
            if parts and (
                abs(time - next(iter(parts.values()))[2]) > LONGEST_WAIT
                or sum(len(p[0]) for p in parts.values()) > LARGEST
            ):
                parts.clear()
                given_up += 1
            parts[offset], found.length[row] = (data[start : start + length].tobytes(), has_more, time), -1
            if len(whole := _reassembled(parts)) >= 8:
                del self._unfinished[high, low, identity]
                found.start[row], found.length[row] = len(data) + len(extra) + 8, len(whole) - 8
                found.port[row], found.to_port[row] = int.from_bytes(whole[:2]), int.from_bytes(whole[2:4])
                extra += whole
            elif len(self._unfinished) > MOST_UNFINISHED:
                del self._unfinished[next(iter(self._unfinished))]
                given_up += 1
        data = np.append(data, np.frombuffer(extra, np.uint8)) if extra else data
        return data, found.take(found.length >= 0), len(frames.time) - count, given_up

    @property
    def waiting(self) -> int:
        return len(self._unfinished)


def _reassembled(parts: dict[int, tuple[bytes, bool, int]]) -> bytes:
    """Nothing, while a piece is missing."""
    whole = b""
    while len(whole) in parts:
        piece, has_more, _ = parts[len(whole)]
        if not has_more:
            return whole + piece
        if not piece:
            break
        whole += piece
    return b""


@parser
def _find_udp(data: np.ndarray, frames: Frames, ports: np.ndarray, out: Datagrams, pieces: np.ndarray) -> int:
    """Of a fragment, all that IP carries is taken, and `pieces` gets its identity, its offset and if more follow."""
    count = 0
    for i in range(len(frames.time)):
        frame = data[frames.start[i] : frames.start[i] + frames.length[i]]
        at, end, out.high[count], out.low[count] = 0, len(frame), IPV4, 0
        if LINK + frames.link[i] != FLOW_MESSAGE:
            kind, ip_at, _ = chosen_ip(frame, wide(frames.link[i]), ports)
            if kind < 0:
                continue
            kind, at, offset, has_more = ip.payload(frame, ip_at)
            if kind != UDP or at + (1 if offset else 8) > len(frame):
                continue
            out.high[count], out.low[count] = ip.source(frame, ip_at)
            if offset or has_more:
                pieces[count, 0] = u32(frame, at - 4) if ip.is_ipv6(frame, ip_at) else u16(frame, ip_at + 4)
                pieces[count, 1], pieces[count, 2], end = offset, has_more, min(ip.end(frame, ip_at), end)
            else:
                out.port[count], out.to_port[count] = u16(frame, at), u16(frame, at + 2)
                at, end = at + 8, min(at + u16(frame, at + 4), end)
        out.time[count] = frames.time[i]
        out.start[count] = frames.start[i] + at
        out.length[count] = max(end - at, 0)
        count += 1
    return count
