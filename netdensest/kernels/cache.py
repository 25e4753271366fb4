"""Compiled kernels on disk."""

import inspect
import logging
import os
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from typing import Any

from numba.core.caching import FunctionCache
from numba.core.dispatcher import Dispatcher

log = logging.getLogger(__name__)


class Cache(FunctionCache):
    """A full disk or a damaged file costs a compilation, and no more."""

    loaded = 0  # by this process

    def __init__(self, function: Callable[..., Any]) -> None:
        """numba looks only at the kernel's own file, and would miss an upgrade that changes a helper in another."""
        super().__init__(function)
        self._cache_file._source_stamp = self._cache_file._source_stamp, sorted(_stamps(function.__module__))

    def load_overload(self, *arguments: Any) -> Any:
        """Without numba's refresh of its registries, which only compiling needs, and which is a quarter of a start."""
        try:
            compiled = self._load_overload(*arguments)
        except Exception:  # unpickling raises all kinds of errors
            with suppress(OSError):
                self.flush()
            return None
        Cache.loaded += compiled is not None
        return compiled

    def save_overload(self, *arguments: Any) -> None:
        with suppress(Exception):
            super().save_overload(*arguments)


@cache
def _stamps(module: str) -> frozenset[tuple[float, int]]:
    """Of the files from which a module has imported compiled functions, directly or not."""
    homes = {
        value.py_func.__module__ if isinstance(value, Dispatcher) else value.__name__
        for value in list(vars(sys.modules[module]).values())
        if isinstance(value, Dispatcher) or inspect.ismodule(value)
    }
    status = os.stat(inspect.getfile(sys.modules[module]))
    others = [_stamps(home) for home in homes - {module} if home.startswith("netdensest.")]
    return frozenset([(status.st_mtime, status.st_size)]).union(*others)


@cache
def warn_of_no_cache() -> None:
    log.warning(
        "no folder can hold the compiled kernels, so every start compiles them; "
        "set NUMBA_CACHE_DIR to a writable folder"
    )
