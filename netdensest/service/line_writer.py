"""Writes lines from a background thread, so that a stream that nobody reads cannot block the daemon."""

import os
import queue
import threading

MAX_QUEUED_LINES = 10_000  # bounds the memory that an unread stream can take
CLOSE_TIMEOUT_SECONDS = 2  # an unread stream delays the exit by no more


class LineWriter:
    """A context manager that writes lines to a file descriptor without ever blocking its caller.

    Lines that do not fit in the queue, or whose write fails, are counted in `dropped`. `error` is the latest
    failure.
    """

    def __init__(self, descriptor: int) -> None:
        self.dropped = 0
        self.error: OSError | None = None
        self._descriptor = descriptor
        self._lines: queue.SimpleQueue[bytes | None] = queue.SimpleQueue()
        self._thread = threading.Thread(target=self._drain, name="writer", daemon=True)

    def __enter__(self) -> "LineWriter":
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._lines.put(None)
        self._thread.join(timeout=CLOSE_TIMEOUT_SECONDS)
        self.dropped += self._lines.qsize()  # the final None counts for the line whose write is blocked

    def write(self, line: bytes) -> None:
        if self._lines.qsize() < MAX_QUEUED_LINES:
            self._lines.put(line)
        else:
            self.dropped += 1

    def _drain(self) -> None:
        while (line := self._lines.get()) is not None:
            try:
                while line:
                    line = line[os.write(self._descriptor, line) :]
            except OSError as error:
                self.dropped += 1
                self.error = error
