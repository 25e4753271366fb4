"""The file `status`, which has a run's present state. `checked_json.py` and `reserved.py` describe its form.

A daemon also holds a lock on `status.lock`, so that a reader can tell whether it is still there.
"""

import fcntl
import os
import time
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Literal, get_args

from msgspec import Struct

from netdensest.storage.checked_json import decode_checked, encode_checked
from netdensest.storage.ownership import chown_to_owner, open_private
from netdensest.storage.reserved import overwrite, read_reserved, replace_reserved

FILE_NAME, LOCK_NAME = "status", "status.lock"
VERSION = 3  # format 2 had no state "degraded" and no padding
MIN_RESERVED_BYTES = 8 << 10
RESERVE_FACTOR = 3  # times its present size, since an attack makes the sentences longer
READ_TRIES = 3  # a file that is being read may become the spare one, and be overwritten
MAX_UNCHANGED_SECONDS = 5  # the file is written at least so often, to show that the daemon is at work

State = Literal["major", "minor", "waiting", "learning", "degraded", "normal"]
STATES: tuple[State, ...] = get_args(State)  # the worst first


class WatchStatus(Struct):
    """The state of one watch, or of the whole input if `watch` is None."""

    watch: str | None
    state: State
    sentence: str
    open_episodes: list[int]  # the worst first
    present_packets_per_second: float | None = None  # of the worst open episode
    present_bits_per_second: float | None = None


class Status(Struct):
    """The state of a run and of its watches, as it was last written."""

    input: str
    problem: str | None  # with the input
    watches: list[WatchStatus]  # the worst first
    warnings: list[str]
    latest: int  # the end of the latest window in nanoseconds, or 0
    written: float = 0.0  # Unix seconds


class StatusWriter:
    """Writes the file. After an error it is emptied, so that it says nothing outdated."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._last: tuple[object, ...] = ()
        self._written_at = 0.0  # monotonic seconds

    def claim(self, resources: ExitStack) -> None:
        """Show that a daemon is running, until `resources` is closed or the process dies."""
        self._empty()
        with suppress(OSError):
            descriptor = open_private(str(self._folder / LOCK_NAME), os.O_RDWR | os.O_CREAT)
            resources.callback(os.close, descriptor)
            fcntl.flock(descriptor, fcntl.LOCK_EX)
            chown_to_owner(self._folder, [self._folder / LOCK_NAME])

    def write(self, status: Status, *, only_if_due: bool = False) -> None:
        """Write the status. With `only_if_due`, that is skipped if the file is recent and no state has changed."""
        watches = [(each.watch, each.state, each.open_episodes) for each in status.watches]
        states = status.problem, status.warnings, watches
        is_recent = time.monotonic() < self._written_at + MAX_UNCHANGED_SECONDS
        if only_if_due and states == self._last and is_recent:
            return
        self._last, self._written_at, status.written = states, time.monotonic(), time.time()
        data = encode_checked(FILE_NAME, VERSION, status)
        try:
            size = MIN_RESERVED_BYTES + RESERVE_FACTOR * len(data)
            replace_reserved(self._folder / FILE_NAME, data, size, is_durable=False)
        except OSError:
            self._empty()

    def _empty(self) -> None:
        try:
            overwrite(self._folder / FILE_NAME, b"", MIN_RESERVED_BYTES, is_durable=False)
        except OSError:
            with suppress(OSError):
                (self._folder / FILE_NAME).unlink()


def read_status(folder: Path) -> Status | None:
    """Return what the latest run said, or None if that is missing or damaged."""
    for _ in range(READ_TRIES):
        with suppress(FileNotFoundError, ValueError):
            return decode_checked(read_reserved(folder / FILE_NAME), FILE_NAME, VERSION, Status)
    return None


def is_daemon_running(folder: Path) -> bool:
    try:
        with (folder / LOCK_NAME).open("rb") as lock:
            fcntl.flock(lock, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except BlockingIOError:
        return True
    except FileNotFoundError:
        pass
    return False
