"""How kernels are compiled.

Kernels release the GIL and never allocate: their callers pass in the output arrays. That lets numba
drop its reference counting, which otherwise costs more than decoding a packet.
"""

import logging
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from typing import Any, TypeVar, cast

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils, event
from numba.core.caching import FunctionCache
from numba.extending import intrinsic

log = logging.getLogger(__name__)

F = TypeVar("F", bound=Callable[..., Any])


class _Cache(FunctionCache):
    """A full disk or a damaged file costs a compilation, and no more."""

    def load_overload(self, *arguments: Any) -> Any:
        try:
            return super().load_overload(*arguments)
        except Exception:  # unpickling raises all kinds of errors
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, *arguments: Any) -> None:
        with suppress(Exception):
            super().save_overload(*arguments)


def _compiler(**options: Any) -> Callable[[F], F]:
    def compile_lazily(function: F) -> F:
        compiled = numba.njit(nogil=True, _nrt=False, error_model="numpy", **options)(function)
        if not options.get("forceinline"):
            try:
                compiled._cache = _Cache(function)  # beside the source if that is writable, else in ~/.cache
            except RuntimeError:
                _warn_of_no_cache()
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

inline = _compiler(forceinline=True, boundscheck=False)
"""A helper of kernels."""

inline_parser = _compiler(forceinline=True, boundscheck=True)
"""A helper of parsers."""


@intrinsic
def prefetch(_: Any, array: Any, index: Any) -> Any:
    """In a kernel, `prefetch(array, index)` starts to load an element into the cache. No index can fault."""

    def emit(context: Any, builder: ir.IRBuilder, _: Any, arguments: Any) -> None:
        data = context.make_array(array)(context, builder, arguments[0]).data
        address = builder.bitcast(builder.gep(data, [arguments[1]]), cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [address.type, *[cgutils.int32_t] * 3])
        for_reading, keep_close, as_data = map(cgutils.int32_t, (0, 3, 1))
        builder.call(
            builder.module.declare_intrinsic("llvm.prefetch", [address.type], kind),
            [address, for_reading, keep_close, as_data],
        )

    return numba.void(array, numba.intp), emit


@cache
def _warn_of_no_cache() -> None:
    log.warning(
        "no folder can hold the compiled kernels, so every start compiles them; "
        "set NUMBA_CACHE_DIR to a writable folder"
    )


class _CompileNotice(event.Listener):
    given = False

    def on_start(self, _: object) -> None:
        if not self.given:
            self.given = True
            log.info("compiling kernels for this machine; this takes some seconds and happens once")

    def on_end(self, _: object) -> None:
        pass


@cache
def announce_compilation() -> None:
    """Log a notice before the first kernel that is not in the cache."""
    event.register("numba:compile", _CompileNotice())
