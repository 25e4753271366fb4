"""Compiled kernels are cached on disk, so that only the first start has to compile them.

This builds on numba's private classes, so pyproject.toml limits its version to those that have been tried.
"""

import hashlib
import logging
import os
import pickle
import re
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import FunctionCache
from numba.core.serialize import dumps

log = logging.getLogger(__name__)

IMPORT = re.compile(rb"^from (\w[\w.]*) import (\([^)]*|.*)", re.MULTILINE)
DIGEST_BYTES = 8


class KernelCache(FunctionCache):
    """numba's cache for one kernel, changed so that it is never stale and damage only costs a compilation."""

    loaded = 0  # the number of kernels that this process has loaded from disk

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self._cache_file = _KernelFiles(Path(self._cache_path), function)

    def load_overload(self, *arguments: Any) -> Any:
        """Load a compiled kernel, or return None if it has to be compiled.

        This skips numba's refresh of its registries, which only compiling needs and which takes a quarter of
        a start.
        """
        try:
            compiled = self._load_overload(*arguments)
        except Exception:  # unpickling raises all kinds of errors
            return None
        KernelCache.loaded += compiled is not None
        return compiled

    def save_overload(self, *arguments: Any) -> None:
        with suppress(Exception):
            super().save_overload(*arguments)


class _KernelFiles:
    """A file for each signature of a kernel. Its name holds a digest of all the code that went into it.

    numba's own files depend on the kernel's module alone, and their index can point to code of an earlier version.
    """

    def __init__(self, folder: Path, function: Callable[..., Any]) -> None:
        self._folder, self._module = folder, function.__module__
        self._beside_source = Path(function.__code__.co_filename).with_name("__pycache__")
        self._prefix = (
            f"{self._module.rpartition('.')[2]}.{function.__name__}.{sys.implementation.cache_tag}."
        )

    def load(self, key: Any) -> Any:
        """Kernels beside the source are read even if that folder is not writable, as in a container image."""
        path = self._path(key)
        data = (path if path.exists() else self._beside_source / path.name).read_bytes()
        return (
            pickle.loads(data[DIGEST_BYTES:]) if data[:DIGEST_BYTES] == _digest(data[DIGEST_BYTES:]) else None
        )

    def save(self, key: Any, compiled: Any) -> None:
        path, data = self._path(key), dumps(compiled)
        partial = path.with_suffix(f".{os.getpid()}.partial")
        try:
            partial.write_bytes(_digest(data) + data)
            partial.replace(path)
        finally:
            partial.unlink(missing_ok=True)
        for other in self._folder.glob(f"{self._prefix}*.nbc"):
            if _source_digest(self._module) not in other.name:
                other.unlink()

    def _path(self, key: Any) -> Path:
        signature, machine, _ = key
        # An array's type is named after its fields, and a tuple's class is covered by the source.
        variant = _digest(repr((list(map(str, signature)), machine, numba.__version__)).encode()).hex()
        return self._folder / f"{self._prefix}{_source_digest(self._module)}.{variant}.nbc"


def _digest(data: bytes) -> bytes:
    return hashlib.blake2b(data, digest_size=DIGEST_BYTES).digest()


@cache
def _source_digest(module: str) -> str:
    """Return a digest of a module and of all in its package that it imports, even indirectly."""
    found, waiting = {module}, [module]
    while waiting:
        new = _read(waiting.pop())[1] - found
        found |= new
        waiting += new
    return _digest(b"".join(_read(name)[0] for name in sorted(found))).hex()


@cache
def _read(module: str) -> tuple[bytes, frozenset[str]]:
    """Return the digest of a loaded module's source, and the loaded modules of its package that it imports."""
    source, package = Path(sys.modules[module].__file__ or "").read_bytes(), module.partition(".")[0]
    names = set()
    for origin, items in IMPORT.findall(source):
        if origin.decode().partition(".")[0] == package:
            names |= {
                origin.decode(),
                *(f"{origin.decode()}.{item.decode()}" for item in re.findall(rb"\w+", items)),
            }
    return _digest(source), frozenset(
        name for name in names if getattr(sys.modules.get(name), "__file__", None)
    )


@cache
def warn_of_no_cache() -> None:
    log.warning(
        "no folder can hold the compiled kernels, so every start compiles them; "
        "set NUMBA_CACHE_DIR to a writable folder"
    )
