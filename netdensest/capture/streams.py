"""Decompresses a file or a pipe, if its first bytes show that it is compressed, and looks ahead in it."""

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
READ_BYTES = 256 << 10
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


class ByteStream:
    """Uncompressed bytes that can be looked at before they are read: a `head`, and then what `readinto` gives.

    `readinto` returns None while a growing file or a pipe has nothing new.
    """

    def __init__(self, head: bytes, readinto: Callable[[memoryview], int | None]) -> None:
        self._head, self._readinto = head, readinto
        self.failure: Exception | None = None  # that ended it early
        self.has_ended = False  # nothing follows the bytes that have been looked at

    def peek(self, size: int) -> bytes:
        """Return the next bytes without consuming them. They are fewer than `size` only at a pause or at the end."""
        parts, lacking = [self._head], size - len(self._head)
        buffer = memoryview(bytearray(min(max(lacking, 0), READ_BYTES)))
        try:
            while (
                lacking > 0 and not self.has_ended and (count := self._readinto(buffer[:lacking])) is not None
            ):
                parts.append(buffer[:count].tobytes())
                lacking, self.has_ended = lacking - count, not count
        except (EOFError, *READ_ERRORS) as error:
            self.failure, self.has_ended = error, True
        self._head = b"".join(parts)
        return self._head[:size]

    def read(self, size: int = READ_BYTES) -> bytes:
        data = self.peek(size)
        self._head = self._head[len(data) :]
        return data
