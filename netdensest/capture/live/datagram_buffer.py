"""Gathers the datagrams of UDP sockets in one buffer.

On Linux, recvmmsg(2) takes many in one call. It needs a slot of the largest size for each, so they are then moved
end to end. Elsewhere they are received one by one.
"""

import ctypes
import errno
import os
import socket
import sys
from functools import lru_cache
from ipaddress import ip_address

import numpy as np

from netdensest.capture.batch import IPV4
from netdensest.capture.flows.datagrams import MAX_DATAGRAM_BYTES, Datagrams
from netdensest.capture.octets import u16, u32, u64
from netdensest.kernels.jit import parser
from netdensest.kernels.machine import shift_elements
from netdensest.kernels.pages import reserve

SLOTS = 64  # datagrams in one call
MAX_OVERRUN_BYTES = SLOTS * MAX_DATAGRAM_BYTES  # by which one call can exceed a limit on bytes

# The structures of <sys/socket.h> and <netinet/in.h>.
ADDRESS_BYTES = 28  # of a sockaddr_in6, which is longer than a sockaddr_in
PORT_AT, IPV4_AT, IPV6_AT = 2, 4, 8  # offsets in those
IPV4_MAPPED = 0xFFFF  # the upper 96 bits of an IPv4 sender's address on an IPv6 socket
_Iovec = np.dtype([("base", "P"), ("length", "P")])
_Msghdr = np.dtype(
    [
        ("name", "P"),
        ("name_length", "u4"),
        ("iov", "P"),
        ("iov_length", "P"),
        ("control", "P"),
        ("control_length", "P"),
        ("flags", "i4"),
    ],
    align=True,
)
_Mmsghdr = np.dtype([("header", _Msghdr), ("length", "u4")], align=True)

_recvmmsg = ctypes.CDLL(None, use_errno=True).recvmmsg if sys.platform == "linux" else None


class DatagramBuffer:
    """Holds `count` datagrams in the first `filled` bytes of `data`."""

    def __init__(self, capacity_bytes: int, capacity: int) -> None:
        """Make room for so many bytes and datagrams. Memory is taken only as it is used."""
        self.data = reserve(capacity_bytes + SLOTS * MAX_DATAGRAM_BYTES, np.uint8)  # the slots come last
        self.count = self.filled = 0
        self._datagrams, self._slots_at = Datagrams.allocate(capacity), capacity_bytes
        self._addresses, self._iovecs = np.zeros((SLOTS, ADDRESS_BYTES), np.uint8), np.zeros(SLOTS, _Iovec)
        self._iovecs["base"] = _pointers_to(self.data[capacity_bytes:].reshape(SLOTS, MAX_DATAGRAM_BYTES))
        self._iovecs["length"] = MAX_DATAGRAM_BYTES
        self._messages = np.zeros(SLOTS, _Mmsghdr)
        headers = self._messages["header"]
        headers["name"], headers["iov"] = _pointers_to(self._addresses), _pointers_to(self._iovecs)
        headers["iov_length"] = 1
        self._name_lengths, self._lengths = headers["name_length"], self._messages["length"]
        self._pointer = ctypes.c_void_p(self._messages.ctypes.data)

    def receive(self, sock: socket.socket, since: int, until: int, max_bytes: int, max_count: int) -> None:
        """Add what a non-blocking socket holds, until it has given so many bytes or datagrams.

        The datagrams get times that are evenly spread between `since` and `until`. The buffer must have room for
        `max_count` more, and for `max_bytes` plus `MAX_OVERRUN_BYTES`.
        """
        first, end_byte, end_row = self.count, self.filled + max_bytes, self.count + max_count
        assert end_byte + MAX_OVERRUN_BYTES <= self._slots_at
        may_have_more = True
        while may_have_more and self.filled < end_byte and self.count < end_row:
            may_have_more = (
                self._receive_many(sock, end_row - self.count) if _recvmmsg else self._receive_one(sock)
            )
        if count := self.count - first:
            step = (until - since) // count
            self._datagrams.time[first : self.count] = np.arange(count) * step + (since + step // 2)

    def take(self) -> Datagrams:
        """Return the datagrams and empty the buffer. They and `data` are valid until the next `receive`."""
        datagrams, self.count, self.filled = self._datagrams.take(slice(self.count)), 0, 0
        return datagrams

    def _receive_many(self, sock: socket.socket, most: int) -> bool:
        """Receive up to `most` datagrams in one system call, and return whether the socket may hold more."""
        assert _recvmmsg
        self._name_lengths.fill(ADDRESS_BYTES)
        count = _recvmmsg(sock.fileno(), self._pointer, min(most, SLOTS), 0, None)
        if count < 0:
            if (number := ctypes.get_errno()) in (errno.EAGAIN, errno.EINTR):
                return False
            raise OSError(number, os.strerror(number))
        lengths, is_ipv6 = self._lengths[:count].astype(np.int64), sock.family == socket.AF_INET6
        self.filled = _append(
            self.data,
            self._slots_at,
            lengths,
            self._addresses,
            is_ipv6,
            self._datagrams,
            self.count,
            self.filled,
        )
        self.count += count
        return bool(count == SLOTS)

    def _receive_one(self, sock: socket.socket) -> bool:
        try:
            length, (host, port, *_rest) = sock.recvfrom_into(
                self.data[self.filled :].data, MAX_DATAGRAM_BYTES
            )
        except BlockingIOError:
            return False
        for column, value in zip(
            self._datagrams, (0, self.filled, length, port, 0, *_halves(host)), strict=True
        ):
            column[self.count] = value
        self.count, self.filled = self.count + 1, self.filled + length
        return True


def _pointers_to(rows: np.ndarray) -> np.ndarray:
    """Return the address in memory of each row."""
    return rows.ctypes.data + rows.strides[0] * np.arange(len(rows), dtype=np.uintp)


@parser
def _append(
    data: np.ndarray,
    slots_at: int,
    lengths: np.ndarray,
    addresses: np.ndarray,
    is_ipv6: bool,
    out: Datagrams,
    first: int,
    filled: int,
) -> int:
    """Move the datagrams from their slots to `filled`, and describe them from the row `first` on. Return their end."""
    for i in range(len(lengths)):
        row, slot, address = first + i, slots_at + i * MAX_DATAGRAM_BYTES, addresses[i]
        shift_elements(data, slot, slot + lengths[i], filled - slot)
        out.start[row], out.length[row] = filled, lengths[i]
        out.port[row], filled = u16(address, PORT_AT), filled + lengths[i]
        if not is_ipv6:
            out.high[row], out.low[row] = IPV4, u32(address, IPV4_AT)
        elif u64(address, IPV6_AT) == 0 and u32(address, IPV6_AT + 8) == IPV4_MAPPED:
            out.high[row], out.low[row] = IPV4, u32(address, IPV6_AT + 12)
        else:
            out.high[row], out.low[row] = u64(address, IPV6_AT), u64(address, IPV6_AT + 8)
    return filled


@lru_cache(4096)
def _halves(host: str) -> tuple[int, int]:
    """Convert a sender's address to the two halves that a batch uses. An IPv4-mapped address counts as IPv4."""
    address = ip_address(host)
    address = getattr(address, "ipv4_mapped", None) or address
    return (int(IPV4), int(address)) if address.version == 4 else divmod(int(address), 2**64)


def warm_up_datagrams() -> None:
    """Compile or load the kernel now, rather than while datagrams wait."""
    nothing = np.empty(0, np.uint8)
    _append(nothing, 0, np.empty(0, np.int64), nothing.reshape(0, 0), False, Datagrams.allocate(0), 0, 0)
