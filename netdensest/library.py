"""The pipeline for Python programs."""

import os
from collections.abc import Iterator
from typing import Any

import msgspec

from netdensest import config
from netdensest.capture.files import Captures
from netdensest.errors import UsageError
from netdensest.pipeline import Analysis, Intake, prepared


def replay(*paths: str | os.PathLike[str], **settings: Any) -> Iterator[dict[str, Any]]:
    """The records of `netdensest replay --format jsonl`, as dictionaries.

    Settings are spelt as in the configuration file: `replay("day.pcap", window="1s", history=512)`.
    A damaged file raises InputError after the records of all that could be read.
    """
    if not paths:
        raise UsageError("replay needs at least one capture file or folder")
    chosen, captures = config.load(None, {}, settings), Captures(paths)

    def records() -> Iterator[dict[str, Any]]:
        intake, analysis = Intake(chosen), Analysis(chosen)
        for window, query in prepared(intake.windows(captures.batches(intake.decode))):
            yield from map(msgspec.to_builtins, analysis.process(window, query))
        captures.check()

    return records()
