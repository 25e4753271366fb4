"""Flow datagrams from a UDP socket."""

import contextlib
import select
import socket
import struct
import sys
import time
from collections.abc import Sequence
from functools import lru_cache
from ipaddress import ip_address

import numpy as np

from netdensest.capture.batch import IPV4
from netdensest.capture.flows.datagrams import Datagrams
from netdensest.capture.flows.decoder import FlowDecoder, warm_up_flows
from netdensest.capture.live.source import Arrival, Source
from netdensest.errors import InputError
from netdensest.settings.addresses import Endpoint

BUFFER, LARGEST_DATAGRAM, MOST_DATAGRAMS = 2 << 20, 65_536, 4096
SOCKET_BUFFER = 32 << 20  # asked for; net.core.rmem_max decides
GATHER = 0.002  # seconds; decoding has a fixed cost, which a few datagrams should share
SO_MEMINFO, SK_MEMINFO_DROPS = 55, 8


class UdpSource(Source):
    def __init__(self, endpoints: Sequence[Endpoint], decoder: FlowDecoder) -> None:
        self._endpoints, self._decoder, self._buffer = endpoints, decoder, np.empty(BUFFER, np.uint8)
        self._sockets: dict[socket.socket, int] = {}  # with what each has dropped
        self._bind()
        self.close()  # that was only to refuse a taken port at once

    def open(self) -> None:
        warm_up_flows()
        self._bind()

    def poll(self, timeout: float) -> Arrival:
        self.problem = None
        if not select.select(self._sockets, [], [], timeout)[0]:
            return Arrival(drained_at=time.time_ns())
        time.sleep(GATHER)
        view, now, senders, share = self._buffer.data, time.time_ns(), [], BUFFER // len(self._sockets)
        rows: list[tuple[int, ...]] = []
        for number, sock in enumerate(self._sockets):
            at, most = number * share, len(rows) + MOST_DATAGRAMS
            with contextlib.suppress(BlockingIOError):
                while at + LARGEST_DATAGRAM <= (number + 1) * share and len(rows) < most:
                    length, sender = sock.recvfrom_into(view[at:])
                    rows.append((now, at, length, sender[1], 0))
                    senders.append(_halves(sender[0]))
                    at += length
            self._count_drops(sock)
        columns = (
            *np.array(rows, np.int64).reshape(-1, 5).T.copy(),
            *np.array(senders, np.uint64).reshape(-1, 2).T.copy(),
        )
        return Arrival(self._decoder.decode(self._buffer, Datagrams(*columns)), drained_at=now)

    def close(self) -> None:
        while self._sockets:
            self._sockets.popitem()[0].close()

    def _bind(self) -> None:
        self._sockets = dict.fromkeys(map(_bound, self._endpoints), 0)
        ports = (sock.getsockname()[1] for sock in self._sockets)
        self.name = "flows on " + " and ".join(map(Endpoint.with_port, self._endpoints, ports))

    def _count_drops(self, sock: socket.socket) -> None:
        if sys.platform == "linux":
            dropped = struct.unpack("9I", sock.getsockopt(socket.SOL_SOCKET, SO_MEMINFO, 36))[
                SK_MEMINFO_DROPS
            ]
            self._decoder.problems["dropped_datagrams"] += (dropped - self._sockets[sock]) % 2**32
            self._sockets[sock] = dropped


def _bound(endpoint: Endpoint) -> socket.socket:
    try:
        family, address = endpoint.resolve()
        sock = socket.socket(family, socket.SOCK_DGRAM)
        with contextlib.suppress(OSError):
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, SOCKET_BUFFER)
        if family == socket.AF_INET6:
            sock.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_V6ONLY, False)
        sock.bind(address)
    except OSError as error:
        raise InputError(
            f"cannot take flows on {endpoint}: {error.strerror}; choose another --flows HOST:PORT"
        ) from None
    sock.setblocking(False)
    return sock


@lru_cache(4096)
def _halves(host: str) -> tuple[int, int]:
    address = ip_address(host)
    address = getattr(address, "ipv4_mapped", None) or address
    return (int(IPV4), int(address)) if address.version == 4 else divmod(int(address), 2**64)
