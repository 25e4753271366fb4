"""Files that can still be written when the disk is full, because their space was taken beforehand.

Such a file holds its data and then NUL bytes. It is overwritten in place, or takes turns with a spare one. That needs
no free space, except on a file system that copies on write.
"""

import os
from contextlib import suppress
from pathlib import Path

from netdensest.storage.ownership import chown_to_owner, open_private, sync_to_disk


def read_reserved(path: Path) -> bytes:
    return path.read_bytes().partition(b"\0")[0]


def reserve(path: Path, size: int) -> None:
    """Create the file if there is none, and pad it to this size as far as there is room."""
    with suppress(OSError), open(path, "ab", buffering=0, opener=open_private) as file:
        file.write(bytes(max(size - file.tell(), 0)))
    chown_to_owner(path.parent, [path])


def write_at(path: Path, offset: int, data: bytes, *, is_durable: bool) -> None:
    with open(path, "r+b", opener=open_private) as file:
        file.seek(offset)
        file.write(data)
        file.flush()
        if is_durable:
            os.fsync(file.fileno())


def overwrite(path: Path, data: bytes, size: int, *, is_durable: bool) -> None:
    """Replace the file's data, and pad it to `size`."""
    reserve(path, size)
    write_at(path, 0, data.ljust(path.stat().st_size, b"\0"), is_durable=is_durable)


def replace_reserved(path: Path, data: bytes, size: int, *, is_durable: bool) -> None:
    """Write the spare file, and exchange the two. A crash leaves the old data or the new data whole."""
    spare, previous = path.with_suffix(".spare"), path.with_suffix(".partial")
    previous.unlink(missing_ok=True)
    overwrite(spare, data, size, is_durable=is_durable)
    with suppress(OSError):  # there is no file yet, or the file system has no hard links
        os.link(path, previous, follow_symlinks=False)
    spare.replace(path)
    with suppress(OSError):
        previous.replace(spare)
    reserve(spare, size)
    if is_durable:
        sync_to_disk(path.parent)
