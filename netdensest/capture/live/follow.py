"""A folder that `tcpdump -G` or dumpcap writes to, with each packet read once.

A file is known by its first packet, not its name, so that renaming, compressing and a ring of reused
names do no harm. What is remembered of it is the number of packets read.
"""

import io
import logging
import os
import time
from collections import Counter
from collections.abc import Generator, Iterator
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from netdensest.capture.batch import Batch, Doubt, Frames
from netdensest.capture.files import files_under, first_packets
from netdensest.capture.live.source import Arrival, Source
from netdensest.capture.reader import PAUSE, Decoder, Reader
from netdensest.capture.streams import is_compressed
from netdensest.errors import InputError

log = logging.getLogger(__name__)

SCAN_EVERY = 0.5  # seconds
FORGET_AFTER = 1200  # scans that did not find the file
MOST_COMPLAINTS = 10
BUFFER, HEAD = 1 << 20, 1024
HEADER_ROOM = 24  # a shorter file may yet become a capture


@dataclass(frozen=True)
class _File:
    path: str
    version: str  # changes when the file does
    identity: str | None  # None while it holds no packet
    start: int
    size: int


@dataclass
class _Progress:
    packets: int = 0
    finished_version: str = ""
    overtaken: bool = False  # by a newer file
    missed_scans: int = 0
    bytes: int = 0  # read so far


class _Growing(io.FileIO):
    """A file whose end is not final until `may_grow` is cleared."""

    may_grow = False

    def readinto(self, buffer: Any) -> Any:
        return super().readinto(buffer) or (None if self.may_grow else 0)


class FollowSource(Source):
    can_wait = True

    def __init__(self, folder: str, decode: Decoder) -> None:
        self.name = f"folder {folder}"
        self._folder, self._decode = folder, decode
        self._files: dict[str, _File] = {}
        self._progress: dict[str, _Progress] = {}
        self._next_scan = 0.0
        self._warned_of_overlap = False
        self._reading: str | None = None  # an identity
        self._last_seen: dict[str, _File] = {}  # by identity
        self._lost: Counter[Doubt] = Counter()
        self._complaints: set[str] = set()
        self._batches = self._read_for_ever()

    def poll(self, timeout: float) -> Arrival:
        if time.monotonic() >= self._next_scan:
            self._scan()
        if self._lost:
            lost, self._lost = self._lost, Counter()
            return Arrival(replace(Batch.empty(), doubts=lost))
        if (batch := next(self._batches)) is not None:
            return Arrival(batch)
        time.sleep(timeout)
        return Arrival(drained_at=0)

    def close(self) -> None:
        self._batches.close()

    def snapshot(self) -> dict[str, Any]:
        return {"files": {identity: asdict(progress) for identity, progress in self._progress.items()}}

    def restore(self, saved: dict[str, Any]) -> None:
        self._progress = {
            identity: _Progress(**fields) for identity, fields in saved.get("files", {}).items()
        }

    def _scan(self) -> None:
        self.problem = None if os.path.isdir(self._folder) else "it does not exist"
        found = (
            self._look_at(path)
            for path in ([] if self.problem else files_under(self._folder, self._complain_of_a_folder))
        )
        self._files = {file.path: file for file in found if file}
        present = {file.identity for file in self._files.values()}
        if not self.problem:
            self._note_losses(present)
        for identity, progress in list(self._progress.items()):
            progress.missed_scans = 0 if identity in present or self.problem else progress.missed_scans + 1
            if progress.missed_scans > FORGET_AFTER:
                del self._progress[identity]
        self._next_scan = time.monotonic() + SCAN_EVERY

    def _note_losses(self, present: set[str | None]) -> None:
        """The file that is open can still be read, though it has no name any more."""
        for identity in self._last_seen.keys() - present - {self._reading}:
            file, progress = self._last_seen.pop(identity), self._progress.get(identity, _Progress())
            if progress.bytes < file.size and progress.finished_version != file.version:
                text = f"{file.path} was overwritten or deleted before it was all read; keep more files"
                self._lost[Doubt("overwritten", text)] += 1
        self._last_seen |= {file.identity: file for file in self._files.values() if file.identity}

    def _look_at(self, path: str) -> _File | None:
        try:
            status = os.stat(path)
        except OSError:
            return None
        version, known = _version(status), self._files.get(path)
        if known and known.version == version:
            return known
        try:
            first = first_packets(path) if status.st_size >= HEADER_ROOM else []
        except InputError as error:
            self._complain(path, error)
            first = []
        return _File(
            path, version, _identity(first), min((time for time, _ in first), default=0), status.st_size
        )

    def _complain(self, path: str, error: Exception) -> None:
        """Once of each path, however often it changes, and only of so many."""
        if path not in self._complaints and len(self._complaints) < MOST_COMPLAINTS:
            self._complaints.add(path)
            last = ". No more such warnings follow" * (len(self._complaints) == MOST_COMPLAINTS)
            log.warning("skipped: %s%s", error, last)

    def _complain_of_a_folder(self, error: OSError) -> None:
        self._complain(error.filename, error)

    def _unread(self) -> list[_File]:
        """Oldest first. Of a file and its compressed copy, only the first by name."""
        by_identity = {file.identity: file for file in reversed(self._files.values())}
        unread = [
            file
            for identity, file in by_identity.items()
            if identity and self._progress.get(identity, _Progress()).finished_version != file.version
        ]
        return sorted(unread, key=lambda file: (file.start, file.path))

    def _read_for_ever(self) -> Generator[Batch | None, None, None]:
        """Yields None while there is nothing to read."""
        while True:
            if not (unread := self._unread()):
                yield None
                continue
            file = unread[0]
            progress = self._progress.setdefault(file.identity or "", _Progress())
            try:
                self._reading = file.identity
                yield from self._read(file, progress)
            except InputError as error:
                self._complain(file.path, error)
                progress.finished_version = file.version
            except OSError:  # renamed or overwritten since the scan; the next one sorts it out
                self._next_scan = 0
            self._reading = None
            if not self._next_scan:
                yield None

    def _read(self, file: _File, progress: _Progress) -> Iterator[Batch | None]:
        position = 0

        def decode_new(data: np.ndarray, frames: Frames) -> Batch:
            nonlocal position
            seen = max(progress.packets - position, 0)
            position += len(frames.time)
            if position > progress.packets and progress.overtaken and not self._warned_of_overlap:
                self._warned_of_overlap = True
                log.warning(
                    "%s grew after a newer file began; give each writer a folder and a daemon", file.path
                )
            progress.packets = max(progress.packets, position)
            return self._decode(data, Frames(*(column[seen:] for column in frames)))

        with _Growing(file.path) as raw:
            head = os.pread(raw.fileno(), HEAD, 0)
            if _identity(first_packets(file.path)) != file.identity:
                raise FileNotFoundError(file.path)
            raw.may_grow = not is_compressed(head)
            for batch in Reader(raw, file.path, buffer=BUFFER, quiet=not raw.may_grow).batches(decode_new):
                progress.bytes = raw.tell()
                if batch is not PAUSE:
                    yield batch
                elif any(other.identity != file.identity for other in self._unread()):
                    raw.may_grow = False  # the writer has moved on
                else:
                    yield None
                if os.pread(raw.fileno(), len(head), 0) != head:  # overwritten, under the same name
                    raise FileNotFoundError(file.path)
            status = os.fstat(raw.fileno())
            progress.finished_version = _version(status) if status.st_size == raw.tell() else file.version
            progress.overtaken = not is_compressed(head)
            if self._files.get(file.path, file).identity == file.identity:
                self._files[file.path] = replace(file, version=progress.finished_version)


def _version(status: os.stat_result) -> str:
    return f"{status.st_size}:{status.st_mtime_ns}:{status.st_mode}"


def _identity(first: list[tuple[int, bytes]]) -> str | None:
    return f"{first[0][0]}:{first[0][1][:64].hex()}" if first else None
