"""Linux's TPACKET_V3 receive ring (linux/if_packet.h)."""

import mmap
import socket
import struct
import sys

import numpy as np

from netdensest.capture.batch import OUTGOING, VLAN_SHIFT, Frames
from netdensest.capture.labels import PACKET_OUTGOING, VLAN_ID_MASK
from netdensest.capture.layers.kinds import ETHERNET, LINK
from netdensest.capture.octets import u8, u16, u32
from netdensest.kernels.jit import parser
from netdensest.settings.units import SECOND

SOL_PACKET, PACKET_RX_RING, PACKET_STATISTICS, PACKET_VERSION, TPACKET_V3 = 263, 5, 6, 10, 2
BLOCK_BYTES = 256 << 10
NOMINAL_FRAME_BYTES = 2048  # the request must state a frame size, though version 3 packs frames of any size
MIN_FRAME_BYTES = 64  # with its header, no frame takes less of a block
MAX_BLOCKS_PER_TAKE = 16  # the arrays of frames have space for this many blocks of the smallest frames
RETIRE_AFTER_MS = 15  # the kernel hands over a block that is not full after this long
BIG_ENDIAN = sys.byteorder == "big"

STATUS, PACKETS, FIRST_PACKET = 2, 3, 4  # indices of 32-bit words in a block's header
KERNEL_OWNS, USER_OWNS = 0, 1
# Byte offsets in a packet's `tpacket3_hdr` and the `sockaddr_ll` that follows it.
NEXT_OFFSET, TP_SEC, TP_NSEC, TP_SNAPLEN, TP_LEN, TP_MAC, SLL_PROTOCOL = 0, 4, 8, 12, 16, 24, 50
TP_STATUS, TP_VLAN_TCI, SLL_IFINDEX, SLL_PKTTYPE = 20, 32, 52, 58
TP_STATUS_VLAN_VALID = 0x10


class Ring:
    """A ring of `size` bytes, shared with the kernel, which fills its blocks with packets.

    The reader calls `take`, decodes the frames in place, and calls `release`.
    """

    def __init__(self, sock: socket.socket, size: int, *, is_ethernet: bool) -> None:
        blocks = size // BLOCK_BYTES
        request = struct.pack(
            "7I",
            BLOCK_BYTES,
            blocks,
            NOMINAL_FRAME_BYTES,
            blocks * BLOCK_BYTES // NOMINAL_FRAME_BYTES,
            RETIRE_AFTER_MS,
            0,
            0,
        )
        sock.setsockopt(SOL_PACKET, PACKET_VERSION, TPACKET_V3)
        sock.setsockopt(SOL_PACKET, PACKET_RX_RING, request)
        self.data = np.frombuffer(mmap.mmap(sock.fileno(), blocks * BLOCK_BYTES), np.uint8)
        self._socket = sock
        self._headers = self.data.view(np.uint32).reshape(blocks, -1)
        self._frames = Frames.allocate(min(blocks, MAX_BLOCKS_PER_TAKE) * BLOCK_BYTES // MIN_FRAME_BYTES)
        self._is_ethernet = is_ethernet
        self._next = 0  # the oldest block that has not been released
        self._taken = 0  # the number of blocks taken from there on

    def has_block(self) -> bool:
        """Whether the kernel has handed over a block that has not been taken yet."""
        return bool(self._header(self._taken)[STATUS] & USER_OWNS)

    def take(self) -> Frames:
        """Return the frames of the blocks that are ready, as positions in `data`. They are valid until `release`."""
        count = 0
        while self.has_block() and count + BLOCK_BYTES // MIN_FRAME_BYTES <= len(self._frames.time):
            header, block = self._header(self._taken), (self._next + self._taken) % len(self._headers)
            count = walk(
                self.data,
                block * BLOCK_BYTES + int(header[FIRST_PACKET]),
                int(header[PACKETS]),
                self._is_ethernet,
                self._frames,
                count,
            )
            self._taken += 1
            if self._taken == len(self._headers):
                break
        frames = self._frames.first(count)
        # A batch keeps these.
        return frames._replace(time=frames.time.copy(), wire_length=frames.wire_length.copy())

    def release(self) -> None:
        """Hand the taken blocks back to the kernel."""
        for offset in range(self._taken):
            self._header(offset)[PACKETS] = 0
            self._header(offset)[STATUS] = KERNEL_OWNS
        self._next, self._taken = (self._next + self._taken) % len(self._headers), 0

    def drained_at(self, now: int) -> int:
        """Return `now` if the next block is empty, or 0 if packets still wait in it."""
        return 0 if self._header(0)[PACKETS] else now

    def dropped(self) -> int:
        """Return the packets dropped since the last call; reading the kernel's counters resets them."""
        return struct.unpack("3I", self._socket.getsockopt(SOL_PACKET, PACKET_STATISTICS, 12))[1]

    def _header(self, offset: int) -> np.ndarray:
        """Return the 32-bit words of the block that lies `offset` blocks after the oldest unreleased one."""
        return self._headers[(self._next + offset) % len(self._headers)]


@parser
def walk(data: np.ndarray, at: int, packets: int, is_ethernet: bool, frames: Frames, count: int) -> int:
    """Append a block's `packets`, the first at offset `at`, to the `count` frames so far. Returns the new count."""
    for i in range(count, count + packets):
        frames.time[i] = u32(data, at + TP_SEC, BIG_ENDIAN) * SECOND + u32(data, at + TP_NSEC, BIG_ENDIAN)
        frames.start[i] = at + u16(data, at + TP_MAC, BIG_ENDIAN)
        frames.length[i] = u32(data, at + TP_SNAPLEN, BIG_ENDIAN)
        frames.wire_length[i] = u32(data, at + TP_LEN, BIG_ENDIAN)
        is_tagged = u32(data, at + TP_STATUS, BIG_ENDIAN) & TP_STATUS_VLAN_VALID != 0
        frames.interface_info[i] = (
            u32(data, at + SLL_IFINDEX, BIG_ENDIAN)
            | OUTGOING * (u8(data, at + SLL_PKTTYPE) == PACKET_OUTGOING)
            | (u32(data, at + TP_VLAN_TCI, BIG_ENDIAN) & VLAN_ID_MASK) * is_tagged << VLAN_SHIFT
        )
        frames.link[i] = (ETHERNET if is_ethernet else u16(data, at + SLL_PROTOCOL)) - LINK
        at += u32(data, at + NEXT_OFFSET, BIG_ENDIAN)
    return count + packets
