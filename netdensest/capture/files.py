"""The captures that a command names: files, folders, pipes and standard input."""

import contextlib
import errno
import fcntl
import io
import logging
import os
import stat
import sys
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from netdensest.capture.batch import Batch, Frames
from netdensest.capture.merge import merge
from netdensest.capture.reader import Decoder, NotACapture, Reader
from netdensest.errors import InputError, UsageError

log = logging.getLogger(__name__)

STANDARD_INPUT = "-"
PEEK = 16 << 10
SUFFIXES = ".gz", ".zst", ".zstd", ".xz", ".bz2", ".lz4"


class TooManyFiles(InputError):
    pass


@dataclass(frozen=True)
class CaptureFile:
    path: str
    size: int | None  # None for a pipe
    start: int = -1  # the time of the first packet; unknown for a pipe, which is therefore read at once

    @classmethod
    def examine(cls, path: str) -> "CaptureFile":
        """Check that the file is a capture, without consuming a pipe."""
        if path == STANDARD_INPUT:
            return cls(path, None)
        with _explained(path):
            status = os.stat(path)
        if not stat.S_ISREG(status.st_mode):
            return cls(path, None)
        return cls(path, status.st_size, min((time for time, _ in first_packets(path)), default=0))

    def open(self) -> io.FileIO:
        if self.path != STANDARD_INPUT:
            with _explained(self.path):
                raw = io.FileIO(self.path)
        elif sys.stdin is None or sys.stdin.isatty():
            raise UsageError("standard input is not a pipe; try `tcpdump -w - | netdensest replay -`")
        else:
            raw = io.FileIO(sys.stdin.fileno(), closefd=False)
        if self.size is None and sys.platform == "linux":
            with contextlib.suppress(OSError):  # fewer, larger reads, if this is a pipe and we may
                fcntl.fcntl(raw, fcntl.F_SETPIPE_SZ, 1 << 20)
        return raw

    @property
    def name(self) -> str:
        return "standard input" if self.path == STANDARD_INPUT else self.path


class Captures:
    """Damage to one file ends only that file; `check` reports it when the rest has been used."""

    def __init__(self, paths: Sequence[str | os.PathLike[str]]) -> None:
        unique = {os.path.realpath(file.path): file for path in paths for file in _expand(os.fspath(path))}
        self.files = _without_copies(list(unique.values()))
        sizes = [file.size for file in self.files]
        self.size = None if None in sizes else sum(filter(None, sizes))
        self.bytes_read = 0
        self._errors: list[InputError] = []

    @property
    def name(self) -> str:
        others = f" and {len(self.files) - 1:,} more" if len(self.files) > 1 else ""
        return os.path.basename(self.files[0].name) + others

    def batches(self, decode: Decoder) -> Iterator[Batch]:
        return merge((file.start, self._read(file, decode)) for file in self.files)

    def check(self) -> None:
        if self._errors:
            raise InputError("; ".join(map(str, self._errors)))

    def _read(self, file: CaptureFile, decode: Decoder) -> Iterator[Batch]:
        position = 0
        try:
            with file.open() as raw:
                for batch in Reader(raw, file.name).batches(decode):
                    if file.size is not None:
                        self.bytes_read += raw.tell() - position
                        position = raw.tell()
                    yield batch
        except (NotACapture, TooManyFiles):
            raise
        except InputError as error:
            self._errors.append(error)


def _without_copies(files: list[CaptureFile]) -> list[CaptureFile]:
    """A compressed copy beside its original begins with the same packets."""
    starts, kept = {os.path.abspath(file.path): file.start for file in files if file.size is not None}, []
    for file in files:
        original, suffix = os.path.splitext(file.path)
        is_copy = suffix.lower() in SUFFIXES and starts.get(os.path.abspath(original)) == file.start
        if is_copy and first_packets(original) == first_packets(file.path):
            log.warning("%s is a compressed copy of %s, so only that is read", file.path, original)
        else:
            kept.append(file)
    return kept


def _skip(error: Exception) -> None:
    log.warning("skipped: %s", error)


def files_under(folder: str, on_error: Callable[[OSError], None] = _skip) -> list[str]:
    """The regular files and broken links in a folder and below it, hidden ones aside."""
    found = []
    for parent, folders, names in os.walk(folder, onerror=on_error):
        folders[:] = [name for name in folders if not name.startswith(".")]
        found += [os.path.join(parent, name) for name in names if not name.startswith(".")]
    return sorted(path for path in found if os.path.isfile(path) or not os.path.exists(path))


def _expand(path: str) -> list[CaptureFile]:
    if path == STANDARD_INPUT or not Path(path).is_dir():
        return [CaptureFile.examine(path)]
    files = []
    for name in files_under(path):
        try:
            files.append(CaptureFile.examine(name))
        except InputError as error:
            if os.path.exists(name) and not isinstance(error, NotACapture):
                raise
            _skip(error)
    if not files:
        raise InputError(f"the folder {path} holds no pcap or pcapng capture; name one that does")
    return files


def first_packets(path: str) -> list[tuple[int, bytes]]:
    """The times and frames of the first three packets: of so many, one time may be wild."""
    found: list[tuple[int, bytes]] = []

    def note(data: np.ndarray, frames: Frames) -> Batch:
        for time, start, length, *_ in zip(*frames.first(3), strict=True):
            found.append((int(time), data[start : start + length].tobytes()))
        return Batch.empty()

    with _explained(path), io.FileIO(path) as raw:
        try:
            for _ in Reader(raw, path, buffer=PEEK, quiet=True).batches(note):
                if len(found) >= 3:
                    break
        except NotACapture:
            raise
        except InputError:
            pass  # reported when the file is read in earnest
    return found[:3]


@contextlib.contextmanager
def _explained(path: str) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        if error.errno == errno.EMFILE:
            raise TooManyFiles("too many captures overlap in time; join some with mergecap") from None
        raise InputError(
            f"cannot read {path}: {error.strerror}; check the path and its permissions"
        ) from None
