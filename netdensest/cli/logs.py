"""Log lines, for a terminal or for the journal."""

import logging
import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from netdensest.outputs.text import printable

PRIORITIES = {logging.ERROR: 3, logging.WARNING: 4}  # of syslog; the rest is 6, information


class _Handler(logging.Handler):
    write: Callable[[bytes], None] | None = None

    def emit(self, record: logging.LogRecord) -> None:
        if is_journal():
            prefix = f"<{PRIORITIES.get(record.levelno, 6)}>"
        else:
            prefix = "netdensest: " + (
                f"{record.levelname.lower()}: " if record.levelno > logging.INFO else ""
            )
        line = f"{prefix}{printable(record.getMessage())}\n"
        if self.write:
            self.write(line.encode())
        else:
            sys.stderr.write(line)


_handler = _Handler()


def to_standard_error() -> None:
    logger = logging.getLogger("netdensest")
    logger.addHandler(_handler)
    logger.setLevel(logging.INFO)
    logging.getLogger("scapy.runtime").disabled = True  # it remarks on each odd packet


@contextmanager
def through(write: Callable[[bytes], None]) -> Iterator[None]:
    _handler.write = write
    try:
        yield
    finally:
        _handler.write = None


def is_journal() -> bool:
    """Whether standard error is the stream that systemd connected to the journal."""
    stream = os.fstat(2)
    return os.environ.get("JOURNAL_STREAM") == f"{stream.st_dev}:{stream.st_ino}"
