"""Flow datagrams from a UDP socket."""

import contextlib
import select
import socket
import struct
import sys
import time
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
    def __init__(self, endpoint: Endpoint, decoder: FlowDecoder) -> None:
        self._endpoint, self._decoder = endpoint, decoder
        self._buffer, self._dropped = np.empty(BUFFER, np.uint8), 0
        self._socket = _bound(endpoint)
        self._socket.close()  # only to refuse a taken port at once
        self.name = f"flows on {endpoint}"

    def open(self) -> None:
        warm_up_flows()
        self._socket = _bound(self._endpoint)
        self.name = f"flows on {self._endpoint.with_port(self._socket.getsockname()[1])}"

    def poll(self, timeout: float) -> Arrival:
        self.problem = None
        if not select.select([self._socket], [], [], timeout)[0]:
            return Arrival(drained_at=time.time_ns())
        time.sleep(GATHER)
        view, at, now, senders = self._buffer.data, 0, time.time_ns(), []
        rows: list[tuple[int, int, int]] = []
        with contextlib.suppress(BlockingIOError):
            while at + LARGEST_DATAGRAM <= BUFFER and len(rows) < MOST_DATAGRAMS:
                length, sender = self._socket.recvfrom_into(view[at:])
                rows.append((now, at, length))
                senders.append(_halves(sender[0]))
                at += length
        self._count_drops()
        columns = (
            *np.array(rows, np.int64).reshape(-1, 3).T.copy(),
            *np.array(senders, np.uint64).reshape(-1, 2).T.copy(),
        )
        return Arrival(self._decoder.decode(self._buffer, Datagrams(*columns)), drained_at=now)

    def close(self) -> None:
        self._socket.close()

    def _count_drops(self) -> None:
        if sys.platform == "linux":
            dropped = struct.unpack("9I", self._socket.getsockopt(socket.SOL_SOCKET, SO_MEMINFO, 36))[
                SK_MEMINFO_DROPS
            ]
            self._decoder.problems["dropped_datagrams"] += (dropped - self._dropped) % 2**32
            self._dropped = dropped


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
