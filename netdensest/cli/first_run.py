"""What a command does while it finds no compiled kernels."""

import atexit
import logging
import os
import subprocess
import sys
import time
from contextlib import suppress
from functools import cache

from numba.core import event

from netdensest.kernels.cache import Cache

log = logging.getLogger(__name__)

TELL_EVERY = 2  # seconds
HELPER = f"""
import sys
sys.path[:] = {sys.path!r}
from netdensest.cli.process import tune
tune()
from netdensest.warming import warm_up_analysis
warm_up_analysis()
"""


class _Compilation(event.Listener):
    def __init__(self, *, will_analyse: bool) -> None:
        self._will_analyse, self._done, self._told_at = will_analyse, 0, 0.0

    def on_start(self, _: object) -> None:
        if self._told_at:
            return
        self._told_at = time.monotonic()
        log.info("compiling kernels for this machine; this takes some seconds and happens once")
        if self._will_analyse and not Cache.loaded and (os.cpu_count() or 1) > 1:
            _start_helper()

    def on_end(self, _: object) -> None:
        self._done += 1
        if time.monotonic() - self._told_at >= TELL_EVERY:
            self._told_at = time.monotonic()
            log.info("still compiling: %d functions are done", self._done)


def _start_helper() -> None:
    """This process needs the reader's kernels first. Meanwhile a second one puts the others into the cache."""
    with suppress(OSError):
        quiet = subprocess.DEVNULL
        helper = subprocess.Popen([sys.executable, "-c", HELPER], stdin=quiet, stdout=quiet, stderr=quiet)
        atexit.register(helper.wait)
        atexit.register(helper.kill)


@cache
def announce_compilation(*, will_analyse: bool = False) -> None:
    event.register("numba:compile", _Compilation(will_analyse=will_analyse))
