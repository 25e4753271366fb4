"""Follows a folder or a file that captures or flow logs are written to, and reads each packet or row once.

A file is identified by its first packet or row and not by its name, so it may be renamed or compressed, and names may
be reused. The position in a capture is kept as the number of packets read.
"""

import glob
import logging
import os
import time
from collections import Counter, deque
from collections.abc import Generator, Iterator
from dataclasses import dataclass, replace

import numpy as np

from netdensest.capture.batch import LATEST_TIME, Batch, Frames, InputWarning
from netdensest.capture.file_access import GrowingFile, head_of, version_of
from netdensest.capture.files import CompanionLog, explained, files_under, first_packets
from netdensest.capture.live.base import FileProgress, LiveInput, LiveInputState, PollResult
from netdensest.capture.live.followed_logs import FollowedLogs
from netdensest.capture.logs.log_file import LogFile
from netdensest.capture.logs.playback import Playback
from netdensest.capture.logs.recognition import HEAD_BYTES
from netdensest.capture.reader import PAUSE, Decoder, NotACapture, Reader
from netdensest.capture.streams import is_compressed
from netdensest.errors import InputError

log = logging.getLogger(__name__)

SCAN_EVERY_SECONDS = 0.5
PAUSE_TO_SCAN_TIME_RATIO = 10  # a large folder is scanned less often, so that scans take little of the time
MAX_SCAN_PAUSE_SECONDS = 10
MAX_MISSED_SCANS = 1200  # a file's progress is forgotten after about ten minutes without the file
MAX_SKIP_WARNINGS = 10  # a folder full of other files must not flood the log
# After a finished flow log, the other files of its period are waited for. nfcapd closes its files together, while
# other logs may be copied into the folder one by one.
NFCAPD_WAIT_SECONDS, OTHER_LOG_WAIT_SECONDS = 2, 20
BUFFER_BYTES = 1 << 20
MIN_CAPTURE_BYTES = 24  # pcap's file header; a shorter file may yet become a capture
IDENTITY_BYTES = 64  # of the first frame; identities are saved in checkpoints


@dataclass(frozen=True)
class _File:
    """A file as the last scan of the folder found it."""

    path: str
    version: str  # changes when the file does
    identity: str | None  # None while it holds no packet or row
    start: int  # the time of its first packet, in nanoseconds; 0 for a flow log
    size: int
    log: LogFile | None = None


class FolderInput(LiveInput):
    """The input that reads a folder's files, oldest first, and waits for the newest to grow.

    If `path` is a file, that is read with its rotated files, whose names begin with its own.
    """

    keeps_unread_input = True

    def __init__(self, path: str, decode: Decoder, playback: Playback) -> None:
        self._folder, self._prefix = (
            os.path.split(os.path.abspath(path)) if os.path.isfile(path) else (path, "")
        )
        self.name = f"{'file' if self._prefix else 'folder'} {path}"
        self._decode, self._playback, self._logs = decode, playback, FollowedLogs(playback)
        self._files: dict[str, _File] = {}
        self._progress: dict[str, FileProgress] = {}
        self._next_scan = 0.0
        self._unread: deque[_File] = deque()  # as of the last scan, oldest first, without the open file
        self._undated: list[LogFile] = []  # the unread logs whose time is not known yet
        self._present: set[str | None] = set()  # the identities that the last scan found
        self._interrupted: set[str] = set()  # the files that the last run was reading, until the first scan
        self._warned_of_overlap = False
        self._reading: str | None = None  # the identity of the open file
        self._last_seen: dict[str, _File] = {}  # by identity
        self._lost: Counter[InputWarning] = Counter()
        self._warned_paths: set[str] = set()
        self._batches = self._read_for_ever()

    def poll(self, timeout: float) -> PollResult:
        if time.monotonic() >= self._next_scan:
            self._scan()
        if self._lost:
            lost, self._lost = self._lost, Counter()
            return PollResult(replace(Batch.empty(), input_warnings=lost))
        if (batch := next(self._batches)) is not None:
            return PollResult(batch)
        time.sleep(timeout)
        return PollResult(drained_at=0)

    def close(self) -> None:
        self._batches.close()
        self._logs.close()

    @property
    def can_snapshot(self) -> bool:
        return not self._playback.is_mid_step

    def snapshot(self) -> LiveInputState:
        files = {identity: replace(progress) for identity, progress in self._progress.items()}
        return LiveInputState(files, self._playback.held(), self._playback.played_until)

    def restore(self, saved: LiveInputState, known_until: int) -> None:
        self._progress = {identity: replace(progress) for identity, progress in saved.files.items()}
        self._interrupted = {
            key for key, each in saved.files.items() if not (each.finished_version or each.missed_scans)
        }
        self._playback.restore(saved.records, saved.played_until, known_until)

    def _scan(self) -> None:
        """List the folder again, and forget the progress of files that have long been gone."""
        began = time.monotonic()
        self.problem = None if os.path.isdir(self._folder) else "it does not exist"
        found = map(self._examine, [] if self.problem else self._paths())
        self._files = {file.path: file for file in found if file}
        self._skip_logs_among_captures()
        self._present = present = {file.identity for file in self._files.values()}
        self._logs.times = {
            identity: time for identity, time in self._logs.times.items() if identity in present
        }
        if not self.problem:
            self._note_losses(present)
        for identity, progress in list(self._progress.items()):
            progress.missed_scans = 0 if identity in present or self.problem else progress.missed_scans + 1
            if progress.missed_scans > MAX_MISSED_SCANS:
                del self._progress[identity]
        self._unread, now = deque(self._find_unread()), time.monotonic()
        self._undated = [
            file.log for file in self._unread if file.log and file.identity not in self._logs.times
        ]
        self._next_scan = now + min(
            max(SCAN_EVERY_SECONDS, PAUSE_TO_SCAN_TIME_RATIO * (now - began)), MAX_SCAN_PAUSE_SECONDS
        )

    def _skip_logs_among_captures(self) -> None:
        """Leave out the flow logs beside captures, which describe the same traffic. nfcapd files are kept."""
        if any(file.identity and not file.log for file in self._files.values()):
            for path, file in self._files.items():
                if file.log and file.log.kind.container != "nfcapd":
                    self._warn_skipped(path, NotACapture(f"{path} is a flow log among captures"))
                    self._files[path] = replace(file, identity=None, log=None)

    def _paths(self) -> list[str]:
        if not self._prefix:
            return files_under(self._folder, self._warn_skipped_folder)
        return sorted(glob.glob(glob.escape(os.path.join(self._folder, self._prefix)) + "*"))

    def _note_losses(self, present: set[str | None]) -> None:
        """Record a warning for each file that vanished before it was fully read.

        An open file is exempt, because it can still be read without a name.
        """
        if gone := self._interrupted - present:
            text = "a file that the last run was reading is gone, with what it got since; follow its rotated files too"
            self._lost[InputWarning("overwritten", text)] += len(gone)
        self._interrupted = set()
        for identity in self._last_seen.keys() - present - {self._reading}:
            file, progress = self._last_seen.pop(identity), self._progress.get(identity, FileProgress())
            is_read = progress.bytes >= file.size or progress.finished_version == file.version
            if not is_read and not self._logs.is_open(identity):
                text = f"{file.path} was overwritten or deleted before it was all read; keep more files"
                self._lost[InputWarning("overwritten", text)] += 1
        self._last_seen |= {file.identity: file for file in self._files.values() if file.identity}

    def _examine(self, path: str) -> _File | None:
        try:
            status = os.stat(path)
        except OSError:
            return None
        version, known = version_of(status), self._files.get(path)
        if known and known.version == version:
            return known
        try:
            first = first_packets(path) if status.st_size >= MIN_CAPTURE_BYTES else []
        except NotACapture as error:
            found = self._examine_log(path, error)
            return _File(path, version, found.identity if found else None, 0, status.st_size, found)
        except InputError as error:
            self._warn_skipped(path, error)
            first = []
        return _File(
            path, version, _identity(first), min((time for time, _ in first), default=0), status.st_size
        )

    def _examine_log(self, path: str, error: NotACapture) -> LogFile | None:
        """Return the flow log in a file that is no capture, or else warn of the file."""
        try:
            if not (found := LogFile.examine(path)):
                raise explained(error, head_of(path, HEAD_BYTES), path)
        except InputError as refusal:
            if not isinstance(refusal, CompanionLog):
                self._warn_skipped(path, refusal)
            return None
        # Earlier releases knew an nfcapd file by its name.
        name = os.path.relpath(path, self._folder).removesuffix(".gz")
        if found.identity and name in self._progress:
            self._progress[found.identity] = self._progress.pop(name)
        return found

    def _warn_skipped(self, path: str, error: Exception) -> None:
        """Log that a path is skipped: once per path, however often it changes, and for a limited number of paths."""
        if path not in self._warned_paths and len(self._warned_paths) < MAX_SKIP_WARNINGS:
            self._warned_paths.add(path)
            last = ". No more such warnings follow" if len(self._warned_paths) == MAX_SKIP_WARNINGS else ""
            log.warning("skipped: %s%s", error, last)

    def _warn_skipped_folder(self, error: OSError) -> None:
        self._warn_skipped(error.filename, error)

    def _find_unread(self) -> list[_File]:
        """Return the files with unread content, oldest first.

        Of a file and its copies, only the first by name counts.
        """
        by_identity = {file.identity: file for file in reversed(self._files.values())}
        unread = [
            file
            for identity, file in by_identity.items()
            if identity not in (None, self._reading)
            and self._progress.get(identity or "", FileProgress()).finished_version != file.version
            and not self._logs.is_open(identity, file.version)
        ]
        return sorted(unread, key=lambda file: (self._start_of(file), file.path))

    def _start_of(self, file: _File) -> int:
        return self._logs.times.get(file.identity or "", file.start)

    def _next_time(self) -> int:
        """Return about when the traffic of the next unread file begins."""
        return 0 if self._undated else self._start_of(self._unread[0]) if self._unread else LATEST_TIME

    def _read_for_ever(self) -> Generator[Batch | None, None, None]:
        """Yield the batches of one file after another, and None while there is nothing to read."""
        while True:
            while self._undated:
                undated = self._undated.pop()
                self._logs.times[undated.identity or ""] = undated.first_time()
                self._unread = self._unread if self._undated else deque(self._find_unread())
                yield Batch.empty()
            try:
                yield from self._logs.finish_idle(self._present)
            except (InputError, OSError) as error:
                self._warn_skipped(self._folder, error)
            if not self._unread or self._undated:
                yield None
                continue
            file = self._unread.popleft()
            progress = self._progress.setdefault(file.identity or "", FileProgress())
            try:
                self._reading = file.identity
                yield from self._read_log(file.log, progress) if file.log else self._read(file, progress)
            except InputError as error:
                self._warn_skipped(file.path, error)
                progress.finished_version = file.version
            except OSError:  # renamed or overwritten since the scan; the next one sorts it out
                self._next_scan = 0
            self._reading = None
            if not self._next_scan:
                yield None

    def _read_log(self, file: LogFile, progress: FileProgress) -> Iterator[Batch | None]:
        """Take a log's rows beyond `progress`, and play all that no later record should change.

        After a finished file, those of other exporters for the same period are waited for.
        """
        yield from self._logs.read(file, progress, self._next_time)
        wait = NFCAPD_WAIT_SECONDS if file.kind.container == "nfcapd" else OTHER_LOG_WAIT_SECONDS
        settled_at = time.monotonic() + wait * (not self._logs.is_open(file.identity))
        while time.monotonic() < settled_at and not self._unread:
            yield None
        if not file.period:
            yield from self._playback.play_settled(self._next_time())
        elif self._next_time() > file.period:  # the names may be in any zone, so only their order counts
            yield from self._playback.play_settled()

    def _read(self, file: _File, progress: FileProgress) -> Iterator[Batch | None]:
        """Yield the file's packets beyond `progress`, and None while waiting for it to grow.

        Raises FileNotFoundError if the path turns out to hold another capture by now.
        """
        position = 0

        def decode_new(data: np.ndarray, frames: Frames) -> Batch:
            nonlocal position
            seen = max(progress.packets - position, 0)
            position += len(frames.time)
            if position > progress.packets and progress.is_superseded and not self._warned_of_overlap:
                self._warned_of_overlap = True
                log.warning(
                    "%s grew after a newer file began, so two programs seem to write there; give each its own folder",
                    file.path,
                )
            progress.packets = max(progress.packets, position)
            return self._decode(data, frames.take(slice(seen, None)))

        with GrowingFile(file.path) as raw:
            if _identity(first_packets(file.path)) != file.identity:
                raise FileNotFoundError(file.path)
            raw.may_grow = is_plain = not is_compressed(raw.head)
            reader = Reader(raw, file.path, buffer=BUFFER_BYTES, quiet=not is_plain)
            for batch in reader.batches(decode_new):
                progress.bytes = raw.tell()
                if batch is not PAUSE:
                    yield batch
                elif self._unread:
                    raw.may_grow = False  # the writer has moved on
                else:
                    yield None
                if raw.is_overwritten:
                    raise FileNotFoundError(file.path)
            status = os.fstat(raw.fileno())
            progress.finished_version = version_of(status) if status.st_size == raw.tell() else file.version
            progress.is_superseded = is_plain
            if self._files.get(file.path, file).identity == file.identity:
                self._files[file.path] = replace(file, version=progress.finished_version)


def _identity(first: list[tuple[int, bytes]]) -> str | None:
    """Identify a capture by the time and leading bytes of its first packet."""
    if not first:
        return None
    timestamp, frame = first[0]
    return f"{timestamp}:{frame[:IDENTITY_BYTES].hex()}"
