"""A state folder stays its owner's, though root's commands write to it too."""

import logging
import os
import shutil
import stat
import time
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

log = logging.getLogger(__name__)

ASIDE = ".set-aside-"


def aside_name(path: Path) -> Path:
    return Path(f"{path}{ASIDE}{time.time_ns()}")


def hand_over(folder: Path, paths: Iterable[Path]) -> None:
    """Give what root has made to the folder's owner. No link is followed, as that user may have planted it."""
    with suppress(OSError):
        owner = folder.stat()
        for path in paths if os.geteuid() == 0 != owner.st_uid else ():
            with suppress(OSError):
                _give(folder, path.relative_to(folder).parts, owner)


def _give(folder: Path, parts: tuple[str, ...], owner: os.stat_result) -> None:
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        for part in parts:
            descriptor, parent = (
                os.open(part, os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK, dir_fd=descriptor),
                descriptor,
            )
            os.close(parent)
        status = os.fstat(descriptor)
        if status.st_uid == 0 and (stat.S_ISDIR(status.st_mode) or status.st_nlink == 1):
            os.fchown(descriptor, owner.st_uid, owner.st_gid)
    finally:
        os.close(descriptor)


def reclaim(folder: Path, names: Iterable[str]) -> None:
    """Replace each of these that this user cannot write by a copy of it, or else by nothing."""
    for path in (folder / name for name in names):
        if not path.exists() or os.access(path, os.R_OK | os.W_OK | os.X_OK * path.is_dir()):
            continue
        try:
            aside = path.rename(aside_name(path))
        except OSError:  # the folder itself is not this user's, which shows soon enough
            continue
        try:
            _copy(aside, path)
        except OSError as error:
            log.warning(
                "%s cannot be read or copied (%s), so it is set aside as %s; to use it, stop the service, "
                "give it the folder's owner with chown, and rename it back",
                *(path, error.strerror, aside.name),
            )
        else:
            log.warning(
                "%s was not writable, so it is replaced by a copy and set aside as %s", path, aside.name
            )


def _copy(source: Path, target: Path) -> None:
    if source.is_dir():
        files = sorted(source.iterdir(), key=lambda file: not os.access(file, os.R_OK))
        target.mkdir(mode=0o700)
        for file in files:
            _copy(file, target / file.name)
        return
    with source.open("rb") as original, open(target, "wb", opener=private) as copy:
        shutil.copyfileobj(original, copy)


def private(path: str, flags: int) -> int:
    """An opener for files that hold addresses."""
    return os.open(path, flags | os.O_NOFOLLOW, 0o600)


def make_folder(path: Path) -> None:
    """With those above it, each for its owner alone."""
    if not path.is_dir():
        make_folder(path.parent)
        path.mkdir(mode=0o700, exist_ok=True)
