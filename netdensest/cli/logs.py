"""Formats log lines for a terminal or for systemd's journal."""

import logging
import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from netdensest.render.text import printable

SYSLOG_PRIORITIES = {logging.ERROR: 3, logging.WARNING: 4}
SYSLOG_INFO = 6  # for every other level


class _Handler(logging.Handler):
    write: Callable[[bytes], None] | None = None

    def emit(self, record: logging.LogRecord) -> None:
        if is_journal():
            prefix = f"<{SYSLOG_PRIORITIES.get(record.levelno, SYSLOG_INFO)}>"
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
def redirected_to(write: Callable[[bytes], None]) -> Iterator[None]:
    """Sends log lines to `write` instead of standard error while the context is open."""
    _handler.write = write
    try:
        yield
    finally:
        _handler.write = None


def is_journal() -> bool:
    """Whether standard error is the stream that systemd connected to the journal."""
    stream = os.fstat(2)
    return os.environ.get("JOURNAL_STREAM") == f"{stream.st_dev}:{stream.st_ino}"
