"""Writing to a stream that nobody may be reading."""

import os
import queue
import threading

BACKLOG = 10_000


class LineWriter:
    """`write` never waits: past the backlog, lines are dropped and counted."""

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
        self._thread.join(timeout=2)
        self.dropped += self._lines.qsize()

    def write(self, line: bytes) -> None:
        if self._lines.qsize() < BACKLOG:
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
