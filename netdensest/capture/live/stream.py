"""Reads flow records from a pipe as they come, as in `goflow2 | netdensest run --follow -`."""

import io
import logging
import select
import time
from collections.abc import Generator, Iterable
from typing import Any

from netdensest.capture.batch import Batch
from netdensest.capture.file_access import STANDARD_INPUT, open_input
from netdensest.capture.live.base import FileProgress, LiveInput, LiveInputState, PollResult
from netdensest.capture.logs.playback import Playback
from netdensest.capture.logs.reader import read_log
from netdensest.capture.logs.recognition import HEAD_BYTES, identity_of, recognise
from netdensest.capture.logs.refusals import refusal
from netdensest.capture.streams import ByteStream
from netdensest.errors import InputError

log = logging.getLogger(__name__)

GATHER_SECONDS = 0.2  # parsing has a high fixed cost, so the rows of so long a time are parsed together
EXAMPLE = "goflow2 | netdensest run --follow -"


class _GatheringPipe:
    """Reads a pipe, and reports a pause every `GATHER_SECONDS`."""

    def __init__(self, raw: io.FileIO) -> None:
        self._raw, self._pause_at = raw, 0.0

    def readinto(self, buffer: Any) -> int | None:
        self._pause_at = self._pause_at or time.monotonic() + GATHER_SECONDS
        if (wait := self._pause_at - time.monotonic()) > 0 and select.select([self._raw], [], [], wait)[0]:
            return self._raw.readinto(buffer)
        self._pause_at = 0.0
        return None


class StreamInput(LiveInput):
    """The input that reads a flow log from standard input, until that ends."""

    keeps_unread_input = True  # its writer waits

    name = "standard input"

    def __init__(self, playback: Playback) -> None:
        self._raw, self._playback = open_input(STANDARD_INPUT, EXAMPLE), playback
        # The progress that earlier runs made in files. It is passed on, for a later run that follows them.
        self._files: dict[str, FileProgress] = {}
        self._batches = self._read()

    def open(self) -> None:
        self.problem = None

    def poll(self, timeout: float) -> PollResult:
        return next(self._batches, PollResult(has_ended=True))

    def close(self) -> None:
        self._playback.close()
        self._raw.close()

    @property
    def can_snapshot(self) -> bool:
        return not self._playback.is_mid_step

    def finish(self) -> Iterable[Batch]:
        return self._playback.finish()

    def snapshot(self) -> LiveInputState:
        return LiveInputState(self._files, self._playback.held(), self._playback.played_until)

    def restore(self, saved: LiveInputState, known_until: int) -> None:
        self._files = saved.files
        self._playback.restore(saved.records, saved.played_until, known_until)

    def _read(self) -> Generator[PollResult, None, None]:
        stream, playback = ByteStream(b"", _GatheringPipe(self._raw).readinto), self._playback
        while True:  # until the first row is whole
            head = stream.peek(HEAD_BYTES)
            kind, is_all = recognise(head), stream.has_ended or len(head) == HEAD_BYTES
            if kind and kind.is_text and (is_all or identity_of(head, kind)):
                break
            if is_all and not head:
                log.warning("%s has ended without a row", self.name)
                return
            if is_all:
                other = f"{self.name} is no text of flow records, as in `{EXAMPLE}`; `replay -` reads other formats"
                raise InputError(other if kind else refusal(head, self.name) or other)
            yield PollResult(drained_at=0)
        for part in read_log(stream, kind, self.name):
            if part:
                yield PollResult(playback.add(part))
                yield from map(PollResult, playback.play_settled())
            else:
                yield PollResult(drained_at=0)
        yield from map(PollResult, playback.finish())
