"""`netdensest.replay`, which runs the pipeline over captures from a Python program."""

import os
from collections.abc import Iterator
from contextlib import ExitStack
from typing import Any

import msgspec

from netdensest.capture.files import Captures
from netdensest.errors import UsageError
from netdensest.metrics.values import ServiceMetrics
from netdensest.service.read_ahead import with_queries
from netdensest.service.session import Session
from netdensest.service.session_summary import SessionSummary
from netdensest.service.web_interface import WebInterface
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
    session = Session(chosen, captures.name, flows=flows, is_shown="listen" in settings)

    def records() -> Iterator[dict[str, Any]]:
        with ExitStack() as resources:
            session.lock_state_folder(resources)
            if "listen" in settings:
                web = WebInterface(session)
                web.serve(resources, ServiceMetrics())
                web.problem = None
            session.open(resources)
            for event, query in with_queries(session.intake.events(session.intake.read(captures))):
                yield from map(msgspec.to_builtins, session.process(event, query))
            yield from map(msgspec.to_builtins, session.close_steps())
            session.end_replay(captures)
            SessionSummary(session).save_status()
        captures.check()
        session.check_saved()

    return records()
