"""A TPACKET_V3 ring: blocks of packets that the kernel fills and we hand back (linux/if_packet.h)."""

import mmap
import socket
import struct
import sys

import numpy as np

from netdensest.capture.batch import OUTGOING, VLAN_SHIFT, Frames
from netdensest.capture.layers.kinds import ETHERNET, LINK
from netdensest.capture.octets import u8, u16, u32
from netdensest.kernels.jit import parser
from netdensest.settings.units import SECOND

SOL_PACKET, PACKET_RX_RING, PACKET_STATISTICS, PACKET_VERSION, TPACKET_V3 = 263, 5, 6, 10, 2
BLOCK, NOMINAL_FRAME, SMALLEST_FRAME = 256 << 10, 2048, 64
RETIRE_AFTER_MS = 15  # the kernel hands over a block that is not full after this long
BIG_ENDIAN = sys.byteorder == "big"

STATUS, PACKETS, FIRST_PACKET = 2, 3, 4  # words of a block's header
KERNEL_OWNS, USER_OWNS = 0, 1
# Bytes of a packet's header.
NEXT_OFFSET, TP_SEC, TP_NSEC, TP_SNAPLEN, TP_LEN, TP_MAC, SLL_PROTOCOL = 0, 4, 8, 12, 16, 24, 50
TP_STATUS, TP_VLAN_TCI, SLL_IFINDEX, SLL_PKTTYPE = 20, 32, 52, 58
TP_STATUS_VLAN_VALID, PACKET_OUTGOING = 0x10, 4


class Ring:
    def __init__(self, sock: socket.socket, size: int, *, is_ethernet: bool) -> None:
        blocks = size // BLOCK
        request = struct.pack(
            "7I", BLOCK, blocks, NOMINAL_FRAME, blocks * BLOCK // NOMINAL_FRAME, RETIRE_AFTER_MS, 0, 0
        )
        sock.setsockopt(SOL_PACKET, PACKET_VERSION, TPACKET_V3)
        sock.setsockopt(SOL_PACKET, PACKET_RX_RING, request)
        self.data = np.frombuffer(mmap.mmap(sock.fileno(), blocks * BLOCK), np.uint8)
        self._socket = sock
        self._headers = self.data.view(np.uint32).reshape(blocks, -1)
        self._frames = Frames.allocate(min(blocks, 16) * BLOCK // SMALLEST_FRAME)
        self._is_ethernet = is_ethernet
        self._next = self._taken = 0

    def has_block(self) -> bool:
        return bool(self._header(self._taken)[STATUS] & USER_OWNS)

    def take(self) -> Frames:
        """The frames in `data` of the next full blocks. They are valid until `release`."""
        count = 0
        while self.has_block() and count + BLOCK // SMALLEST_FRAME <= len(self._frames.time):
            header, block = self._header(self._taken), (self._next + self._taken) % len(self._headers)
            count = walk(
                self.data,
                block * BLOCK + int(header[FIRST_PACKET]),
                int(header[PACKETS]),
                self._is_ethernet,
                self._frames,
                count,
            )
            self._taken += 1
            if self._taken == len(self._headers):
                break
        frames = self._frames.first(count)
        return frames._replace(time=frames.time.copy(), wire=frames.wire.copy())  # a batch keeps these

    def release(self) -> None:
        for offset in range(self._taken):
            self._header(offset)[PACKETS] = 0
            self._header(offset)[STATUS] = KERNEL_OWNS
        self._next, self._taken = (self._next + self._taken) % len(self._headers), 0

    def drained_at(self, now: int) -> int:
        """`now`, unless packets wait in a block that the kernel has not handed over."""
        return 0 if self._header(0)[PACKETS] else now

    def dropped(self) -> int:
        """Since the last call: reading the kernel's counters resets them."""
        return struct.unpack("3I", self._socket.getsockopt(SOL_PACKET, PACKET_STATISTICS, 12))[1]

    def _header(self, offset: int) -> np.ndarray:
        return self._headers[(self._next + offset) % len(self._headers)]


@parser
def walk(data: np.ndarray, at: int, packets: int, is_ethernet: bool, frames: Frames, count: int) -> int:
    for i in range(count, count + packets):
        frames.time[i] = u32(data, at + TP_SEC, BIG_ENDIAN) * SECOND + u32(data, at + TP_NSEC, BIG_ENDIAN)
        frames.start[i] = at + u16(data, at + TP_MAC, BIG_ENDIAN)
        frames.length[i] = u32(data, at + TP_SNAPLEN, BIG_ENDIAN)
        frames.wire[i] = u32(data, at + TP_LEN, BIG_ENDIAN)
        is_tagged = u32(data, at + TP_STATUS, BIG_ENDIAN) & TP_STATUS_VLAN_VALID != 0
        frames.port[i] = (
            u32(data, at + SLL_IFINDEX, BIG_ENDIAN)
            | OUTGOING * (u8(data, at + SLL_PKTTYPE) == PACKET_OUTGOING)
            | (u32(data, at + TP_VLAN_TCI, BIG_ENDIAN) & 0xFFF) * is_tagged << VLAN_SHIFT
        )
        frames.link[i] = (ETHERNET if is_ethernet else u16(data, at + SLL_PROTOCOL)) - LINK
        at += u32(data, at + NEXT_OFFSET, BIG_ENDIAN)
    return count + packets
