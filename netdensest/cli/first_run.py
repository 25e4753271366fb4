"""Reports progress, and uses a second core, while numba compiles the kernels on a first run."""

import atexit
import logging
import os
import subprocess
import sys
import time
from contextlib import suppress
from functools import cache

from numba.core import event

from netdensest.kernels.cache import KernelCache

log = logging.getLogger(__name__)

PROGRESS_INTERVAL_SECONDS = 4  # between log lines, so that a long compilation does not look like a hang
HELPER_SCRIPT = f"""
import sys
sys.path[:] = {sys.path!r}
from netdensest.cli.process import tune
tune()
from netdensest.warm_up import warm_up_analysis, warm_up_signals
warm_up_signals()
warm_up_analysis()
"""


class _CompilationListener(event.Listener):
    """Logs numba's progress, and starts the helper process when the first compilation begins."""

    def __init__(self) -> None:
        self.will_analyse = False
        self._done = 0  # functions compiled
        self._logged_at = 0.0  # 0 until the first compilation starts

    def on_start(self, _: object) -> None:
        if self._logged_at:
            return
        self._logged_at = time.monotonic()
        log.info("compiling kernels that this machine has not needed before; this takes some seconds")
        if self.will_analyse and not KernelCache.loaded and (os.cpu_count() or 1) > 1:
            _start_helper()

    def on_end(self, _: object) -> None:
        self._done += 1
        if time.monotonic() - self._logged_at >= PROGRESS_INTERVAL_SECONDS:
            self._logged_at = time.monotonic()
            log.info("still compiling: %d functions are done", self._done)


def _start_helper() -> None:
    """Starts a process that compiles kernels into the cache, beginning with those that this one needs last."""
    with suppress(OSError):
        quiet = subprocess.DEVNULL
        helper = subprocess.Popen(
            [sys.executable, "-c", HELPER_SCRIPT], stdin=quiet, stdout=quiet, stderr=quiet
        )
        atexit.register(helper.wait)
        atexit.register(helper.kill)


@cache
def _listener() -> _CompilationListener:
    event.register("numba:compile", listener := _CompilationListener())
    return listener


def announce_compilation(*, will_analyse: bool = False) -> None:
    """Arranges for any compilation to be logged. With `will_analyse`, a helper process may share the work."""
    _listener().will_analyse |= will_analyse
