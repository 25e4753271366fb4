"""The pipeline for Python programs."""

import os
from collections.abc import Iterator
from contextlib import ExitStack
from typing import Any

import msgspec

from netdensest.capture.files import Captures
from netdensest.errors import UsageError
from netdensest.service.ahead import prepared
from netdensest.service.front import Front
from netdensest.service.session import Session
from netdensest.settings import loading


def replay(*paths: str | os.PathLike[str], flows: bool = False, **settings: Any) -> Iterator[dict[str, Any]]:
    """The records of `netdensest replay --format jsonl`, as dictionaries.

    Settings are spelt as in the configuration file: `replay("day.pcap", window="1s", history=512)`.
    With `flows`, the captures hold flow datagrams.
    A damaged file raises InputError after the records of all that could be read. With `state_dir`, the
    state is saved when the records have been exhausted.
    """
    if not paths:
        raise UsageError("replay needs at least one capture file or folder")
    chosen, captures = loading.load(None, {}, settings), Captures(paths)
    session = Session(chosen, captures.name, flows=flows)

    def records() -> Iterator[dict[str, Any]]:
        with ExitStack() as resources:
            session.take_folder(resources)
            if "listen" in settings:
                (front := Front(session)).serve(resources)
                front.problem = None
            session.open(resources)
            for event, query in prepared(session.intake.events(captures.batches(session.intake.decode))):
                yield from map(msgspec.to_builtins, session.process(event, query))
            session.checkpoint()
        captures.check()
        session.check_saved()

    return records()
