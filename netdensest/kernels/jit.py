"""These decorators compile functions into kernels with numba.

Kernels release the GIL and never allocate: their callers pass in the output arrays. That lets numba drop its
reference counting, which otherwise costs more than decoding a packet.
"""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np

from netdensest.kernels.cache import KernelCache, warn_of_no_cache

F = TypeVar("F", bound=Callable[..., Any])


def _compiler(*, is_helper: bool = False, **options: Any) -> Callable[[F], F]:
    """Return a decorator that compiles a function with these numba options on its first call.

    A helper gets no wrapper for calls from Python, as that would take longer to compile than the helper
    itself.
    """
    options |= {"forceinline": is_helper, "no_cpython_wrapper": is_helper, "no_cfunc_wrapper": True}

    def compile_lazily(function: F) -> F:
        compiled = numba.njit(nogil=True, _nrt=False, error_model="numpy", **options)(function)
        if is_helper:
            return cast(F, compiled)
        try:
            compiled._cache = KernelCache(function)  # beside the source if that is writable, else in ~/.cache
        except RuntimeError:
            warn_of_no_cache()
        return cast(F, compiled)

    return compile_lazily


as_int64 = cast(Callable[[Any], int], np.int64)
"""Casts an argument to 64 bits, as numba would compile the callee again for each other width and each literal."""

kernel = _compiler()
"""Compiles a loop over arrays that the package built itself. Indices are not checked."""

summing_kernel = _compiler(fastmath={"reassoc", "nsz", "nnan", "contract"})
"""Compiles a kernel that may add floats in any order, so that its loops become vector instructions."""

parser = _compiler(boundscheck=True)
"""Compiles a kernel that reads outside bytes: a wrong index raises instead of reading stray memory."""

inline = _compiler(is_helper=True, boundscheck=False)
"""Compiles a helper that is inlined into kernels. Python cannot call it."""

inline_parser = _compiler(is_helper=True, boundscheck=True)
"""Compiles a helper that is inlined into parsers, with its indices checked."""
