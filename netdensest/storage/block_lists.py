"""Lists of the blocks in each finished block file, so that a question need not read the files that it does not use.

    "netdensest block list 1\\n"    the format's version
    8 bytes                         the size of the block file, little-endian
    an `Entry` for each block
    4 bytes                         a CRC-32 of all the above

A list is only a cache. One that is missing, damaged or of another size is ignored, and the next run writes it again.
"""

import os
import zlib
from contextlib import suppress
from pathlib import Path

import numpy as np

from netdensest.history.archive.tier import BlockHead
from netdensest.storage.block_format import Contents
from netdensest.storage.ownership import make_folder

FOLDER = "memory-lists"  # beside the folder of the block files
HEADER = b"netdensest block list 1\n"
SIZE_BYTES, CHECKSUM_BYTES = 8, 4

Entry = np.dtype([("head", BlockHead), ("begin", "<i8"), ("end", "<i8")])
"""A block's head, and where the block lies in its file."""


def entries_of(contents: Contents) -> bytes:
    entries = np.empty(len(contents.spans), Entry)
    entries["head"] = contents.heads
    entries["begin"], entries["end"] = np.array(contents.spans, np.int64).reshape(-1, 2).T
    return entries.tobytes()


def read_list(block_file: str | Path, size: int) -> bytes | None:
    """Return the entries for a block file of this size, or None if it has no valid list."""
    try:
        with open(_path(block_file), "rb") as file:
            data = file.read()
    except OSError:
        return None
    entries = data[len(HEADER) + SIZE_BYTES : -CHECKSUM_BYTES]
    return entries if data == _encoded(entries, size) else None


def write_list(block_file: Path, size: int, entries: bytes) -> None:
    if read_list(block_file, size) != entries:
        with suppress(OSError):
            make_folder(block_file.parent.with_name(FOLDER))
            with open(os.open(_path(block_file), os.O_WRONLY | os.O_CREAT | os.O_TRUNC, 0o600), "wb") as file:
                file.write(_encoded(entries, size))


def delete_needless_lists(block_folder: Path) -> None:
    """Delete the lists whose block files are gone."""
    with suppress(OSError):
        names = {f"{name}.list" for name in os.listdir(block_folder)}
        for name in set(os.listdir(block_folder.with_name(FOLDER))) - names:
            os.unlink(block_folder.with_name(FOLDER) / name)


def _encoded(entries: bytes, size: int) -> bytes:
    data = HEADER + size.to_bytes(SIZE_BYTES, "little") + entries
    return data + zlib.crc32(data).to_bytes(CHECKSUM_BYTES, "little")


def _path(block_file: str | Path) -> str:
    folder, name = os.path.split(block_file)
    return os.path.join(os.path.dirname(folder), FOLDER, f"{name}.list")
