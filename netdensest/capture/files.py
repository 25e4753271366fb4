"""Reads the captures that a command names: files, folders, pipes and standard input."""

import contextlib
import errno
import fcntl
import io
import logging
import os
import shutil
import stat
import sys
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby
from pathlib import Path

import numpy as np

from netdensest.capture.batch import LATEST_TIME, Batch, Frames
from netdensest.capture.logs.formats import (
    HEAD_BYTES,
    NEEDS_NFDUMP,
    LogKind,
    is_being_written,
    period_of,
    recognise,
)
from netdensest.capture.logs.playback import Playback
from netdensest.capture.logs.reader import LogStream, read_log
from netdensest.capture.logs.records import Parsed
from netdensest.capture.merge import merge
from netdensest.capture.reader import BUFFER_BYTES, Decoder, NotACapture, Reader
from netdensest.capture.streams import decompressing_reader, is_compressed
from netdensest.errors import InputError, UsageError
from netdensest.settings.units import HOUR

log = logging.getLogger(__name__)

STANDARD_INPUT = "-"
PEEK_BYTES = 16 << 10  # the buffer for reading only the first packets
PEEK_PACKETS = 3  # a file starts at the earliest of this many times, in case one is far in the future
PIPE_BYTES = 1 << 20  # the pipe capacity that is requested, for fewer and larger reads
COMPARED_BYTES = 256  # at the start of a file, by which its compressed copy is known
MAX_RECORD_AGE = 2 * HOUR  # of a flow's start, when nfcapd stores it; an older one is played late
MAX_SKIP_WARNINGS = 10  # for one folder
COMPRESSION_SUFFIXES = ".gz", ".zst", ".zstd", ".xz", ".bz2", ".lz4"


class TooManyFiles(InputError):
    """More captures overlap in time than the process may have open."""

    pass


@dataclass(frozen=True)
class CaptureFile:
    """One capture to be read: a regular file, a pipe or standard input."""

    path: str
    size: int | None  # None for a pipe
    start: int = -1  # the first packet's time in nanoseconds; -1 for a pipe, so that it is opened first
    # It is set for a flow log, whose `start` goes by the name of an nfcapd file, or 0.
    log_kind: LogKind | None = None

    @classmethod
    def examine(cls, path: str) -> "CaptureFile":
        """Check that the file is a capture or a flow log, without consuming a pipe."""
        if path == STANDARD_INPUT:
            return cls(path, None)
        with _as_input_error(path):
            status = os.stat(path)
        if not stat.S_ISREG(status.st_mode):
            return cls(path, None)
        try:
            return cls(path, status.st_size, min((time for time, _ in first_packets(path)), default=0))
        except NotACapture:
            if not (kind := log_kind_of(path)):
                raise
        return cls(path, status.st_size, period_of(path), kind)

    def open(self) -> io.FileIO:
        if self.path != STANDARD_INPUT:
            with _as_input_error(self.path):
                raw = io.FileIO(self.path)
        elif sys.stdin is None or sys.stdin.isatty():
            raise UsageError("standard input is not a pipe; try `tcpdump -w - | netdensest replay -`")
        else:
            raw = io.FileIO(sys.stdin.fileno(), closefd=False)
        if self.size is None and sys.platform == "linux":
            with contextlib.suppress(OSError):  # it may not be a pipe, or the size may be refused
                fcntl.fcntl(raw, fcntl.F_SETPIPE_SZ, PIPE_BYTES)
        return raw

    @property
    def name(self) -> str:
        return "standard input" if self.path == STANDARD_INPUT else self.path


class Captures:
    """A set of captures that are read as one stream, in order of time.

    A corrupt record ends only its own file. Call `check` after reading to have it reported.
    """

    def __init__(self, paths: Sequence[str | os.PathLike[str]]) -> None:
        unique = {os.path.realpath(file.path): file for path in paths for file in _expand(os.fspath(path))}
        self.files = _without_copies(list(unique.values()))
        if not shutil.which("nfdump") and (archive := [f.name for f in self.files if f.log_kind == "nfcapd"]):
            raise InputError(f"{archive[0]} {NEEDS_NFDUMP}")
        sizes = [file.size for file in self.files]
        self.size = None if None in sizes else sum(filter(None, sizes))
        self.bytes_read = 0
        self._errors: list[InputError] = []

    @property
    def name(self) -> str:
        others = f" and {len(self.files) - 1:,} more" if len(self.files) > 1 else ""
        return os.path.basename(self.files[0].name) + others

    def batches(
        self, decode: Decoder, playback: Callable[[], Playback] | None = None, buffer: int = BUFFER_BYTES
    ) -> Iterator[Batch]:
        """`decode` turns the frames in `buffer` bytes into a batch, and `playback` makes what plays flow logs."""
        streams = [
            (file.start, self._read(file, decode, playback, buffer))
            for file in self.files
            if not file.log_kind
        ]
        if logs := sorted((file for file in self.files if file.log_kind), key=lambda file: file.start):
            assert playback
            streams.append((-1, self._play(logs, playback())))
        return merge(streams)

    def check(self) -> None:
        """Raise an `InputError` if any file could not be read to its end."""
        if self._errors:
            raise InputError("; ".join(map(str, self._errors)))

    def _read(
        self, file: CaptureFile, decode: Decoder, playback: Callable[[], Playback] | None, buffer: int
    ) -> Iterator[Batch]:
        position = 0
        try:
            with file.open() as raw:
                reader = Reader(raw, file.name, buffer=buffer)
                try:
                    for batch in reader.batches(decode):
                        if file.size is not None:
                            self.bytes_read += raw.tell() - position
                            position = raw.tell()
                        yield batch
                except NotACapture:  # a pipe could not be examined beforehand
                    if not playback or not recognise((stream := reader.unread()).peek(HEAD_BYTES)):
                        raise
                    with contextlib.closing(playback()) as player:
                        with self._noting_errors():
                            yield from map(player.add, read_log(stream, file.name, None))
                        yield from player.play()
        except (NotACapture, TooManyFiles):
            raise
        except InputError as error:
            self._errors.append(error)

    @contextlib.contextmanager
    def _noting_errors(self) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            self._errors.append(error)

    def _play(self, logs: Sequence[CaptureFile], player: Playback) -> Iterator[Batch]:
        """Play flow logs, which are in order of their periods.

        Any record may be the earliest, so all are read first, unless the names of nfcapd files give their periods.
        Each file counts as half read once it is parsed, and the rest follows its traffic's time.
        """
        has_periods, unplayed = all(file.start for file in logs), deque[tuple[int, int]]()  # ends, and bytes
        began = 0

        def played(until: int) -> Iterator[Batch]:
            nonlocal began
            for batch in player.play(until):
                began = began or player.played_until
                while unplayed and unplayed[0][0] <= player.played_until:
                    self.bytes_read += unplayed.popleft()[1]
                if unplayed:
                    end, size = unplayed[0]
                    done = size * (player.played_until - began) // max(end - began, 1)
                    unplayed[0], self.bytes_read, began = (
                        (end, size - done),
                        self.bytes_read + done,
                        player.played_until,
                    )
                yield batch

        with contextlib.closing(player):
            for _, files in groupby(logs, lambda file: file.start):
                for file in files:
                    with self._noting_errors():
                        yield from map(player.add, read_log_file(file.path))
                    self.bytes_read += (file.size or 0) // 2
                    unplayed.append((player.latest_end, ((file.size or 0) + 1) // 2))
                if has_periods:
                    yield from played(player.latest_end - MAX_RECORD_AGE)
            yield from played(LATEST_TIME)


def log_kind_of(path: str) -> LogKind | None:
    with _as_input_error(path), io.FileIO(path) as raw:
        return recognise(LogStream(b"", decompressing_reader(raw)).peek(HEAD_BYTES))


def read_log_file(path: str) -> Iterator[Parsed]:
    with _as_input_error(path), io.FileIO(path) as raw:
        plain_path = None if is_compressed(os.pread(raw.fileno(), HEAD_BYTES, 0)) else path
        yield from read_log(LogStream(b"", decompressing_reader(raw)), path, plain_path)


def _without_copies(files: list[CaptureFile]) -> list[CaptureFile]:
    """Drop each compressed file that lies beside its original and begins with the same bytes."""
    starts = {os.path.abspath(file.path): file.start for file in files if file.size is not None}
    kept = []
    for file in files:
        original, suffix = os.path.splitext(file.path)
        is_copy = (
            suffix.lower() in COMPRESSION_SUFFIXES and starts.get(os.path.abspath(original)) == file.start
        )
        if is_copy and _head(original) == _head(file.path):
            log.warning("%s is a compressed copy of %s, so only that is read", file.path, original)
        else:
            kept.append(file)
    return kept


def _head(path: str) -> bytes:
    with _as_input_error(path), io.FileIO(path) as raw:
        return LogStream(b"", decompressing_reader(raw)).peek(COMPARED_BYTES)


def _log_skipped(error: Exception) -> None:
    log.warning("skipped: %s", error)


def files_under(folder: str, on_error: Callable[[OSError], None] = _log_skipped) -> list[str]:
    """List the regular files and broken links in a folder and below it, except hidden and unfinished ones."""
    found = []
    for parent, folders, names in os.walk(folder, onerror=on_error):
        folders[:] = [name for name in folders if not name.startswith(".")]
        found += [
            os.path.join(parent, name)
            for name in names
            if not name.startswith(".") and not is_being_written(name)
        ]
    return sorted(path for path in found if os.path.isfile(path) or not os.path.exists(path))


def _expand(path: str) -> list[CaptureFile]:
    """Return the capture at `path` or, for a folder, the captures under it. Other files there are skipped."""
    if path == STANDARD_INPUT or not Path(path).is_dir():
        return [CaptureFile.examine(path)]
    files, others = [], []
    for name in files_under(path):
        try:
            files.append(CaptureFile.examine(name))
        except InputError as error:
            if os.path.exists(name) and not isinstance(error, NotACapture):
                raise
            others.append(error)
    if captures := [file for file in files if not file.log_kind]:  # logs beside them tell of the same traffic
        others += [
            NotACapture(f"{file.path} is a flow log among captures") for file in files if file.log_kind
        ]
    for other in others[:MAX_SKIP_WARNINGS]:
        _log_skipped(other)
    if len(others) > MAX_SKIP_WARNINGS:
        log.warning("skipped: %d more files in %s", len(others) - MAX_SKIP_WARNINGS, path)
    if not files:
        raise InputError(
            f"the folder {path} holds no pcap or pcapng capture and no flow log; name one that does"
        )
    return captures or files


def first_packets(path: str) -> list[tuple[int, bytes]]:
    """Return the times and frames of a file's first few packets."""
    found: list[tuple[int, bytes]] = []

    def collect(data: np.ndarray, frames: Frames) -> Batch:
        for time, start, length, *_ in zip(*frames.first(PEEK_PACKETS), strict=True):
            found.append((int(time), data[start : start + length].tobytes()))
        return Batch.empty()

    with _as_input_error(path), io.FileIO(path) as raw:
        try:
            for _ in Reader(raw, path, buffer=PEEK_BYTES, quiet=True).batches(collect):
                if len(found) >= PEEK_PACKETS:
                    break
        except NotACapture:
            raise
        except InputError:
            pass  # reported when the file is read in full
    return found[:PEEK_PACKETS]


@contextlib.contextmanager
def _as_input_error(path: str) -> Iterator[None]:
    """Turn an `OSError` about `path` into an error that tells the user what to do."""
    try:
        yield
    except OSError as error:
        if error.errno == errno.EMFILE:
            raise TooManyFiles("too many captures overlap in time; join some with mergecap") from None
        raise InputError(
            f"cannot read {path}: {error.strerror}; check the path and its permissions"
        ) from None
