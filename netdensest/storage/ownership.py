"""Keeps the files of a state folder private, and usable by the service's user even after root's commands."""

import os
import shutil
import stat
import time
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from netdensest.storage.losses import SET_ASIDE_INFIX, report_loss

# Closing a file that was opened with O_PATH leaves the locks that SQLite holds on it in this process.
OPEN_FOR_CHOWN = getattr(os, "O_PATH", os.O_RDONLY) | os.O_NOFOLLOW | os.O_NONBLOCK


def aside_name(path: Path) -> Path:
    """Return a unique name under which to keep a file that cannot be used, instead of deleting it."""
    return Path(f"{path}{SET_ASIDE_INFIX}{time.time_ns()}")


def chown_to_owner(folder: Path, paths: Iterable[Path]) -> None:
    """If this process is root, give its files among `paths` to the owner of `folder`. Errors are ignored.

    No link is followed, since that user may have planted it.
    """
    with suppress(OSError):
        owner = folder.stat()
        if os.geteuid() != 0 or owner.st_uid == 0:
            return
        for path in paths:
            with suppress(OSError):
                _chown_beneath(folder, path.relative_to(folder).parts, owner)


def _chown_beneath(folder: Path, parts: tuple[str, ...], owner: os.stat_result) -> None:
    """Open a path one component at a time, refusing symbolic links, and chown it unless it has other hard links."""
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        for part in parts:
            parent = descriptor
            descriptor = os.open(part, OPEN_FOR_CHOWN, dir_fd=parent)
            os.close(parent)
        status = os.fstat(descriptor)
        if status.st_uid == 0 and (
            stat.S_ISDIR(status.st_mode) or (stat.S_ISREG(status.st_mode) and status.st_nlink == 1)
        ):
            os.chown(
                f"/proc/self/fd/{descriptor}" if hasattr(os, "O_PATH") else descriptor,
                owner.st_uid,
                owner.st_gid,
            )
    finally:
        os.close(descriptor)


def replace_unwritable(folder: Path, names: Iterable[str]) -> None:
    """Set aside each named entry that this user cannot read and write. A readable one is replaced by a copy."""
    for path in (folder / name for name in names):
        if not path.exists() or os.access(path, os.R_OK | os.W_OK | (os.X_OK if path.is_dir() else 0)):
            continue
        try:
            aside = path.rename(aside_name(path))
        except OSError:  # the folder itself is not this user's, which shows soon enough
            continue
        try:
            _copy(aside, path)
        except OSError as error:
            report_loss(
                "file",
                f"{path} cannot be read or copied ({error.strerror}), so it is set aside as {aside.name}; to use it, "
                "stop the service, give it the folder's owner with chown, and rename it back",
            )
        else:
            report_loss(
                "file", f"{path} was not writable, so it is replaced by a copy and set aside as {aside.name}"
            )


def _copy(source: Path, target: Path) -> None:
    if source.is_dir():
        # Readable files come first, since the first unreadable one ends the copy.
        files = sorted(source.iterdir(), key=lambda file: not os.access(file, os.R_OK))
        target.mkdir(mode=0o700)
        for file in files:
            _copy(file, target / file.name)
        return
    with source.open("rb") as original, open(target, "wb", opener=open_private) as copy:
        shutil.copyfileobj(original, copy)


def open_private(path: str, flags: int) -> int:
    """An opener for `open` that follows no link and creates files for their owner alone, as they hold addresses."""
    return os.open(path, flags | os.O_NOFOLLOW, 0o600)


def make_folder(path: Path) -> None:
    """Create a folder and its missing parents, each accessible to its owner alone."""
    if not path.is_dir():
        make_folder(path.parent)
        path.mkdir(mode=0o700, exist_ok=True)


def sync_to_disk(path: Path) -> None:
    """Wait until a file, or the entries of a folder, would survive a power loss."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
