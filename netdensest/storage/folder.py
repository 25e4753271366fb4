"""The state folder: one process at a time, and checkpoints that are whole or absent."""

import contextlib
import errno
import fcntl
import hashlib
import logging
import os
import threading
import time
from pathlib import Path
from typing import Any
from urllib.parse import quote, unquote

from netdensest.errors import InputError
from netdensest.settings import Settings
from netdensest.storage.migrations import upgraded_checkpoint
from netdensest.storage.ownership import aside_name, hand_over, make_folder, private, reclaim
from netdensest.storage.statefile import Unreadable, read_state, write_state

log = logging.getLogger(__name__)

# Windows that differ in these do not compare.
SHAPING_SETTINGS = "window", "prefix_v4", "prefix_v6", "tunnels"
CHECKPOINT, WATCHES = "checkpoint", "watches"
LONGEST_FOLDER_NAME = 200
CONTENTS = (
    "checkpoint", "checkpoint.partial", "memory", "outbox", WATCHES,
    *(f"episodes.sqlite{suffix}" for suffix in ("", "-wal", "-shm", "-journal", ".partial")),
)  # fmt: skip


def shape_of(settings: Settings) -> dict[str, str]:
    return {name: str(getattr(settings, name)) for name in SHAPING_SETTINGS}


def watch_folder(state_dir: Path, watch: str | None) -> Path:
    """No name can lead elsewhere, or to another's folder."""
    if watch is None:
        return state_dir
    name = quote(watch, safe="")
    if len(name) > LONGEST_FOLDER_NAME:
        name = f"{name[:100]}%-{hashlib.sha256(watch.encode()).hexdigest()}"
    return state_dir / WATCHES / f"watch-{name}"


def stored_watches(state_dir: Path) -> list[str]:
    return sorted(unquote(path.name.removeprefix("watch-")) for path in state_dir.glob(f"{WATCHES}/watch-*"))


class StateFolder:
    def __init__(self, settings: Settings) -> None:
        self.path = Path(settings.state_dir)
        self._settings = settings
        self.failures = 0
        self.saved_at = 0.0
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

    def of(self, watch: str | None) -> Path:
        return watch_folder(self.path, watch)

    def load(self, folder: Path | None = None, settings: Settings | None = None) -> dict[str, Any]:
        """The last checkpoint there, or nothing. One that cannot be used is set aside."""
        path, settings = (folder or self.path) / CHECKPOINT, settings or self._settings
        if folder and folder != self.path:
            reclaim(folder.parent, [folder.name])
            reclaim(folder, CONTENTS)
        try:
            with path.open("rb") as file:
                state, version = read_state(file)
            for name, value in shape_of(settings).items():
                if state["settings"][name] != value:
                    raise Unreadable(f"it was made with {name} {state['settings'][name]}, not {value}")
        except FileNotFoundError:
            return {}
        except (Unreadable, OSError) as reason:
            with contextlib.suppress(OSError):  # a full disk may have no room for a longer name
                aside = path.rename(aside_name(path))
                log.warning("saved state was set aside as %s, because %s; starting afresh", aside, reason)
            return {}
        return upgraded_checkpoint(state, version, settings)

    @property
    def busy(self) -> bool:
        return self._writer is not None and self._writer.is_alive()

    def save_each(self, states: dict[Path, dict[str, Any]]) -> None:
        """Start writing a checkpoint in each folder, on a thread of its own. Their arrays must not change any more."""
        self.wait()
        self._writer = threading.Thread(target=self._write_all, args=[states], name="checkpoint")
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

    def _write_all(self, states: dict[Path, dict[str, Any]]) -> None:
        try:
            while states:
                folder = next(iter(states))
                _write(folder, {"settings": shape_of(self._settings)} | states.pop(folder))
            self._hand_over()
        except OSError as error:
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


def _write(folder: Path, state: dict[str, Any]) -> None:
    partial = folder / f"{CHECKPOINT}.partial"
    try:
        make_folder(folder)
        with open(partial, "wb", opener=private) as file:
            write_state(file, state)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(folder / CHECKPOINT)
        _sync_folder(folder)
    except OSError:
        with contextlib.suppress(OSError):
            partial.unlink()
        raise


def _sync_folder(path: Path) -> None:
    """Makes a rename survive a power loss."""
    folder = os.open(path, os.O_RDONLY)
    try:
        os.fsync(folder)
    finally:
        os.close(folder)
