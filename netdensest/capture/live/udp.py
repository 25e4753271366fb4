"""Receives sFlow, NetFlow and IPFIX datagrams over UDP."""

import contextlib
import math
import socket
import struct
import sys
import threading
import time
from collections import deque
from collections.abc import Sequence

from netdensest.capture.flows.decoder import FlowDecoder, warm_up_flows
from netdensest.capture.live.base import LiveInput, PollResult
from netdensest.capture.live.datagram_buffer import MAX_OVERRUN_BYTES, DatagramBuffer, warm_up_datagrams
from netdensest.errors import InputError
from netdensest.settings.addresses import Endpoint
from netdensest.settings.units import MILLISECOND, SECOND

MAX_READ_BYTES = 2 << 20  # in one read, divided equally among the sockets
MAX_DATAGRAMS = 4096  # from one socket in one read
ENOUGH_BYTES, ENOUGH_DATAGRAMS = 512 << 10, 4096  # once either is gathered, decoding waits for no more
SOCKET_BUFFER_BYTES = 32 << 20  # requested; net.core.rmem_max may limit it
# The sockets are read at intervals that let their buffers hold a burst of this size, within the next two limits.
BURST_BYTES_PER_SECOND = 125e6  # as the kernel counts them, which is up to twice the payload
MIN_READ_INTERVAL, MAX_READ_INTERVAL = 2 * MILLISECOND, 60 * MILLISECOND
MAX_POLL_TIME = 200 * MILLISECOND  # so that a stop or a reload is noticed soon
STANDBY_INTERVALS = 6  # a second thread reads sockets that have not been read for so many read intervals
MAX_FULL_BUFFERS = 16  # that it may fill
SO_MEMINFO, SK_MEMINFO_DROPS = 55, 8


class UdpInput(LiveInput):
    """The input that listens for flow exports on one or more UDP endpoints.

    Decoding has a high fixed cost, so datagrams are gathered until a window can close, and decoded together.
    Linux's default limit on a socket's buffer holds less than arrives while a large window closes. Under such a
    limit, a second thread reads the sockets between two polls.
    """

    def __init__(self, endpoints: Sequence[Endpoint], decoder: FlowDecoder, tick: int, grace: int) -> None:
        """A window can close `grace` nanoseconds after each multiple of `tick`."""
        self._endpoints, self._decoder = endpoints, decoder
        self._spare: list[DatagramBuffer] = []
        self._full: deque[DatagramBuffer] = deque()  # oldest first
        self._buffer = self._empty_buffer()  # that is being filled
        self._reading = threading.Lock()  # guards the sockets and the buffers
        self._tick, self._grace = tick, grace
        self._sockets: dict[socket.socket, int] = {}  # each with the kernel's last count of its drops
        self._read_at = time.monotonic_ns()
        self._read_time = 0  # the same by the system's clock
        # Whether the last read left enough to decode, so that more is probably waiting.
        self._is_behind = False
        self._bind()
        self.close()  # binding here only reports at once that a port is in use

    def open(self) -> None:
        warm_up_flows()
        warm_up_datagrams()
        self._bind()
        if self._read_interval < MAX_READ_INTERVAL:
            threading.Thread(target=self._stand_by, name="udp", daemon=True).start()

    def poll(self, timeout: float) -> PollResult:
        self.problem, began = None, time.monotonic_ns()
        due = began + min(self._tick - (time.time_ns() - self._grace) % self._tick, MAX_POLL_TIME)
        with self._reading:
            while not self._full:
                self._sleep_until_next_read(due)
                self._read()
                if self._read_at >= due:
                    break
            if self._full:
                buffer = self._full.popleft()
            else:
                buffer, self._buffer = self._buffer, self._empty_buffer()
            drained_at = None if self._full or self._buffer.count else self._read_time
        result = PollResult(drained_at=drained_at)
        if buffer.count:
            for sock in self._sockets:
                self._count_drops(sock)
            result = PollResult(self._decoder.decode(buffer.data, buffer.take()), drained_at=drained_at)
        self._spare.append(buffer)
        return result

    def _stand_by(self) -> None:
        """Read the sockets from a second thread whenever the polls leave them unread for too long."""
        interval = STANDBY_INTERVALS * self._read_interval
        while self._sockets:
            time.sleep(interval / SECOND)
            with self._reading:
                if time.monotonic_ns() - self._read_at >= interval / 2 and len(self._full) < MAX_FULL_BUFFERS:
                    self._read()

    def _empty_buffer(self) -> DatagramBuffer:
        if self._spare:
            return self._spare.pop()
        sockets = len(self._endpoints)
        return DatagramBuffer(
            ENOUGH_BYTES + MAX_READ_BYTES + MAX_OVERRUN_BYTES * sockets,
            ENOUGH_DATAGRAMS + MAX_DATAGRAMS * sockets,
        )

    def _sleep_until_next_read(self, due: int) -> None:
        """Space the reads evenly, so that the last is at the monotonic time `due`. Do not sleep if data is waiting."""
        if not self._is_behind and (remaining := due - self._read_at) > 0:
            next_read = self._read_at + remaining / math.ceil(remaining / self._read_interval)
            time.sleep(max(next_read - time.monotonic_ns(), 0) / SECOND)

    def _read(self) -> None:
        """Take what the sockets hold.

        The datagrams are spread over the time since the last read, but over no more than `MAX_READ_INTERVAL`.
        """
        before, self._read_at, now = self._read_at, time.monotonic_ns(), time.time_ns()
        since = now - min(self._read_at - before, MAX_READ_INTERVAL)
        for sock in self._sockets:
            self._buffer.receive(sock, since, now, MAX_READ_BYTES // len(self._sockets), MAX_DATAGRAMS)
        self._is_behind = self._buffer.filled >= ENOUGH_BYTES or self._buffer.count >= ENOUGH_DATAGRAMS
        self._read_time = now
        if self._is_behind:
            self._full.append(self._buffer)
            self._buffer = self._empty_buffer()

    def close(self) -> None:
        with self._reading:
            while self._sockets:
                self._sockets.popitem()[0].close()

    def _bind(self) -> None:
        self._sockets = dict.fromkeys(map(_bound_socket, self._endpoints), 0)
        held = min(sock.getsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF) for sock in self._sockets)
        interval = round(held / BURST_BYTES_PER_SECOND * SECOND)
        self._read_interval = min(max(interval, MIN_READ_INTERVAL), MAX_READ_INTERVAL)
        ports = (sock.getsockname()[1] for sock in self._sockets)
        self.name = "flows on " + " and ".join(map(Endpoint.with_port, self._endpoints, ports))

    def _count_drops(self, sock: socket.socket) -> None:
        """Count the datagrams that Linux has dropped from the socket's queue since the last call."""
        if sys.platform == "linux":
            meminfo = struct.unpack("9I", sock.getsockopt(socket.SOL_SOCKET, SO_MEMINFO, 36))
            dropped = meminfo[SK_MEMINFO_DROPS]
            self._decoder.problems["dropped_datagrams"] += (dropped - self._sockets[sock]) % 2**32
            self._sockets[sock] = dropped


def _bound_socket(endpoint: Endpoint) -> socket.socket:
    try:
        family, address = endpoint.resolve()
        sock = socket.socket(family, socket.SOCK_DGRAM)
        with contextlib.suppress(OSError):
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, SOCKET_BUFFER_BYTES)
        if family == socket.AF_INET6:
            sock.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_V6ONLY, False)
        sock.bind(address)
    except OSError as error:
        raise InputError(
            f"cannot take flows on {endpoint}: {error.strerror}; choose another --flows HOST:PORT"
        ) from None
    sock.setblocking(False)
    return sock
