"""Follows a folder that `tcpdump -G`, dumpcap or nfcapd writes to, and reads each packet once.

A capture is identified by its first packet and not by its name, so it may be renamed or compressed, and names may be
reused. The position in a file is kept as the number of packets read.
"""

import io
import logging
import os
import time
from collections import Counter, deque
from collections.abc import Generator, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from netdensest.capture.batch import Batch, Frames, InputWarning
from netdensest.capture.files import files_under, first_packets, log_kind_of, read_log_file
from netdensest.capture.live.base import FileProgress, LiveInput, LiveInputState, PollResult
from netdensest.capture.logs.formats import period_of
from netdensest.capture.logs.playback import Playback
from netdensest.capture.reader import PAUSE, Decoder, Reader
from netdensest.capture.streams import is_compressed
from netdensest.errors import InputError
from netdensest.settings.units import MINUTE, SECOND

log = logging.getLogger(__name__)

SCAN_EVERY_SECONDS = 0.5
PAUSE_TO_SCAN_TIME_RATIO = 10  # a large folder is scanned less often, so that scans take little of the time
MAX_SCAN_PAUSE_SECONDS = 10
MAX_MISSED_SCANS = 1200  # a file's progress is forgotten after about ten minutes without the file
MAX_SKIP_WARNINGS = 10  # a folder full of other files must not flood the log
SETTLING_SECONDS = 2  # after an nfcapd file, for the files of other exporters to appear
MAX_EXPORT_DELAY = 30 * MINUTE  # the longest active timeout that is waited for
IDLE_TIMEOUT = 15 * SECOND  # after which exporters usually send the record of a flow that has ended
BUFFER_BYTES = 1 << 20
HEAD_BYTES = 1024  # these are compared after each batch, to notice that the file was overwritten in place
MIN_CAPTURE_BYTES = 24  # pcap's file header; a shorter file may yet become a capture
IDENTITY_BYTES = 64  # of the first frame; identities are saved in checkpoints


@dataclass(frozen=True)
class _File:
    """A file as the last scan of the folder found it."""

    path: str
    version: str  # changes when the file does
    identity: str | None  # None while it holds no packet
    start: int  # the time of its first packet, in nanoseconds
    size: int
    is_nfcapd: bool = False


class _GrowingFile(io.FileIO):
    """A file whose end is not final until `may_grow` is cleared."""

    may_grow = False

    def readinto(self, buffer: Any) -> Any:
        return super().readinto(buffer) or (None if self.may_grow else 0)


class FolderInput(LiveInput):
    """The input that reads a folder's captures, oldest first, and waits for the newest to grow."""

    keeps_unread_input = True

    def __init__(self, folder: str, decode: Decoder, playback: Playback) -> None:
        self.name = f"folder {folder}"
        self._folder, self._decode, self._playback = folder, decode, playback
        self._files: dict[str, _File] = {}
        self._progress: dict[str, FileProgress] = {}
        self._next_scan = 0.0
        self._unread: deque[_File] = deque()  # as of the last scan, oldest first, without the open file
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
        self._playback.close()

    def snapshot(self) -> LiveInputState:
        files = {identity: replace(progress) for identity, progress in self._progress.items()}
        return LiveInputState(files, self._playback.held(), self._playback.played_until)

    def restore(self, saved: LiveInputState) -> None:
        self._progress = {identity: replace(progress) for identity, progress in saved.files.items()}
        self._playback.restore(saved.records, saved.played_until)

    def _scan(self) -> None:
        """List the folder again, and forget the progress of files that have long been gone."""
        began = time.monotonic()
        self.problem = None if os.path.isdir(self._folder) else "it does not exist"
        found = (
            self._examine(path)
            for path in ([] if self.problem else files_under(self._folder, self._warn_skipped_folder))
        )
        self._files = {file.path: file for file in found if file}
        present = {file.identity for file in self._files.values()}
        if not self.problem:
            self._note_losses(present)
        for identity, progress in list(self._progress.items()):
            progress.missed_scans = 0 if identity in present or self.problem else progress.missed_scans + 1
            if progress.missed_scans > MAX_MISSED_SCANS:
                del self._progress[identity]
        self._unread, now = deque(self._find_unread()), time.monotonic()
        self._next_scan = now + min(
            max(SCAN_EVERY_SECONDS, PAUSE_TO_SCAN_TIME_RATIO * (now - began)), MAX_SCAN_PAUSE_SECONDS
        )

    def _note_losses(self, present: set[str | None]) -> None:
        """Record a warning for each file that vanished before it was fully read.

        The open file is exempt, because it can still be read without a name.
        """
        for identity in self._last_seen.keys() - present - {self._reading}:
            file, progress = self._last_seen.pop(identity), self._progress.get(identity, FileProgress())
            if progress.bytes < file.size and progress.finished_version != file.version:
                text = f"{file.path} was overwritten or deleted before it was all read; keep more files"
                self._lost[InputWarning("overwritten", text)] += 1
        self._last_seen |= {file.identity: file for file in self._files.values() if file.identity}

    def _examine(self, path: str) -> _File | None:
        try:
            status = os.stat(path)
        except OSError:
            return None
        version, known = _version(status), self._files.get(path)
        if known and known.version == version:
            return known
        try:
            first = first_packets(path) if status.st_size >= MIN_CAPTURE_BYTES else []
        except InputError as error:
            with suppress(InputError):
                if log_kind_of(path) == "nfcapd":  # nfcapd never changes a file that has its final name
                    identity = os.path.relpath(path, self._folder).removesuffix(".gz")
                    return _File(path, version, identity, period_of(path), status.st_size, is_nfcapd=True)
            self._warn_skipped(path, error)
            first = []
        return _File(
            path, version, _identity(first), min((time for time, _ in first), default=0), status.st_size
        )

    def _warn_skipped(self, path: str, error: Exception) -> None:
        """Log that a path is skipped: once per path, however often it changes, and for a limited number of paths."""
        if path not in self._warned_paths and len(self._warned_paths) < MAX_SKIP_WARNINGS:
            self._warned_paths.add(path)
            last = ". No more such warnings follow" if len(self._warned_paths) == MAX_SKIP_WARNINGS else ""
            log.warning("skipped: %s%s", error, last)

    def _warn_skipped_folder(self, error: OSError) -> None:
        self._warn_skipped(error.filename, error)

    def _find_unread(self) -> list[_File]:
        """Return the files with unread content, oldest first. Of a file and its copies, only the first by name
        counts.
        """
        by_identity = {file.identity: file for file in reversed(self._files.values())}
        unread = [
            file
            for identity, file in by_identity.items()
            if identity not in (None, self._reading)
            and self._progress.get(identity or "", FileProgress()).finished_version != file.version
        ]
        return sorted(unread, key=lambda file: (file.start, file.path))

    def _read_for_ever(self) -> Generator[Batch | None, None, None]:
        """Yield the batches of one file after another, and None while there is nothing to read."""
        while True:
            if not self._unread:
                yield None
                continue
            file = self._unread.popleft()
            progress = self._progress.setdefault(file.identity or "", FileProgress())
            try:
                self._reading = file.identity
                yield from (self._read_nfcapd if file.is_nfcapd else self._read)(file, progress)
            except InputError as error:
                self._warn_skipped(file.path, error)
                progress.finished_version = file.version
            except OSError:  # renamed or overwritten since the scan; the next one sorts it out
                self._next_scan = 0
            self._reading = None
            if not self._next_scan:
                yield None

    def _read_nfcapd(self, file: _File, progress: FileProgress) -> Iterator[Batch | None]:
        """Take a finished file's records beyond `progress`, and play all that no later record should change.

        The files of other exporters for the same period are waited for.
        """
        position, playback = 0, self._playback
        for parsed in read_log_file(file.path):
            seen, position = progress.packets - position, position + len(parsed.records)
            if seen < len(parsed.records) or not progress.packets:
                parsed.records, progress.packets = parsed.records[max(seen, 0) :], position
                yield playback.add(parsed)
        progress.finished_version, progress.bytes = file.version, file.size
        settled_at = time.monotonic() + SETTLING_SECONDS * (not self._unread)
        while time.monotonic() < settled_at and not self._unread:
            yield None
        if not (self._unread and self._unread[0].start == file.start):
            yield from playback.play(
                playback.latest_end - min(playback.timeout, MAX_EXPORT_DELAY) - IDLE_TIMEOUT
            )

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
            return self._decode(data, Frames(*(column[seen:] for column in frames)))

        with _GrowingFile(file.path) as raw:
            head = os.pread(raw.fileno(), HEAD_BYTES, 0)
            if _identity(first_packets(file.path)) != file.identity:
                raise FileNotFoundError(file.path)
            raw.may_grow = not is_compressed(head)
            for batch in Reader(raw, file.path, buffer=BUFFER_BYTES, quiet=not raw.may_grow).batches(
                decode_new
            ):
                progress.bytes = raw.tell()
                if batch is not PAUSE:
                    yield batch
                elif self._unread:
                    raw.may_grow = False  # the writer has moved on
                else:
                    yield None
                if os.pread(raw.fileno(), len(head), 0) != head:  # overwritten, under the same name
                    raise FileNotFoundError(file.path)
            status = os.fstat(raw.fileno())
            progress.finished_version = _version(status) if status.st_size == raw.tell() else file.version
            progress.is_superseded = not is_compressed(head)
            if self._files.get(file.path, file).identity == file.identity:
                self._files[file.path] = replace(file, version=progress.finished_version)


def _version(status: os.stat_result) -> str:
    return f"{status.st_size}:{status.st_mtime_ns}:{status.st_mode}"


def _identity(first: list[tuple[int, bytes]]) -> str | None:
    """Identify a capture by the time and leading bytes of its first packet."""
    if not first:
        return None
    timestamp, frame = first[0]
    return f"{timestamp}:{frame[:IDENTITY_BYTES].hex()}"
