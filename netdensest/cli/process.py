"""Tunes process-wide state, which the command may change but the library must leave alone."""

import atexit
import ctypes
import gc
import os
import resource
import sys
from contextlib import suppress

M_TRIM_THRESHOLD, M_MMAP_THRESHOLD, M_ARENA_MAX = -1, -3, -8  # parameter numbers of mallopt(3), from malloc.h
MMAP_THRESHOLD_BYTES = 16 << 20  # smaller arrays come from the heap
TRIM_THRESHOLD_BYTES = 32 << 20  # this much free heap is kept for the next batch
SMALL_THRESHOLD_BYTES = 256 << 10  # replaces both under a limit of at most the next
MAX_SMALL_LIMIT_BYTES = 256 << 20
GC_THRESHOLD_OBJECTS = 100_000  # each collection searches numba's many objects, and windows leave few cycles


def tune() -> None:
    """Tunes the garbage collector, the limit on open files, malloc and numba's imports."""
    atexit.register(gc.freeze)  # or the exit would search all of numba's objects for garbage
    gc.set_threshold(GC_THRESHOLD_OBJECTS)
    with suppress(OSError, ValueError):  # captures that overlap in time are all open at once
        max_files = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
        resource.setrlimit(resource.RLIMIT_NOFILE, (max_files, max_files))
    tune_allocator()
    # Otherwise pyarrow would keep free memory of its own.
    os.environ.setdefault("ARROW_DEFAULT_MEMORY_POOL", "system")
    # Where SciPy is installed, numba loads it and its BLAS: 30 MiB that no kernel here uses.
    sys.modules.setdefault("scipy", None)  # type: ignore[arg-type]


def tune_allocator() -> None:
    """Otherwise glibc would unmap each batch's arrays, and fault them in again."""
    with suppress(AttributeError):
        libc = ctypes.CDLL(None)
        libc.mallopt(M_ARENA_MAX, 1)  # or each thread would keep free memory of its own
        libc.mallopt(M_MMAP_THRESHOLD, MMAP_THRESHOLD_BYTES)
        libc.mallopt(M_TRIM_THRESHOLD, TRIM_THRESHOLD_BYTES)


def fit_allocator(memory_limit: int) -> None:
    """Under a small limit, makes malloc return freed arrays to the system at once, which costs some speed."""
    if memory_limit <= MAX_SMALL_LIMIT_BYTES:
        with suppress(AttributeError):
            libc = ctypes.CDLL(None)
            libc.mallopt(M_MMAP_THRESHOLD, SMALL_THRESHOLD_BYTES)
            libc.mallopt(M_TRIM_THRESHOLD, SMALL_THRESHOLD_BYTES)
