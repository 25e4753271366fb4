"""SIGINT and SIGTERM as KeyboardInterrupt, but never in the middle of a change to the state."""

import signal
from collections.abc import Iterator
from contextlib import contextmanager


class Interruptions:
    def __init__(self) -> None:
        self._deferring = self._pending = False

    def __enter__(self) -> "Interruptions":
        self._handlers = {n: signal.signal(n, self._interrupt) for n in (signal.SIGINT, signal.SIGTERM)}
        return self

    def __exit__(self, *_: object) -> None:
        for number, handler in self._handlers.items():
            signal.signal(number, handler)

    @contextmanager
    def deferred(self) -> Iterator[None]:
        self._deferring = True
        yield
        self._deferring = False
        if self._pending:
            raise KeyboardInterrupt

    def _interrupt(self, *_: object) -> None:
        self._pending = True
        if not self._deferring:
            raise KeyboardInterrupt
