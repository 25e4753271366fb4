"""Reads the flow logs of a followed folder, and plays as much of them as no later record should change."""

import os
import time
from collections.abc import Callable, Iterator

import numpy as np

from netdensest.capture.batch import Batch
from netdensest.capture.file_access import GrowingFile, version_of
from netdensest.capture.live.base import FileProgress
from netdensest.capture.logs.log_file import LogFile
from netdensest.capture.logs.playback import Playback
from netdensest.capture.streams import is_compressed

MAX_OPEN_LOGS = 32
# A text that has not changed for so long is finished, even if its last line has no end.
MAX_IDLE_SECONDS = 600


class _OpenLog:
    """A log that is being read. A text that may grow stays open, so it can be finished after it has been moved away."""

    def __init__(self, file: LogFile, progress: FileProgress) -> None:
        self.raw, self.progress = GrowingFile(file.path), progress
        self.version = ""  # of the file when it was last read to its end
        self.raw.may_grow = file.kind.is_text and not is_compressed(self.raw.head) and not self.is_idle
        self.parts = file.read(self.raw, progress.packets)

    @property
    def status(self) -> os.stat_result:
        return os.fstat(self.raw.fileno())

    @property
    def is_idle(self) -> bool:
        return time.time() - self.status.st_mtime > MAX_IDLE_SECONDS

    def close(self) -> None:
        self.parts.close()
        self.raw.close()


class FollowedLogs:
    """Reads flow logs from where their `FileProgress` stands. Each is known by its identity."""

    def __init__(self, playback: Playback) -> None:
        self.times: dict[str, int] = {}  # about when the unread records of each log begin
        self._playback = playback
        self._open: dict[str, _OpenLog] = {}  # the least recently read first

    def is_open(self, identity: str | None, version: str | None = None) -> bool:
        """Whether the log is open and, if a `version` is given, has been read to that version's end."""
        return identity in self._open and version in (None, self._open[identity].version)

    def read(self, file: LogFile, progress: FileProgress, next_time: Callable[[], int]) -> Iterator[Batch]:
        """Take the file's new rows. `next_time` says when the records of other unread logs begin.

        Raises FileNotFoundError if the path turns out to hold something else by now.
        """
        assert file.identity
        known = self._open.pop(file.identity, None)
        if known and not (os.path.exists(file.path) and os.path.samestat(known.status, os.stat(file.path))):
            known.close()  # a copy has taken its place
            known = None
        self._open[file.identity] = known or _OpenLog(file, progress)
        if not known and LogFile.examine(file.path) != file:
            self._open.pop(file.identity).close()
            raise FileNotFoundError(file.path)
        for batch in self._read_open(file.identity):
            yield batch
            if self._open[file.identity].raw.may_grow:  # a finished file may be in any order
                yield from self._playback.play_settled(next_time())

    def finish_idle(self, present: set[str | None]) -> Iterator[Batch]:
        """Read to its end and close a log that is idle or no longer `present`, or one too many."""
        for identity, each in self._open.items():
            if identity not in present or each.is_idle or len(self._open) > MAX_OPEN_LOGS:
                each.raw.may_grow = False
                yield from self._read_open(identity)
                return

    def close(self) -> None:
        while self._open:
            self._open.popitem()[1].close()
        self._playback.close()

    def _read_open(self, identity: str) -> Iterator[Batch]:
        """Take the rows that an open log has for now. It is closed at its end, and after an error."""
        log, is_paused = self._open[identity], False
        status = log.status
        try:
            for part in log.parts:
                if log.raw.is_overwritten:  # the part may have bytes of the new content
                    return
                if part is None:
                    is_paused = True
                    break
                log.progress.packets = max(log.progress.packets, part.position)
                if part.records:
                    self.times[identity] = int(np.median(part.records.time))
                yield self._playback.add(part)
            log.version, log.progress.bytes = version_of(status), status.st_size
            if not is_paused:
                log.progress.finished_version = log.version
        finally:
            if not is_paused:
                self._open.pop(identity, log).close()
