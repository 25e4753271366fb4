"""Reads and writes the file format of a checkpoint: nested dictionaries and lists that may hold numpy arrays.

    "netdensest state 7\\n"    the format's version
    a zstd frame              8 bytes of length (little-endian), the structure as MessagePack, the arrays' bytes
    32 bytes                  SHA-256 of all the above

In the structure, an array is a MessagePack extension holding its .npy type and shape.
"""

import hashlib
import math
import os
import re
from typing import Any, BinaryIO

import numpy as np
from msgspec import msgpack
from numpy.lib.format import dtype_to_descr

from netdensest.capture.mapped_arrays import empty_records, slices_of
from netdensest.capture.streams import zstd

VERSION = 7
DIGEST_BYTES = 32  # of SHA-256
CHUNK_BYTES = 1 << 20  # data is processed in pieces of this size, so that no large array is copied


class UnusableCheckpoint(Exception):
    """A checkpoint cannot be loaded. The message gives the reason, as a clause that can follow "because"."""


def write_state(file: BinaryIO, state: dict[str, Any]) -> None:
    arrays: list[np.ndarray] = []
    digest, compressor = hashlib.sha256(), zstd.ZstdCompressor(level=1)

    def describe(array: np.ndarray | np.generic) -> Any:
        if isinstance(array, np.generic):
            return array.item()
        arrays.append(array)
        return msgpack.Ext(0, msgpack.encode((dtype_to_descr(array.dtype), array.shape)))

    def emit(data: bytes) -> None:
        digest.update(data)
        file.write(data)

    structure = msgpack.encode(state, enc_hook=describe)
    emit(b"netdensest state %d\n" % VERSION)
    emit(compressor.compress(len(structure).to_bytes(8, "little") + structure))
    for data in map(_bytes_of, arrays):
        for chunk in slices_of(data, CHUNK_BYTES):
            emit(compressor.compress(chunk.data))
    emit(compressor.flush())
    file.write(digest.digest())


def read_state(file: BinaryIO) -> tuple[dict[str, Any], int]:
    """Return the state and its format's version. Nothing is decoded before the checksum has been verified."""
    header = re.fullmatch(rb"netdensest state (\d+)\n", file.readline(32))
    if header and int(header[1]) > VERSION:
        raise UnusableCheckpoint(f"it has format {int(header[1])}, from a later release")
    if not header or not _checksum_holds(file):
        raise UnusableCheckpoint("it is damaged")
    file.seek(header.end())
    with zstd.open(file) as stream:

        def read_array(_: int, description: memoryview) -> np.ndarray:
            kind, shape = msgpack.decode(description)
            dtype = np.dtype(kind if isinstance(kind, str) else list(map(tuple, kind)))
            array = (
                empty_records(math.prod(shape), dtype).reshape(shape)
                if dtype.names
                else np.empty(shape, dtype)
            )
            for chunk in slices_of(_bytes_of(array), CHUNK_BYTES):
                stream.readinto(chunk.data)
            return array

        structure = stream.read(int.from_bytes(stream.read(8), "little"))
        return msgpack.decode(structure, ext_hook=read_array), int(header[1])


def _bytes_of(array: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(array).reshape(-1).view(np.uint8)


def _checksum_holds(file: BinaryIO) -> bool:
    size, digest = file.seek(0, os.SEEK_END) - DIGEST_BYTES, hashlib.sha256()
    file.seek(0)
    for at in range(0, size, CHUNK_BYTES):
        digest.update(file.read(min(CHUNK_BYTES, size - at)))
    return file.read() == digest.digest()
