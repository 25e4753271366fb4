"""Arrays of records that lie in a temporary file if they are large, so that one pass over them takes little memory."""

import mmap
import os
import tempfile
from collections.abc import Iterator
from contextlib import suppress

import numpy as np

MAX_RESIDENT_BYTES = 32 << 20


class _MappedFile(mmap.mmap):
    """Tells these mappings from anonymous ones, whose content `release` would erase."""


def empty_records(count: int, dtype: np.dtype) -> np.ndarray:
    """Return an array that is not initialised. It is in memory if it is small, or if there is no room for a file."""
    if (size := count * dtype.itemsize) > MAX_RESIDENT_BYTES:
        with suppress(OSError, AttributeError), tempfile.TemporaryFile() as file:
            os.posix_fallocate(file.fileno(), 0, size)
            return np.frombuffer(_MappedFile(file.fileno(), size), dtype)
    return np.empty(count, dtype)


def slices_of(array: np.ndarray, length: int) -> Iterator[np.ndarray]:
    """Yield consecutive slices. If the array lies in a file, each leaves the memory when the next is taken."""
    for at in range(0, len(array), length):
        yield array[at : at + length]
        release(array)


def release(array: np.ndarray) -> None:
    """If the array lies in a file, leave its content there alone until it is used again."""
    owner: object = array
    while isinstance(owner, np.ndarray):
        owner = owner.base
    if isinstance(owner, memoryview) and isinstance(owner.obj, _MappedFile):
        owner.obj.madvise(mmap.MADV_DONTNEED)
