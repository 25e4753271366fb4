"""Finds UDP payloads in captured frames, and reassembles those that came in IP fragments."""

from typing import NamedTuple

import numpy as np

from netdensest.capture.batch import IPV4, Frames
from netdensest.capture.layers import ip
from netdensest.capture.layers.kinds import FLOW_MESSAGE, LINK, UDP
from netdensest.capture.layers.walk import select_ip_header
from netdensest.capture.octets import u16, u32
from netdensest.kernels.jit import as_int64, parser
from netdensest.settings.units import SECOND

MAX_INCOMPLETE_DATAGRAMS = 256  # datagrams whose fragments are awaited; beyond that, the oldest is dropped
MAX_DATAGRAM_BYTES = 1 << 16  # IP cannot carry more
REASSEMBLY_TIMEOUT = 30 * SECOND  # after this, a fragment with the same ID belongs to another datagram
UDP_HEADER_BYTES = 8
IDENTIFICATION, OFFSET, HAS_MORE = range(3)  # the columns of the array that describes IP fragments


class Datagrams(NamedTuple):
    """Where UDP payloads lie in a buffer, and who sent them. Each array has one entry per datagram."""

    time: np.ndarray  # of arrival, in nanoseconds since the epoch
    start: np.ndarray
    length: np.ndarray
    port: np.ndarray  # the source port
    to_port: np.ndarray
    high: np.ndarray  # with `low`, the two halves of the source address
    low: np.ndarray

    @classmethod
    def allocate(cls, size: int) -> "Datagrams":
        return cls(*np.zeros((5, size), np.int64), *np.empty((2, size), np.uint64))

    def take(self, which: slice | np.ndarray) -> "Datagrams":
        return Datagrams(*(column[which] for column in self))


class _Fragment(NamedTuple):
    payload: bytes
    has_more: bool
    time: int


class DatagramExtractor:
    """Extracts UDP datagrams from frames, and keeps IP fragments from call to call until they are complete."""

    def __init__(self, ports: np.ndarray) -> None:
        """`ports` are the UDP ports of the tunnels to open."""
        self._ports = ports
        # By source address and IP identification, and then by offset.
        self._incomplete: dict[tuple[int, ...], dict[int, _Fragment]] = {}

    def __call__(self, data: np.ndarray, frames: Frames) -> tuple[np.ndarray, Datagrams, int, int]:
        """Return a buffer, the datagrams in it, the number of frames without UDP, and the number of datagrams lost.

        The buffer is `data` with the reassembled datagrams appended. A datagram is lost if its fragments did not
        all come in time.
        """
        found, fragments = Datagrams.allocate(len(frames.time)), np.zeros((len(frames.time), 3), np.int64)
        count = _find_udp(data, frames, self._ports, found, fragments)
        found, extra, lost = found.take(slice(count)), bytearray(), 0
        for row in np.flatnonzero(fragments[:count, OFFSET] | fragments[:count, HAS_MORE]).tolist():
            time, start, length, _, _, high, low = (column[row].item() for column in found)
            identity, offset, has_more = fragments[row].tolist()
            parts = self._incomplete.setdefault((high, low, identity), {})
            if parts and (
                abs(time - next(iter(parts.values())).time) > REASSEMBLY_TIMEOUT
                or sum(len(part.payload) for part in parts.values()) > MAX_DATAGRAM_BYTES
            ):
                parts.clear()
                lost += 1
            parts[offset] = _Fragment(data[start : start + length].tobytes(), has_more, time)
            found.length[row] = -1  # the row is left out, unless this fragment completes its datagram
            if len(whole := _reassembled(parts)) >= UDP_HEADER_BYTES:
                del self._incomplete[high, low, identity]
                found.start[row] = len(data) + len(extra) + UDP_HEADER_BYTES
                found.length[row] = len(whole) - UDP_HEADER_BYTES
                found.port[row], found.to_port[row] = int.from_bytes(whole[:2]), int.from_bytes(whole[2:4])
                extra += whole
            elif len(self._incomplete) > MAX_INCOMPLETE_DATAGRAMS:
                del self._incomplete[next(iter(self._incomplete))]
                lost += 1
        data = np.append(data, np.frombuffer(extra, np.uint8)) if extra else data
        return data, found.take(found.length >= 0), len(frames.time) - count, lost

    @property
    def waiting(self) -> int:
        """The number of datagrams that still lack a fragment."""
        return len(self._incomplete)


def _reassembled(parts: dict[int, _Fragment]) -> bytes:
    """Join the fragments, which are keyed by offset. The result is empty while one is missing."""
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
def _find_udp(
    data: np.ndarray, frames: Frames, ports: np.ndarray, out: Datagrams, fragments: np.ndarray
) -> int:
    """Locate each frame's UDP payload in `out`, and return how many there are.

    For an IP fragment, `out` gets the whole IP payload, and the same row of `fragments` describes the fragment.
    """
    count = 0
    for i in range(len(frames.time)):
        frame = data[frames.start[i] : frames.start[i] + frames.length[i]]
        at, end, out.high[count], out.low[count] = 0, len(frame), IPV4, 0
        if LINK + frames.link[i] != FLOW_MESSAGE:
            kind, ip_at, _ = select_ip_header(frame, as_int64(frames.link[i]), ports)
            if kind < 0:
                continue
            kind, at, offset, has_more = ip.payload(frame, ip_at)
            if kind != UDP or at + (1 if offset else UDP_HEADER_BYTES) > len(frame):
                continue
            out.high[count], out.low[count] = ip.source(frame, ip_at)
            if offset or has_more:
                fragments[count, IDENTIFICATION] = (
                    u32(frame, at - 4) if ip.is_ipv6(frame, ip_at) else u16(frame, ip_at + 4)
                )
                fragments[count, OFFSET] = offset
                fragments[count, HAS_MORE] = has_more
                end = min(ip.end(frame, ip_at), end)
            else:
                out.port[count], out.to_port[count] = u16(frame, at), u16(frame, at + 2)
                at, end = at + UDP_HEADER_BYTES, min(at + u16(frame, at + 4), end)
        out.time[count] = frames.time[i]
        out.start[count] = frames.start[i] + at
        out.length[count] = max(end - at, 0)
        count += 1
    return count
