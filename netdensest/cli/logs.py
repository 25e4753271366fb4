"""Log lines for a terminal."""

import logging
import sys

from netdensest.outputs.text import printable


class _Handler(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        level = "" if record.levelno <= logging.INFO else f"{record.levelname.lower()}: "
        print(f"netdensest: {level}{printable(record.getMessage())}", file=sys.stderr, flush=True)


def to_standard_error() -> None:
    logger = logging.getLogger("netdensest")
    logger.handlers = [_Handler()]
    logger.setLevel(logging.INFO)
    logging.getLogger("scapy.runtime").disabled = True  # it remarks on each odd packet
