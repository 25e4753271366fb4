"""Capture through scapy, for systems without Linux's packet ring. It works one packet at a time."""

import sys
import time
from typing import Any

import numpy as np

from netdensest.capture.batch import Frames
from netdensest.capture.live.bpf import DLT_EN10MB
from netdensest.capture.live.ring import SOL_PACKET
from netdensest.capture.live.source import Arrival, Source
from netdensest.capture.reader import Decoder
from netdensest.errors import InputError
from netdensest.settings import Settings

SNAPLEN = 320
PACKET_IGNORE_OUTGOING = 23

Packet = tuple[int, int, int, bytes]  # its time, link type, length and first bytes


class SnifferSource(Source):
    def __init__(self, settings: Settings, decode: Decoder) -> None:
        import scapy.all  # noqa: F401  # chooses this system's kind of socket
        from scapy.config import conf

        self.name = f"interface {settings.interface}"
        self._settings, self._decode, self._scapy = settings, decode, conf
        self._socket: Any = None
        self._retry_at = 0.0

    def poll(self, timeout: float) -> Arrival:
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
            self.problem, self._retry_at, drained_at = "it is down or absent", time.monotonic() + 1, None
        if not packets:
            return Arrival(drained_at=drained_at)
        times, links, wires, frames = zip(*packets, strict=True)
        where, lengths = Frames.allocate(len(frames)), np.array(list(map(len, frames)))
        for column, values in zip(
            where, (times, lengths.cumsum() - lengths, lengths, links, wires), strict=False
        ):
            column[:] = values
        return Arrival(self._decode(np.frombuffer(bytearray().join(frames), np.uint8), where), 0, drained_at)

    def close(self) -> None:
        if self._socket:
            self._socket.close()
        self._socket = None

    def _open(self) -> None:
        s = self._settings
        self._scapy.ifaces.reload()
        self._socket = self._scapy.L2listen(iface=s.interface, filter=s.filter or None, promisc=s.promiscuous)
        # On Linux's loopback, each packet passes twice.
        if sys.platform == "linux" and s.interface == self._scapy.loopback_name:
            self._socket.ins.setsockopt(SOL_PACKET, PACKET_IGNORE_OUTGOING, 1)

    def _receive(self, packets: list[Packet], deadline: float) -> int | None:
        """Read until the deadline. Returns the time, if nothing is left to read."""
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
