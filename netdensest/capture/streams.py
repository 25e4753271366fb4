"""Decompresses a file or a pipe, if its first bytes show that it is compressed."""

import bz2
import gzip
import io
import lzma
import sys
import zlib
from collections.abc import Callable
from typing import Any

import lz4.frame

if sys.version_info >= (3, 14):
    from compression import zstd
else:
    from backports import zstd

DECOMPRESSORS: dict[bytes, Callable[[Any], Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zX": lzma.open,
    b"\x28\xb5\x2f\xfd": zstd.open,
    b"\x50\x2a\x4d\x18": zstd.open,  # the skippable frame with which pzstd begins
    b"\x04\x22\x4d\x18": lz4.frame.open,
}
READ_ERRORS = (OSError, zlib.error, lzma.LZMAError, zstd.ZstdError, RuntimeError)  # the last is lz4's


class _Rewound(io.RawIOBase):
    """A stream that cannot seek, with its first bytes put back."""

    def __init__(self, head: bytes, rest: io.RawIOBase) -> None:
        self._head, self._rest = head, rest

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int | None:
        if not self._head:
            return self._rest.readinto(buffer)
        size = min(len(buffer), len(self._head))
        buffer[:size], self._head = self._head[:size], self._head[size:]
        return size


def is_compressed(head: bytes) -> bool:
    return head.startswith(tuple(DECOMPRESSORS))


def decompressing_reader(raw: io.RawIOBase) -> Callable[[memoryview], int | None]:
    """Return a `readinto` function for the uncompressed bytes of `raw`.

    The function returns what is available without waiting for more, and raises EOFError if compressed data is
    truncated.
    """
    head = b""
    while len(head) < 4 and (more := raw.read(4 - len(head))):
        head += more
    stream = _Rewound(head, raw)
    for magic, decompressor in DECOMPRESSORS.items():
        if head.startswith(magic):
            return decompressor(stream).readinto1
    return stream.readinto
