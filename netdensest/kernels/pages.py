"""Arrays that fill slowly are reserved at their full size here, as pages that take no memory until written."""

import contextlib
import mmap
import sys

import numpy as np
from numpy.typing import DTypeLike


def reserve(size: int, dtype: DTypeLike, *, huge_pages: bool = False) -> np.ndarray:
    """Return an array of zeros that takes memory only as it is written, and gives it back when it is freed."""
    if size * np.dtype(dtype).itemsize < mmap.PAGESIZE:
        return np.zeros(size, dtype)
    pages = mmap.mmap(-1, size * np.dtype(dtype).itemsize, flags=mmap.MAP_PRIVATE)
    if huge_pages and sys.platform == "linux":
        with contextlib.suppress(OSError):  # the kernel may be built without them
            pages.madvise(mmap.MADV_HUGEPAGE)
    return np.frombuffer(pages, dtype)
