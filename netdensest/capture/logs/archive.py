"""Reads the flow logs of a replay, and plays them as one stream."""

import os
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from itertools import groupby

from netdensest.capture.batch import Batch
from netdensest.capture.file_access import as_input_error, version_of
from netdensest.capture.live.base import FileProgress, LiveInputState
from netdensest.capture.logs.log_file import LogFile
from netdensest.capture.logs.playback import Playback
from netdensest.capture.logs.reader import read_log
from netdensest.capture.logs.recognition import LogKind
from netdensest.capture.logs.records import OTHER_EVENT, USED, LogPart
from netdensest.capture.streams import ByteStream
from netdensest.errors import InputError
from netdensest.settings.units import HOUR

MAX_RECORD_AGE = 2 * HOUR  # of a flow's start, when nfcapd stores it; an older one is played late


class ArchiveReader:
    """Plays flow logs. A file that cannot be read to its end adds to `errors`, and the others are still read."""

    def __init__(self, errors: list[InputError]) -> None:
        # A file counts as half read once it is parsed, and the rest follows its traffic's time.
        self.bytes_read = 0
        # From where `--follow` can go on, once everything has been played.
        self.end: LiveInputState | None = None
        self._errors, self._progress = errors, dict[str, FileProgress]()
        # The end of each file's traffic, and its bytes that do not count yet.
        self._unplayed: deque[tuple[int, int]] = deque()
        self._counted_until = 0

    def play_files(self, logs: Sequence[LogFile], playback: Playback) -> Iterator[Batch]:
        """Yield the traffic of these logs in order of time.

        Any record may be the earliest, so all are read first, unless nfcapd's names give the files' periods.
        """
        has_periods = all(file.period for file in logs)
        logs = sorted(logs, key=lambda file: (file.period, file.has_final_counts))
        try:
            for _, files in groupby(logs, lambda file: file.period):
                for file in files:
                    with as_input_error(file.path):
                        status = os.stat(file.path)
                    progress = FileProgress(finished_version=version_of(status), bytes=status.st_size)
                    yield from self._add(file.parts(), playback, progress)
                    if file.identity:
                        self._progress[file.identity] = progress
                    self.bytes_read += status.st_size // 2
                    self._unplayed.append((playback.extent.typical_end, (status.st_size + 1) // 2))
                if has_periods:
                    yield from self._counted(
                        playback.play(playback.extent.typical_end - MAX_RECORD_AGE), playback
                    )
            yield from self._counted(playback.finish(), playback)
            self._check_events(logs[0].kind, playback)
            self.end = LiveInputState(self._progress, played_until=playback.played_until)
        finally:
            playback.close()

    def play_pipe(self, stream: ByteStream, kind: LogKind, name: str, playback: Playback) -> Iterator[Batch]:
        try:
            yield from self._add(filter(None, read_log(stream, kind, name)), playback, FileProgress())
            yield from playback.finish()
            self._check_events(kind, playback)
        finally:
            playback.close()

    def _check_events(self, kind: LogKind, playback: Playback) -> None:
        """Add an error if the logs have events, and none is a flow."""
        events = playback.rows[OTHER_EVENT]
        if events and not playback.rows[USED] and kind.format and not self._errors:
            self._errors.append(
                InputError(f"none of the log's {events:,} events is a flow; {kind.format.cure}")
            )

    def _add(self, parts: Iterable[LogPart], playback: Playback, progress: FileProgress) -> Iterator[Batch]:
        try:
            for part in parts:
                progress.packets = part.position
                yield playback.add(part)
        except InputError as error:
            self._errors.append(error)
            progress.finished_version = ""

    def _counted(self, batches: Iterator[Batch], playback: Playback) -> Iterator[Batch]:
        """Yield the batches, and count the bytes of the files whose time they play."""
        unplayed = self._unplayed
        for batch in batches:
            now, since = playback.played_until, self._counted_until or playback.played_until
            while unplayed and unplayed[0][0] <= now:
                self.bytes_read += unplayed.popleft()[1]
            if unplayed:
                end, size = unplayed[0]
                done = size * (now - since) // max(end - since, 1)
                unplayed[0], self.bytes_read = (end, size - done), self.bytes_read + done
            self._counted_until = now
            yield batch
