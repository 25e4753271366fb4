"""The state folder: one process at a time, and checkpoints that are whole or absent."""

import contextlib
import errno
import fcntl
import logging
import os
import threading
import time
from pathlib import Path
from typing import Any

from netdensest.errors import InputError
from netdensest.settings import Settings
from netdensest.storage.migrations import upgraded_checkpoint
from netdensest.storage.ownership import aside_name, hand_over, private, reclaim
from netdensest.storage.statefile import Unreadable, read_state, write_state

log = logging.getLogger(__name__)

# Windows that differ in these do not compare.
SHAPING_SETTINGS = "window", "prefix_v4", "prefix_v6", "tunnels"
CONTENTS = (
    "checkpoint", "checkpoint.partial", "memory", "outbox",
    *(f"episodes.sqlite{suffix}" for suffix in ("", "-wal", "-shm", "-journal", ".partial")),
)  # fmt: skip


class StateFolder:
    def __init__(self, settings: Settings) -> None:
        self.path = Path(settings.state_dir)
        self._settings = settings
        self.failures = 0
        self.saved_at = 0.0
        self._checkpoint = self.path / "checkpoint"
        self._shape = {name: str(getattr(settings, name)) for name in SHAPING_SETTINGS}
        self._writer: threading.Thread | None = None
        self._failing = False
        self._locks = contextlib.ExitStack()
        try:
            self.path.mkdir(mode=0o700, parents=True, exist_ok=True)
            if not os.access(self.path, os.W_OK):
                raise PermissionError(errno.EACCES, os.strerror(errno.EACCES))
            self._lock(self.path)
            with contextlib.suppress(FileNotFoundError, PermissionError):
                self._lock(self.path / "lock")  # which earlier releases hold instead
        except BlockingIOError:
            self._locks.close()
            raise InputError(
                f"the state folder {self.path} is used by another netdensest; stop it, or choose another --state-dir"
            ) from None
        except OSError as error:
            raise InputError(
                f"cannot use the state folder {self.path}: {error.strerror}; "
                "choose a --state-dir that this user can write"
            ) from None
        reclaim(self.path, CONTENTS)

    def _lock(self, path: Path) -> None:
        descriptor = os.open(path, os.O_RDONLY)
        self._locks.callback(os.close, descriptor)
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)

    def load(self) -> dict[str, Any]:
        """The last checkpoint, or nothing. One that cannot be used is set aside."""
        try:
            with self._checkpoint.open("rb") as file:
                state, version = read_state(file)
            for name, value in self._shape.items():
                if state["settings"][name] != value:
                    raise Unreadable(f"it was made with {name} {state['settings'][name]}, not {value}")
        except FileNotFoundError:
            return {}
        except (Unreadable, OSError) as reason:
            with contextlib.suppress(OSError):  # a full disk may have no room for a longer name
                aside = self._checkpoint.rename(aside_name(self._checkpoint))
                log.warning("saved state was set aside as %s, because %s; starting afresh", aside, reason)
            return {}
        return upgraded_checkpoint(state, version, self._settings)

    @property
    def busy(self) -> bool:
        return self._writer is not None and self._writer.is_alive()

    def save(self, state: dict[str, Any]) -> None:
        """Start writing, on a thread of its own. The arrays in `state` must not change any more."""
        self.wait()
        self._writer = threading.Thread(target=self._write, args=[state], name="checkpoint")
        self._writer.start()

    def wait(self) -> bool:
        """Returns whether the last checkpoint is on disk."""
        if self._writer:
            self._writer.join()
        return not self._failing

    def close(self) -> None:
        self.wait()
        self._hand_over()
        self._locks.close()

    def _hand_over(self) -> None:
        hand_over(self.path, self.path.rglob("*"))

    def _write(self, state: dict[str, Any]) -> None:
        partial = self.path / "checkpoint.partial"
        try:
            with open(partial, "wb", opener=private) as file:
                write_state(file, {"settings": self._shape} | state)
                file.flush()
                os.fsync(file.fileno())
            partial.replace(self._checkpoint)
            _sync_folder(self.path)
            self._hand_over()
        except OSError as error:
            with contextlib.suppress(OSError):
                partial.unlink()
            if not self._failing:
                log.error(
                    "cannot write a checkpoint in %s: %s; free some space there. The last one is kept",
                    *(self.path, error.strerror),
                )
            self.failures, self._failing = self.failures + 1, True
        else:
            if self._failing:
                log.info("checkpoints are being written again")
            self.saved_at, self._failing = time.time(), False


def _sync_folder(path: Path) -> None:
    """Makes a rename survive a power loss."""
    folder = os.open(path, os.O_RDONLY)
    try:
        os.fsync(folder)
    finally:
        os.close(folder)
