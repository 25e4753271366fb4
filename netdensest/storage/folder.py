"""The state folder: its lock, its layout, and the atomic writing of checkpoints."""

import contextlib
import errno
import fcntl
import logging
import os
import shutil
import threading
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from netdensest.errors import InputError
from netdensest.settings import Settings
from netdensest.storage.encoding import to_stored
from netdensest.storage.inventory import InventoryFile
from netdensest.storage.losses import Losses, report_loss
from netdensest.storage.migrations import upgraded_checkpoint
from netdensest.storage.ownership import (
    aside_name,
    chown_to_owner,
    make_folder,
    open_private,
    replace_unwritable,
    sync_to_disk,
)
from netdensest.storage.statefile import UnusableCheckpoint, read_state, write_state
from netdensest.storage.watch_folders import WATCHES, watch_folder

log = logging.getLogger(__name__)

# Windows made with different values of these cannot be compared, so a change makes a checkpoint unusable.
COMPARABILITY_SETTINGS = "window", "prefix_v4", "prefix_v6", "tunnels"
CHECKPOINT = "checkpoint"  # the file's name
PARTIAL_CHECKPOINT = f"{CHECKPOINT}.partial"  # its name while it is being written
INPUT = "input"  # the folder of the checkpoint that holds the position in the input
# These are the entries of a state folder that must be writable.
CONTENTS = (
    CHECKPOINT, PARTIAL_CHECKPOINT, "memory", "memory-lists", "outbox", "incidents", "incidents.partial", WATCHES,
    "incidents.spare", "hook-notes", "status.spare", "status", "status.partial",
    "status.lock", "inventory", "inventory.partial", INPUT,
    *(f"episodes.sqlite{suffix}" for suffix in ("", "-wal", "-shm", "-journal", ".partial")),
)  # fmt: skip


def comparability_settings(settings: Settings) -> dict[str, str]:
    return {name: str(getattr(settings, name)) for name in COMPARABILITY_SETTINGS}


class StateFolder:
    """A state folder that this process has locked, from construction until `close`.

    Checkpoints are written on a background thread. Each replaces the last by a rename, so a crash leaves one or
    the other whole.
    """

    def __init__(self, settings: Settings) -> None:
        self.path = Path(settings.state_dir)
        self._settings = settings
        self.failures = 0  # of writing checkpoints
        self.problem = ""  # the cause and the cure of the latest of those
        self.saved_at = 0.0  # the Unix time of the last success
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
        self.losses = self._locks.enter_context(contextlib.closing(Losses(self.path)))
        replace_unwritable(self.path, CONTENTS)
        self.inventory_file = InventoryFile(self.path)
        self._staged: dict[Path, None] = {}  # the folders whose partial checkpoints are complete, in order
        self._stage_error: Exception | None = None

    def _lock(self, path: Path) -> None:
        descriptor = os.open(path, os.O_RDONLY)
        self._locks.callback(os.close, descriptor)
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)

    def of(self, watch: str | None) -> Path:
        """Return the folder of a watch, which for the unnamed watch is the state folder itself."""
        return watch_folder(self.path, watch)

    def load(
        self, folder: Path | None = None, settings: Settings | None = None, *, must_compare: bool = True
    ) -> dict[str, Any]:
        """Return the checkpoint in `folder` (by default the state folder), upgraded to the present format.

        The result is empty if there is none. One that is damaged, from a later release or (with `must_compare`)
        made with other `COMPARABILITY_SETTINGS` is renamed, and counts as none.
        """
        path, settings = (folder or self.path) / CHECKPOINT, settings or self._settings
        if folder and folder != self.path:
            replace_unwritable(folder.parent, [folder.name])
            replace_unwritable(folder, CONTENTS)
        try:
            with path.open("rb") as file:
                state, version = read_state(file)
            for name, value in comparability_settings(settings).items():
                if must_compare and state["settings"][name] != value:
                    raise UnusableCheckpoint(
                        f"it was made with {name} {state['settings'][name]}, not {value}"
                    )
        except FileNotFoundError:
            if self._forget(path.parent):
                report_loss("checkpoint", f"{path} is missing; {_consequence(path)}")
            return {}
        except (UnusableCheckpoint, OSError) as reason:
            self._forget(path.parent)
            with contextlib.suppress(OSError):  # a full disk may have no room for a longer name
                path = path.rename(aside_name(path))
            report_loss(
                "checkpoint", f"saved state was set aside as {path}, because {reason}; {_consequence(path)}"
            )
            return {}
        return upgraded_checkpoint(state, version, settings)

    def remove_watch(self, watch: str) -> None:
        self._forget(self.of(watch))
        shutil.rmtree(self.of(watch), ignore_errors=True)

    def _forget(self, folder: Path) -> bool:
        """Take a checkpoint off the inventory, and return whether it was on it."""
        inventory, name = self.inventory_file.inventory, str(folder.relative_to(self.path))
        was_listed, inventory.checkpoints = name in inventory.checkpoints, inventory.checkpoints - {name}
        return was_listed

    def stage(self, folder: Path, state: object) -> None:
        """Start writing a state, once the previous write is done. The next `save_each` makes it the checkpoint.

        Its arrays must not change until `wait` has returned.
        """
        self._start_writer(lambda: self._write_staged({folder: state}))

    def _write_staged(self, states: dict[Path, object]) -> None:
        """Write partial checkpoints, and let go of each state. After an error, none is written until the next save."""
        try:
            for folder in [] if self._stage_error else list(states):
                self._staged.pop(folder, None)
                self._write_partial(folder, states.pop(folder))
                self._staged[folder] = None
        except Exception as error:  # a fault of the program must not look like success either
            self._stage_error = error

    def _start_writer(self, write: Callable[[], None]) -> None:
        self.wait()
        self._writer = threading.Thread(target=write, name="checkpoint")
        self._writer.start()

    def _write_partial(self, folder: Path, state: object) -> None:
        partial = folder / PARTIAL_CHECKPOINT
        try:
            make_folder(folder)
            with open(partial, "wb", opener=open_private) as file:
                write_state(file, {"settings": comparability_settings(self._settings)} | to_stored(state))
        except Exception:
            with contextlib.suppress(OSError):
                partial.unlink()
            raise

    @property
    def busy(self) -> bool:
        """Whether a checkpoint is being written."""
        return self._writer is not None and self._writer.is_alive()

    def save_each(self, states: dict[Path, object]) -> None:
        """Start writing each state as the checkpoint of its folder, once the previous write is done.

        The writer thread empties `states`. Their arrays must not change any more.
        """
        self._start_writer(lambda: self._write_all(states))

    def wait(self) -> bool:
        """Wait for the writer thread, and return False if the last checkpoint failed."""
        if self._writer:
            self._writer.join()
        return not self._failing

    def close(self) -> None:
        self.wait()
        self._chown_all()
        self._locks.close()

    def _chown_all(self) -> None:
        chown_to_owner(self.path, self.path.rglob("*"))

    def _write_all(self, states: dict[Path, object]) -> None:
        self._write_staged(states)
        staged, self._staged, failure, self._stage_error = self._staged, {}, self._stage_error, None
        try:
            for folder in staged:
                _commit(folder)
                inventory = self.inventory_file.inventory
                inventory.checkpoints = inventory.checkpoints | {str(folder.relative_to(self.path))}
            if failure:
                raise failure
            self.inventory_file.save()
            self._chown_all()
        except Exception as error:
            self.problem = (
                f"{error.strerror}; free some space there"
                if isinstance(error, OSError)
                else f"an unexpected error, {error!r}; please report it"
            )
            if not self._failing:
                log.error(
                    "cannot write a checkpoint in %s: %s. The last one is kept", self.path, self.problem
                )
            self.failures, self._failing = self.failures + 1, True
        else:
            if self._failing:
                log.info("checkpoints are being written again")
            self.saved_at, self._failing = time.time(), False


def _consequence(path: Path) -> str:
    """Say what the loss of this checkpoint means for the run."""
    if path.parent.name == INPUT:
        return "a followed folder is read from its start, and flow templates are awaited"
    return "starting afresh. The episodes and the memory are kept"


def _commit(folder: Path) -> None:
    """Make the partial checkpoint the folder's checkpoint, so that this survives a power loss."""
    partial = folder / PARTIAL_CHECKPOINT
    try:
        sync_to_disk(partial)
        partial.replace(folder / CHECKPOINT)
        sync_to_disk(folder)
    except OSError:
        with contextlib.suppress(OSError):
            partial.unlink()
        raise
