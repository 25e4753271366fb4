"""The format of a block file, which holds the blocks of one tier:

    "netdensest blocks 3\\n"     the format's version
    then for each block:
      `SYNC_MARKER`, and as little-endian 32-bit integers a CRC-32 of the rest and the sizes of the last three parts
      its `BlockHead`
      its sources, as `byte_planes.py` compresses them: the differences of their keys, and then their counts
      its `Ipv6Name`s; the size is their number, and that of the other two parts is in bytes
      its conversations, as `history/archive/conversation_format.py` describes them

Each earlier format has a marker of its own. Its sources are not compressed: their size is their number, and their
keys (32 bits) come before their counts (8 bits). A block of format 2 has a head that ends with `bytes`, and in place
of conversations the top talkers that `query/earlier_blocks.py` describes. One of format 1 has neither those nor
their size, and a head that ends with `match_time`.
A reader that meets damage goes on at the next marker, so damage costs only the blocks that it touches.
"""

import re
import struct
import zlib
from typing import NamedTuple

import numpy as np

from netdensest.capture.streams import zstd
from netdensest.history.archive.byte_planes import compress_planes
from netdensest.history.archive.summary import Ipv6Name
from netdensest.history.archive.tier import ENTRY_BYTES, BlockHead, StoredBlock
from netdensest.kernels.jit import kernel

VERSION = 3
FILE_HEADER = b"netdensest blocks %d\n" % VERSION
SYNC_MARKER, FORMAT_2_MARKER, FORMAT_1_MARKER = b"\xb1\x0c\x4b\xe8", b"\xb1\x0c\x4b\xe6", b"\xb1\x0c\x4b\xe5"
ANY_MARKER = re.compile(b"|".join(map(re.escape, (SYNC_MARKER, FORMAT_2_MARKER, FORMAT_1_MARKER))))
PREAMBLE, FORMAT_1_PREAMBLE = struct.Struct("<4sIIII"), struct.Struct("<4sIII")
FORMAT_1_HEAD_BYTES, FORMAT_2_HEAD_BYTES = 83, 115
CHECKSUMMED_FROM = 8  # the offset in a block at which the checksum's input begins
KEY_BYTES = 4


class _Layout(NamedTuple):
    """A block's stored checksum, and the offsets at which its parts begin."""

    checksum: int
    head: int
    sources: int
    names: int
    details: int
    end: int


class Contents(NamedTuple):
    """What a file holds."""

    version: int  # 0 if its header is damaged
    heads: np.ndarray  # of the intact blocks
    spans: list[tuple[int, int]]  # where each of those begins and ends
    damaged_places: int


def encode_block(block: StoredBlock) -> bytes:
    steps = block.keys.astype("<u4")
    steps[1:] -= block.keys[:-1]
    sources = compress_planes(steps, block.counts)
    sizes = struct.pack("<III", len(sources), len(block.names), len(block.details))
    body = b"".join([sizes, block.head.tobytes(), sources, block.names.tobytes(), block.details])
    return SYNC_MARKER + struct.pack("<I", zlib.crc32(body)) + body


def decode_block(data: bytes, at: int = 0) -> StoredBlock:
    """Return the block at an offset that `scan` has found."""
    layout = _layout(data, at)
    if data.startswith(SYNC_MARKER, at):
        lists = np.frombuffer(zstd.decompress(data[layout.sources : layout.names]), np.uint8)
        keys = np.empty(len(lists) // ENTRY_BYTES, np.uint32)
        _read_keys(lists, keys)
        counts = lists[KEY_BYTES * len(keys) :]
    else:
        keys = np.frombuffer(data, "<u4", (layout.names - layout.sources) // ENTRY_BYTES, layout.sources)
        counts = np.frombuffer(data, "u1", len(keys), layout.sources + keys.nbytes)
    head, names = np.frombuffer(_head(data, layout), BlockHead), data[layout.names : layout.details]
    return StoredBlock(head.reshape(()), keys, counts, np.frombuffer(names, Ipv6Name), details_of(data, at))


def details_of(data: bytes, at: int = 0) -> bytes:
    """Return only the block's conversations or talkers."""
    layout = _layout(data, at)
    return data[layout.details : layout.end]


def scan(data: bytes) -> Contents:
    """Find the intact blocks in a file's bytes."""
    header = re.match(rb"netdensest blocks (\d{1,9})\n", data)
    heads, spans, at, damaged = [], [], header.end() if header else 0, 0
    while at + PREAMBLE.size <= len(data):
        layout = _layout(data, at)
        is_whole = layout.end <= len(data)
        if _is_intact(data, at, layout):
            heads.append(_head(data, layout))
            spans.append((at, layout.end))
            at = layout.end
            continue
        following = ANY_MARKER.search(data, at + 1)
        damaged += bool(following or is_whole)  # a last block that is cut short may still be being written
        at = following.start() if following else len(data)
    return Contents(
        int(header[1]) if header else 0, np.frombuffer(b"".join(heads), BlockHead), spans, damaged
    )


def is_one_block(data: bytes) -> bool:
    """Whether these bytes are an intact block."""
    return len(data) >= PREAMBLE.size and _is_intact(data, 0, _layout(data, 0))


def _is_intact(data: bytes, at: int, layout: _Layout) -> bool:
    return (
        layout.end <= len(data)
        and bool(ANY_MARKER.match(data, at))
        and zlib.crc32(memoryview(data)[at + CHECKSUMMED_FROM : layout.end]) == layout.checksum
    )


def _layout(data: bytes, at: int) -> _Layout:
    if data.startswith(FORMAT_1_MARKER, at):
        _, checksum, sources, name_count = FORMAT_1_PREAMBLE.unpack_from(data, at)
        head, head_bytes, detail_bytes = at + FORMAT_1_PREAMBLE.size, FORMAT_1_HEAD_BYTES, 0
    else:
        _, checksum, sources, name_count, detail_bytes = PREAMBLE.unpack_from(data, at)
        head = at + PREAMBLE.size
        head_bytes = FORMAT_2_HEAD_BYTES if data.startswith(FORMAT_2_MARKER, at) else BlockHead.itemsize
    names = head + head_bytes + sources * (1 if data.startswith(SYNC_MARKER, at) else ENTRY_BYTES)
    details = names + name_count * Ipv6Name.itemsize
    return _Layout(checksum, head, head + head_bytes, names, details, details + detail_bytes)


def _head(data: bytes, layout: _Layout) -> bytes:
    return data[layout.head : layout.sources].ljust(BlockHead.itemsize, b"\0")


@kernel
def _read_keys(lists: np.ndarray, keys: np.ndarray) -> None:
    """Fill `keys` with the running sums of their differences, which `lists` holds one byte plane after another."""
    size, key = np.uint64(len(keys)), np.uint64(0)
    for i in range(size):
        for byte in range(np.uint64(KEY_BYTES)):
            key += np.uint64(lists[byte * size + i]) << np.uint64(8) * byte
        keys[i] = key
