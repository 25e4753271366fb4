"""The format of a block file, which holds the blocks of one tier:

    "netdensest blocks 3\\n"     the format's version
    then for each block:
      `SYNC_MARKER`, and as little-endian 32-bit integers a CRC-32 of the rest and the sizes of the three parts below
      its `BlockHead`
      its sources: their keys (32 bits), and then their counts (8 bits)
      its `Ipv6Name`s
      its conversations, as `history/archive/conversation_format.py` describes them; the size is in bytes

Each earlier format has a marker of its own. A block of format 2 has a head that ends with `bytes`, and in place of
conversations the top talkers that `query/earlier_blocks.py` describes. One of format 1 has neither those nor their
size, and a head that ends with `match_time`.
A reader that meets damage goes on at the next marker, so damage costs only the blocks that it touches.
"""

import re
import struct
import zlib
from typing import NamedTuple

import numpy as np

from netdensest.history.archive.summary import Ipv6Name
from netdensest.history.archive.tier import BlockHead, StoredBlock

VERSION = 3
FILE_HEADER = b"netdensest blocks %d\n" % VERSION
SYNC_MARKER, FORMAT_2_MARKER, FORMAT_1_MARKER = b"\xb1\x0c\x4b\xe8", b"\xb1\x0c\x4b\xe6", b"\xb1\x0c\x4b\xe5"
ANY_MARKER = re.compile(b"|".join(map(re.escape, (SYNC_MARKER, FORMAT_2_MARKER, FORMAT_1_MARKER))))
PREAMBLE, FORMAT_1_PREAMBLE = struct.Struct("<4sIIII"), struct.Struct("<4sIII")
FORMAT_1_HEAD_BYTES, FORMAT_2_HEAD_BYTES = 83, 115
CHECKSUMMED_FROM = 8  # the offset in a block at which the checksum's input begins
KEY_BYTES = 4


class _Layout(NamedTuple):
    """The offsets at which the parts of a block begin."""

    checksum: int
    head: int
    keys: int
    counts: int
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
    parts = block.head, block.keys.astype("<u4"), block.counts, block.names
    sizes = struct.pack("<III", len(block.keys), len(block.names), len(block.details))
    body = b"".join([sizes, *(part.tobytes() for part in parts), block.details])
    return SYNC_MARKER + struct.pack("<I", zlib.crc32(body)) + body


def decode_block(data: bytes, at: int = 0) -> StoredBlock:
    """Return the block at an offset that `scan` has found. Its keys and counts share the memory of `data`."""
    layout = _layout(data, at)
    sources = layout.names - layout.counts
    return StoredBlock(
        np.frombuffer(_head(data, layout), BlockHead).reshape(()),
        np.frombuffer(data, "<u4", sources, layout.keys),
        np.frombuffer(data, "u1", sources, layout.counts),
        np.frombuffer(data[layout.names : layout.details], Ipv6Name),
        data[layout.details : layout.end],
    )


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


def intact_block(data: bytes) -> StoredBlock | None:
    """Return the block that these bytes hold, or None if they are damaged."""
    is_intact = len(data) >= PREAMBLE.size and _is_intact(data, 0, _layout(data, 0))
    return decode_block(data) if is_intact else None


def _is_intact(data: bytes, at: int, layout: _Layout) -> bool:
    return (
        layout.end <= len(data)
        and bool(ANY_MARKER.match(data, at))
        and zlib.crc32(memoryview(data)[at + CHECKSUMMED_FROM : layout.end]) == layout.checksum
    )


def _layout(data: bytes, at: int) -> _Layout:
    if data.startswith(FORMAT_1_MARKER, at):
        _, checksum, sources, names = FORMAT_1_PREAMBLE.unpack_from(data, at)
        head, head_bytes, detail_bytes = at + FORMAT_1_PREAMBLE.size, FORMAT_1_HEAD_BYTES, 0
    else:
        _, checksum, sources, names, detail_bytes = PREAMBLE.unpack_from(data, at)
        head = at + PREAMBLE.size
        head_bytes = FORMAT_2_HEAD_BYTES if data.startswith(FORMAT_2_MARKER, at) else BlockHead.itemsize
    keys = head + head_bytes
    counts = keys + KEY_BYTES * sources
    details = counts + sources + names * Ipv6Name.itemsize
    return _Layout(checksum, head, keys, counts, counts + sources, details, details + detail_bytes)


def _head(data: bytes, layout: _Layout) -> bytes:
    return data[layout.head : layout.keys].ljust(BlockHead.itemsize, b"\0")
