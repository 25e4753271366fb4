"""Opens the files of captures and flow logs, and explains to the user why one cannot be read."""

import errno
import fcntl
import io
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from netdensest.capture.streams import ByteStream, decompressing_reader
from netdensest.errors import InputError, UsageError

STANDARD_INPUT = "-"
PIPE_BYTES = 1 << 20  # the pipe capacity that is requested, for fewer and larger reads
WATCHED_HEAD_BYTES = 1024  # a growing file whose first so many bytes change was truncated and written anew


class TooManyFiles(InputError):
    """More captures overlap in time than the process may have open."""


class GrowingFile(io.FileIO):
    """A file whose end is not final until `may_grow` is cleared."""

    def __init__(self, path: str) -> None:
        super().__init__(path)
        self.may_grow = False
        self.head = os.pread(self.fileno(), WATCHED_HEAD_BYTES, 0)  # as it was when the file was opened

    @property
    def is_overwritten(self) -> bool:
        """Whether the file has been given other content since it was opened."""
        return os.pread(self.fileno(), len(self.head), 0) != self.head

    def readinto(self, buffer: Any) -> Any:
        return super().readinto(buffer) or (None if self.may_grow else 0)


def open_input(path: str, example: str) -> io.FileIO:
    """Open a file, a pipe or `STANDARD_INPUT`. `example` is a command that pipes something to the latter."""
    if path != STANDARD_INPUT:
        with as_input_error(path):
            raw = io.FileIO(path)
    elif sys.stdin is None or sys.stdin.isatty():
        raise UsageError(f"standard input is not a pipe; try `{example}`")
    else:
        raw = io.FileIO(sys.stdin.fileno(), closefd=False)
    if sys.platform == "linux":
        with suppress(OSError):  # it may not be a pipe, or the size may be refused
            fcntl.fcntl(raw, fcntl.F_SETPIPE_SZ, PIPE_BYTES)
    return raw


def head_of(path: str, size: int) -> bytes:
    """Return the first uncompressed bytes of a file."""
    with as_input_error(path), io.FileIO(path) as raw:
        return ByteStream(b"", decompressing_reader(raw)).peek(size)


def version_of(status: os.stat_result) -> str:
    """Return a text that changes when the file does."""
    return f"{status.st_size}:{status.st_mtime_ns}:{status.st_mode}"


@contextmanager
def as_input_error(path: str) -> Iterator[None]:
    """Turn an `OSError` about `path` into an error that tells the user what to do."""
    try:
        yield
    except OSError as error:
        if error.errno == errno.EMFILE:
            raise TooManyFiles("too many captures overlap in time; join some with mergecap") from None
        raise InputError(
            f"cannot read {path}: {error.strerror}; check the path and its permissions"
        ) from None
