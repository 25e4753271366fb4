"""A run over capture files."""

import logging
import os
import signal
import sys
import threading
import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack
from itertools import takewhile
from pathlib import Path

from rich.console import Console

from netdensest.capture.files import Captures
from netdensest.errors import InputError
from netdensest.history.query import Query
from netdensest.outputs.jsonl import json_line
from netdensest.outputs.progress import progress_bar
from netdensest.outputs.text import problems_phrase, time_of_day
from netdensest.service.ahead import prepared
from netdensest.service.front import Front
from netdensest.service.session import Session
from netdensest.settings import Settings
from netdensest.settings.units import SECOND, rfc3339
from netdensest.warming import warm_up
from netdensest.windows.cutter import Event
from netdensest.windows.windower import LONGEST_THIN_WINDOW, Window

log = logging.getLogger(__name__)

SHOW_EVERY = 0.1  # seconds
LONGEST_PAUSE = 2 * SECOND  # a paced replay skips the rest of a silence


class Replay:
    def __init__(
        self,
        paths: Sequence[str],
        settings: Settings,
        *,
        flows: bool,
        speed: float,
        serve: bool,
        report: Path | None,
    ) -> None:
        self.captures = Captures(paths)
        self.session = Session(settings, self.captures.name, flows=flows)
        self._front = Front(self.session)
        self._speed, self._serve, self._report = speed, serve, report
        self._stop = threading.Event()

    def run(self, console: Console | None) -> None:
        """Ends with a summary on the console, also when interrupted. Without a console, writes JSON lines."""
        session = self.session
        with ExitStack() as resources:
            session.take_folder(resources)
            if self._serve:
                self._front.serve(resources)
            session.open(resources)
            if self._report and not os.access(
                self._report if self._report.exists() else f"{self._report.parent}/.", os.W_OK
            ):
                raise InputError(f"cannot write {self._report}; check that its folder exists and is writable")
            if self._speed:
                warm_up(watches=session.settings.has_watches)
            self._front.problem, session.intake.doubts.is_logged = None, console is None
            self._process_all(as_json=console is None)
            session.follow_the_watches()
            session.checkpoint()
        if self._report:
            self._report.write_bytes(self._front.site.report())
            log.info("the report is in %s", self._report)
        if console:
            self._front.print_summary(console)
        else:
            for line in self._front.summary_lines():
                log.info("%s", line)
        if (flows := session.intake.flows) and +flows.problems:
            log.warning("in the flow data: %s", problems_phrase(flows.problems))
        if self._stop.is_set():
            raise KeyboardInterrupt
        self.captures.check()
        session.check_saved()

    def _process_all(self, *, as_json: bool) -> None:
        """SIGINT or SIGTERM is the end of the input, so what was read is still used. A second one is not."""
        session, captures, stop = self.session, self.captures, self._stop
        batches = takewhile(lambda _: not stop.is_set(), captures.batches(session.intake.decode))
        events = session.intake.events(batches)

        def interrupt(number: int, _: object) -> None:
            stop.set()
            signal.signal(number, signal.default_int_handler)

        def everything() -> Iterator[tuple[Event, Query | None]]:
            due = paced(events, self._speed, stop) if self._speed else events
            yield from prepared(due, stop, may_stall=captures.size is None)
            if stop.is_set():  # windows are left open if the reader waits on a silent pipe
                yield from prepared(session.intake.finish())

        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, interrupt)
        shown_until, packets = 0.0, 0
        with progress_bar(captures.size, hidden=as_json and sys.stdout.isatty()) as show:
            for event, query in everything():
                records = session.process(event, query)
                if as_json and records:
                    sys.stdout.buffer.write(b"".join(map(json_line, records)))
                    sys.stdout.buffer.flush()
                if not isinstance(event, Window):
                    continue
                packets += event.sources.packets
                if time.monotonic() >= shown_until:
                    shown_until = time.monotonic() + SHOW_EVERY
                    show(captures.bytes_read, f"{time_of_day(rfc3339(event.start))}, {packets:,} packets")


def paced(events: Iterable[Event], speed: float, stop: threading.Event) -> Iterator[Event]:
    """The windows of different watches may cover the same time."""
    due, reach = 0.0, None
    for event in events:
        if isinstance(event, Window):
            end = event.start + event.duration
            if reach is None or end < reach - LONGEST_THIN_WINDOW - event.duration:
                due, reach = max(due, time.monotonic()), event.start
            due += min(max(end - reach, 0), LONGEST_PAUSE + event.duration) / SECOND / speed
            reach = max(reach, end)
            stop.wait(min(due - time.monotonic(), threading.TIMEOUT_MAX))
        yield event
