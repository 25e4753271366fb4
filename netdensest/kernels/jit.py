"""How kernels are compiled.

Kernels release the GIL and never allocate: their callers pass in the output arrays. That lets numba
drop its reference counting, which otherwise costs more than decoding a packet.
"""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np

from netdensest.kernels.cache import Cache, warn_of_no_cache

F = TypeVar("F", bound=Callable[..., Any])


def _compiler(*, is_helper: bool = False, **options: Any) -> Callable[[F], F]:
    """Python cannot call a helper: the code for that would take longer to compile than the helper itself."""
    options |= {"forceinline": is_helper, "no_cpython_wrapper": is_helper, "no_cfunc_wrapper": True}

    def compile_lazily(function: F) -> F:
        compiled = numba.njit(nogil=True, _nrt=False, error_model="numpy", **options)(function)
        if is_helper:
            return cast(F, compiled)
        try:
            compiled._cache = Cache(function)  # beside the source if that is writable, else in ~/.cache
        except RuntimeError:
            warn_of_no_cache()
        return cast(F, compiled)

    return compile_lazily


wide = cast(Callable[[Any], int], np.int64)
"""Any integer as 64 bits. Each other width, and each literal, would compile a function once more."""

kernel = _compiler()
"""A loop over arrays that the package built itself."""

summing_kernel = _compiler(fastmath={"reassoc", "nsz", "nnan", "contract"})
"""A kernel that may add floats in any order, so that its loops become vector instructions."""

parser = _compiler(boundscheck=True)
"""A kernel that reads outside bytes: a wrong index raises instead of reading stray memory."""

inline = _compiler(is_helper=True, boundscheck=False)
"""A helper of kernels."""

inline_parser = _compiler(is_helper=True, boundscheck=True)
"""A helper of parsers."""
