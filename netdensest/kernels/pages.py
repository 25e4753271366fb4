"""Arrays that are reserved large and filled slowly."""

import contextlib
import mmap
import sys

import numpy as np
from numpy.typing import DTypeLike


def reserve(size: int, dtype: DTypeLike, *, huge_pages: bool = False) -> np.ndarray:
    """Zeros that take no memory until written, and go back to the system when freed."""
    pages = mmap.mmap(-1, size * np.dtype(dtype).itemsize, flags=mmap.MAP_PRIVATE)
    if huge_pages and sys.platform == "linux":
        with contextlib.suppress(OSError):  # the kernel may be built without them
            pages.madvise(mmap.MADV_HUGEPAGE)
    return np.frombuffer(pages, dtype)
