"""Settings of the whole process, which a command may change and the library may not."""

import atexit
import ctypes
import gc
import resource
import sys
from contextlib import suppress

M_TRIM_THRESHOLD, M_MMAP_THRESHOLD = -1, -3  # malloc.h


def tune() -> None:
    atexit.register(gc.freeze)  # or the exit would search all of numba's objects for garbage
    gc.set_threshold(100_000)  # as would each collection, for the few cycles that windows leave
    with suppress(OSError, ValueError):  # captures that overlap in time are all open at once
        most_files = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
        resource.setrlimit(resource.RLIMIT_NOFILE, (most_files, most_files))
    with suppress(AttributeError):  # glibc would unmap each batch's arrays, and fault them in again
        libc = ctypes.CDLL(None)
        libc.mallopt(M_MMAP_THRESHOLD, 8 << 20)
        libc.mallopt(M_TRIM_THRESHOLD, 32 << 20)
    # Where SciPy is installed, numba loads its BLAS: 30 MiB that no kernel here uses.
    sys.modules.setdefault("scipy.linalg", None)  # type: ignore[arg-type]
