"""Captures from a Linux network interface, which may be down, absent or recreated at any time."""

import ctypes
import errno
import fcntl
import logging
import os
import re
import select
import socket
import struct
import time
from dataclasses import dataclass, replace

import numpy as np

from netdensest.capture.batch import Batch, Frames
from netdensest.capture.live import bpf
from netdensest.capture.live.base import LiveInput, PollResult
from netdensest.capture.live.ring import SOL_PACKET, Ring, walk
from netdensest.capture.reader import Decoder
from netdensest.errors import InputError
from netdensest.settings import Settings
from netdensest.settings.spelling import closest

log = logging.getLogger(__name__)

ANY = "any"
ETH_P_ALL, PACKET_ADD_MEMBERSHIP, PACKET_MR_PROMISC = 3, 1, 1
SIOCGIFFLAGS, SIOCGIFHWADDR, IFF_RUNNING = 0x8913, 0x8927, 0x40
ARPHRD_ETHER = 1
SNAPLEN = {"outer": 128, "inner": 320}  # bytes kept of each packet, by the setting `tunnels`
CHECK_EVERY_SECONDS = 0.25  # how often the interface's state is looked up
IFREQ_BYTES = 40  # the size of `struct ifreq`
IFREQ_VALUE_AT = 16  # after the interface's name


@dataclass(frozen=True)
class _Device:
    index: int
    is_ethernet: bool  # if not, the kernel strips the link header for us
    is_running: bool


class InterfaceInput(LiveInput):
    """The input that reads an interface through a packet socket and its memory-mapped ring."""

    def __init__(self, settings: Settings, decode: Decoder) -> None:
        self.name = f"interface {settings.interface}"
        if re.match(r"[\s(]*vlan\b", settings.filter) or " and vlan" in settings.filter:
            log.warning(
                "the kernel strips the outer VLAN tag before it filters, so `vlan` matches only a second one; "
                "leave it out of the filter, and choose by VLAN with a watch"
            )
        self._settings, self._decode = settings, decode
        self._control = _packet_socket(socket.SOCK_RAW)  # bound to no protocol, so it receives nothing
        self._socket: socket.socket | None = None
        self._ring: Ring | None = None
        self._index: int | None = None
        self._next_check = 0.0
        others = (name for _, name in socket.if_nameindex() if name != settings.interface)
        similar = None if self._device() else closest(settings.interface, others)
        self._absence = f"it does not exist (did you mean {similar}?)" if similar else "it does not exist"
        self._program(self._device() or _Device(0, True, False))  # a bad filter is refused now
        walk(np.empty(0, np.uint8), 0, 0, True, Frames.allocate(0), 0)  # compiled before packets queue up

    def poll(self, timeout: float) -> PollResult:
        if time.monotonic() >= self._next_check and (last := self._check()):
            return last
        if not self._socket or not self._ring:
            time.sleep(timeout)
            return PollResult(drained_at=time.time_ns())
        if not self._ring.has_block() and select.select([self._socket], [], [], timeout)[0]:
            # Reading the error clears it; "network down" would wake us for ever.
            self._socket.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR)
        return self._read(self._ring)

    def close(self) -> None:
        self._detach()
        self._control.close()

    def _read(self, ring: Ring) -> PollResult:
        now, frames, sample = time.time_ns(), ring.take(), self._settings.sample_rate
        batch = self._decode(ring.data, frames) if len(frames.time) else Batch.empty()
        ring.release()
        return PollResult(batch.scaled(sample), ring.dropped() * sample, ring.drained_at(now))

    def _check(self) -> PollResult | None:
        """Attach or detach as the interface comes and goes. If it has gone, return what its ring still holds."""
        device = self._device()
        if self._ring and (not device or device.index != self._index):
            last = self._read(self._ring)
            if not self._ring.has_block():
                self._detach()
            return replace(last, drained_at=None)
        self._next_check = time.monotonic() + CHECK_EVERY_SECONDS
        if device and not self._ring:
            self._attach(device)
        self.problem = self._absence if not device else None if device.is_running else "it is down"
        return None

    def _device(self) -> _Device | None:
        """Look up the interface's present state, or return None if it does not exist."""
        name = self._settings.interface
        if name == ANY:
            return _Device(0, is_ethernet=False, is_running=True)
        try:
            flags, hardware = self._query(SIOCGIFFLAGS), self._query(SIOCGIFHWADDR)
            index = socket.if_nametoindex(name)
        except OSError:
            return None
        return _Device(index, hardware in (ARPHRD_ETHER, bpf.ARPHRD_LOOPBACK), bool(flags & IFF_RUNNING))

    def _query(self, request: int) -> int:
        """Return the first 16 bits of an ioctl's answer about the interface."""
        ifreq = self._settings.interface.encode().ljust(IFREQ_BYTES, b"\0")
        return struct.unpack_from("H", fcntl.ioctl(self._control, request, ifreq), IFREQ_VALUE_AT)[0]

    def _program(self, device: _Device) -> list[bpf.Instruction]:
        settings = self._settings
        link = bpf.DLT_EN10MB if device.is_ethernet else bpf.DLT_RAW
        snaplen = SNAPLEN[settings.tunnels]
        return bpf.program(settings.filter, link, settings.direction, settings.sample_rate, snaplen)

    def _attach(self, device: _Device) -> None:
        """Open the socket and its ring. Binding comes last, so that no packet bypasses the filter or the ring."""
        settings = self._settings
        self._socket = sock = _packet_socket(socket.SOCK_RAW if device.is_ethernet else socket.SOCK_DGRAM)
        try:
            bpf.attach(sock, self._program(device))
            self._ring = Ring(sock, settings.ring_size, is_ethernet=device.is_ethernet)
            if settings.promiscuous and device.index:
                request = struct.pack("iHH8x", device.index, PACKET_MR_PROMISC, 0)
                sock.setsockopt(SOL_PACKET, PACKET_ADD_MEMBERSHIP, request)
            _bind(sock, device.index)
            self._index = device.index
        except OSError as error:
            self._detach()
            if error.errno != errno.ENODEV:  # which means that it vanished again
                raise InputError(
                    f"cannot capture on {settings.interface}: {error.strerror}; "
                    "try a smaller ring_size or a shorter filter"
                ) from None

    def _detach(self) -> None:
        if self._socket:
            self._socket.close()
        self._socket = self._ring = None


def _bind(sock: socket.socket, index: int) -> None:
    """Bind to an interface by its index. This calls libc, because Python's own bind cannot say "any interface"."""
    address = struct.pack("HHi12x", socket.AF_PACKET, socket.htons(ETH_P_ALL), index)
    if ctypes.CDLL(None, use_errno=True).bind(sock.fileno(), address, len(address)):
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))


def _packet_socket(kind: int) -> socket.socket:
    try:
        return socket.socket(socket.AF_PACKET, kind, 0)
    except PermissionError:
        raise InputError(
            "capturing needs the capability CAP_NET_RAW; use the systemd unit, which grants it, or sudo"
        ) from None
