"""Reads the captures that a command names: files, folders, pipes and standard input."""

import io
import logging
import os
import shutil
import stat
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from netdensest.capture.batch import Batch, Frames
from netdensest.capture.file_access import STANDARD_INPUT, TooManyFiles, as_input_error, head_of, open_input
from netdensest.capture.logs.archive import ArchiveReader
from netdensest.capture.logs.log_file import LogFile
from netdensest.capture.logs.nfdump import NEEDS_NFDUMP
from netdensest.capture.logs.playback import Playback
from netdensest.capture.logs.recognition import HEAD_BYTES, is_being_written, recognise
from netdensest.capture.logs.refusals import is_companion_log, refusal
from netdensest.capture.merge import merge
from netdensest.capture.reader import BUFFER_BYTES, Decoder, NotACapture, Reader
from netdensest.errors import InputError

log = logging.getLogger(__name__)

PEEK_BYTES = 16 << 10  # the buffer for reading only the first packets
PEEK_PACKETS = 3  # a file starts at the earliest of this many times, in case one is far in the future
COMPARED_BYTES = 256  # at the start of a file, by which its compressed copy is known
MAX_SKIP_WARNINGS = 10  # for one folder
MAX_ERRORS = 3  # that one message lists
COMPRESSION_SUFFIXES = ".gz", ".zst", ".zstd", ".xz", ".bz2", ".lz4"


class CompanionLog(NotACapture):
    """One of the logs that Zeek or Suricata writes beside its flows, which a folder may hold without a warning."""


@dataclass(frozen=True)
class CaptureFile:
    """One capture to be read: a regular file, a pipe or standard input."""

    path: str
    size: int | None  # None for a pipe
    start: int = -1  # the first packet's time in nanoseconds; -1 for a pipe, so that it is opened first
    # It is set for a flow log, whose `start` goes by the name of an nfcapd file, or 0.
    log: LogFile | None = None

    @classmethod
    def examine(cls, path: str) -> "CaptureFile":
        """Check that the file is a capture or a flow log, without consuming a pipe."""
        if path == STANDARD_INPUT:
            return cls(path, None)
        with as_input_error(path):
            status = os.stat(path)
        if not stat.S_ISREG(status.st_mode):
            return cls(path, None)
        try:
            return cls(path, status.st_size, min((time for time, _ in first_packets(path)), default=0))
        except NotACapture as error:
            if not (found := LogFile.examine(path)):
                raise explained(error, head_of(path, HEAD_BYTES), path) from None
        return cls(path, status.st_size, found.period, found)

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
        if not shutil.which("nfdump") and (
            old := [f.name for f in self.files if f.log and f.log.needs_nfdump]
        ):
            raise InputError(f"{old[0]} {NEEDS_NFDUMP}")
        sizes = [file.size for file in self.files]
        self.size = None if None in sizes else sum(filter(None, sizes))
        self._capture_bytes, self._errors = 0, list[InputError]()
        self.archive = ArchiveReader(self._errors)

    @property
    def bytes_read(self) -> int:
        return self._capture_bytes + self.archive.bytes_read

    @property
    def name(self) -> str:
        others = f" and {len(self.files) - 1:,} more" if len(self.files) > 1 else ""
        return os.path.basename(self.files[0].name) + others

    def batches(
        self, decode: Decoder, playback: Callable[[], Playback] | None = None, buffer: int = BUFFER_BYTES
    ) -> Iterator[Batch]:
        """Return the batches of all the files, in order of time.

        `decode` turns the frames in `buffer` bytes into a batch, and `playback` makes a `Playback` for flow logs.
        """
        streams = [
            (file.start, self._read(file, decode, playback, buffer)) for file in self.files if not file.log
        ]
        if logs := [file.log for file in self.files if file.log]:
            assert playback
            streams.append((-1, self.archive.play_files(logs, playback())))
        return merge(streams)

    def check(self) -> None:
        """Raise an `InputError` if any file could not be read to its end."""
        if errors := self._errors:
            others = f"; and {len(errors) - MAX_ERRORS:,} more files" if len(errors) > MAX_ERRORS else ""
            raise InputError("; ".join(map(str, errors[:MAX_ERRORS])) + others)

    def _read(
        self, file: CaptureFile, decode: Decoder, playback: Callable[[], Playback] | None, buffer: int
    ) -> Iterator[Batch]:
        position = 0
        try:
            with open_input(file.path, "tcpdump -w - | netdensest replay -") as raw:
                reader = Reader(raw, file.name, buffer=buffer)
                try:
                    for batch in reader.batches(decode):
                        if file.size is not None:
                            self._capture_bytes += raw.tell() - position
                            position = raw.tell()
                        yield batch
                except NotACapture as error:  # a pipe could not be examined beforehand
                    head = (stream := reader.unread()).peek(HEAD_BYTES)
                    if not playback or not (kind := recognise(head)):
                        raise explained(error, head, file.name) from None
                    yield from self.archive.play_pipe(stream, kind, file.name, playback())
        except (NotACapture, TooManyFiles):
            raise
        except InputError as error:
            self._errors.append(error)


def explained(error: NotACapture, head: bytes, name: str) -> NotACapture:
    """Return the best error for a file that is neither a capture nor a flow log."""
    kind = CompanionLog if is_companion_log(head, name) else NotACapture
    return kind(refusal(head, name) or str(error))


def _without_copies(files: list[CaptureFile]) -> list[CaptureFile]:
    """Drop each compressed file that lies beside its original and begins with the same bytes."""
    starts = {os.path.abspath(file.path): file.start for file in files if file.size is not None}
    kept = []
    for file in files:
        original, suffix = os.path.splitext(file.path)
        is_copy = (
            suffix.lower() in COMPRESSION_SUFFIXES and starts.get(os.path.abspath(original)) == file.start
        )
        if is_copy and head_of(original, COMPARED_BYTES) == head_of(file.path, COMPARED_BYTES):
            log.warning("%s is a compressed copy of %s, so only that is read", file.path, original)
        else:
            kept.append(file)
    return kept


def _log_skipped(error: Exception) -> None:
    log.warning("skipped: %s", error)


def files_under(folder: str, on_error: Callable[[OSError], None] = _log_skipped) -> list[str]:
    """List the regular files and broken links in a folder and below it, except hidden and unfinished ones.

    Links to folders are followed last, and no folder is listed twice.
    """
    found, tops, seen = list[str](), [folder], set[str]()
    for top in tops:
        for parent, folders, names in os.walk(top, onerror=on_error):
            if (real := os.path.realpath(parent)) in seen:
                folders.clear()
                continue
            seen.add(real)
            folders[:] = [name for name in folders if not name.startswith(".")]
            tops += filter(os.path.islink, (os.path.join(parent, name) for name in sorted(folders)))
            visible = (name for name in names if not name.startswith(".") and not is_being_written(name))
            found += (os.path.join(parent, name) for name in visible)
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
    if captures := [file for file in files if not file.log]:  # logs beside them describe the same traffic
        others += [NotACapture(f"{file.path} is a flow log among captures") for file in files if file.log]
    if files:
        others = [other for other in others if not isinstance(other, CompanionLog)]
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

    with as_input_error(path), io.FileIO(path) as raw:
        try:
            for _ in Reader(raw, path, buffer=PEEK_BYTES, quiet=True).batches(collect):
                if len(found) >= PEEK_PACKETS:
                    break
        except NotACapture:
            raise
        except InputError:
            pass  # reported when the file is read in full
    return found[:PEEK_PACKETS]
