"""Small files that hold the line "netdensest KIND VERSION CRC", and then JSON. The CRC-32 is that of the JSON."""

import os
import re
import zlib
from pathlib import Path
from typing import TypeVar

import msgspec

from netdensest.storage.ownership import open_private

T = TypeVar("T")


def encode_checked(kind: str, version: int, value: object) -> bytes:
    body = msgspec.json.encode(value)
    return b"netdensest %s %d %08x\n%s" % (kind.encode(), version, zlib.crc32(body), body)


def write_checked(path: Path, kind: str, version: int, value: object) -> None:
    with open(path, "wb", opener=open_private) as file:
        file.write(encode_checked(kind, version, value))
        file.flush()
        os.fsync(file.fileno())


def replace_checked(path: Path, kind: str, version: int, value: object) -> None:
    """Write the file under another name first, so that a crash leaves the old one or the new one whole."""
    partial = path.with_suffix(".partial")
    write_checked(partial, kind, version, value)
    partial.replace(path)


def read_checked(path: Path, kind: str, latest_version: int, value_type: type[T]) -> T:
    """Return the file's value. Raises ValueError if it is damaged or of a later version."""
    return decode_checked(path.read_bytes(), kind, latest_version, value_type)


def decode_checked(data: bytes, kind: str, latest_version: int, value_type: type[T]) -> T:
    parts = re.fullmatch(rb"netdensest %s ([1-9]) ([0-9a-f]{8})\n(.*)" % kind.encode(), data)
    if not parts or int(parts[1]) > latest_version or int(parts[2], 16) != zlib.crc32(parts[3]):
        raise ValueError("it is damaged, or from a later release")
    return msgspec.json.decode(parts[3], type=value_type)
