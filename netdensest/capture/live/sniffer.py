"""Captures through scapy, one packet at a time, on systems without Linux's packet ring."""

import sys
import time
from typing import Any

import numpy as np

from netdensest.capture.batch import Frames
from netdensest.capture.live.base import LiveInput, PollResult
from netdensest.capture.live.bpf import DLT_EN10MB
from netdensest.capture.live.ring import SOL_PACKET
from netdensest.capture.reader import Decoder
from netdensest.errors import InputError
from netdensest.settings import Settings

SNAPLEN = 320  # bytes kept of each packet, which is enough to look inside tunnels
RETRY_AFTER_SECONDS = 1  # before the interface is opened again
PACKET_IGNORE_OUTGOING = 23

Packet = tuple[int, int, int, bytes]  # its time, link type, length and first bytes


class ScapyInput(LiveInput):
    """The input that reads an interface through scapy, and reopens it after an error."""

    def __init__(self, settings: Settings, decode: Decoder) -> None:
        import scapy.all  # noqa: F401  # chooses this system's kind of socket
        from scapy.config import conf

        self.name = f"interface {settings.interface}"
        self._settings, self._decode, self._scapy = settings, decode, conf
        self._socket: Any = None
        self._retry_at = 0.0

    def poll(self, timeout: float) -> PollResult:
        from scapy.error import Scapy_Exception

        packets: list[Packet] = []
        try:
            if not self._socket and time.monotonic() >= self._retry_at:
                self._open()
            drained_at = self._receive(packets, time.monotonic() + timeout)
        except PermissionError:
            raise InputError("capturing needs root, CAP_NET_RAW or access to /dev/bpf; try sudo") from None
        except (OSError, ValueError, Scapy_Exception):
            self.close()
            self.problem = "it is down or absent"
            self._retry_at = time.monotonic() + RETRY_AFTER_SECONDS
            drained_at = None
        if not packets:
            return PollResult(drained_at=drained_at)
        times, links, wires, frames = zip(*packets, strict=True)
        positions, lengths = Frames.allocate(len(frames)), np.array(list(map(len, frames)))
        positions.time[:] = times
        positions.start[:] = lengths.cumsum() - lengths
        positions.length[:] = lengths
        positions.link[:] = links
        positions.wire_length[:] = wires
        data = np.frombuffer(bytearray().join(frames), np.uint8)
        return PollResult(self._decode(data, positions), drained_at=drained_at)

    def close(self) -> None:
        if self._socket:
            self._socket.close()
        self._socket = None

    def _open(self) -> None:
        settings = self._settings
        self._scapy.ifaces.reload()
        self._socket = self._scapy.L2listen(
            iface=settings.interface, filter=settings.filter or None, promisc=settings.promiscuous
        )
        # On Linux's loopback, each packet passes twice.
        if sys.platform == "linux" and settings.interface == self._scapy.loopback_name:
            self._socket.ins.setsockopt(SOL_PACKET, PACKET_IGNORE_OUTGOING, 1)

    def _receive(self, packets: list[Packet], deadline: float) -> int | None:
        """Append to `packets` until the monotonic `deadline`. Returns `drained_at`, or None if more may be waiting."""
        while (remaining := deadline - time.monotonic()) > 0:
            now = time.time_ns()
            if not self._socket:
                time.sleep(remaining)
                return now
            if not self._socket.select([self._socket], remaining):
                self.problem = None
                return now
            layer, frame, seconds = self._socket.recv_raw()
            self.problem = None
            if frame:
                link = self._scapy.l2types.layer2num.get(layer, DLT_EN10MB)
                packets.append((int(seconds * 1e9) if seconds else now, link, len(frame), frame[:SNAPLEN]))
        return None
