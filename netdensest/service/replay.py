"""Runs the pipeline over capture files, for `netdensest replay`."""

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

from netdensest.capture.batch import Batch
from netdensest.capture.files import Captures
from netdensest.capture.logs.records import DUPLICATE, OTHER_EVENT
from netdensest.errors import InputError
from netdensest.history.query import Query
from netdensest.metrics.values import ServiceMetrics
from netdensest.render.jsonl import json_line
from netdensest.render.progress import progress_bar
from netdensest.render.summary import next_steps
from netdensest.render.text import problems_phrase, rows_phrase
from netdensest.service.read_ahead import with_queries
from netdensest.service.session import Session
from netdensest.service.session_source import SessionSource
from netdensest.service.session_summary import SessionSummary
from netdensest.service.web_interface import WebInterface
from netdensest.settings import Settings
from netdensest.settings.time_words import date_and_time
from netdensest.settings.units import SECOND, rfc3339
from netdensest.warm_up import warm_up
from netdensest.windows.cutter import Event
from netdensest.windows.windower import MAX_SPARSE_WINDOW, Window

log = logging.getLogger(__name__)

PROGRESS_INTERVAL_SECONDS = 0.1  # between two updates of the progress bar
MAX_PAUSE_NS = 2 * SECOND  # a paced replay skips the rest of a silence


class Replay:
    """One run over capture files, with its output.

    `speed` is a multiple of real time, or 0 for as fast as possible. `serve` starts the HTTP server, and
    `report` is where to write an HTML report.
    """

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
        self.session = Session(
            settings, self.captures.name, flows=flows, is_shown=serve or report is not None
        )
        self._web = WebInterface(self.session)
        self._summary = SessionSummary(self.session)
        self._speed, self._serve, self._report = speed, serve, report
        self._stop = threading.Event()

    def run(self, console: Console | None) -> None:
        """Process the captures and print a summary, also when interrupted.

        Without a console, the records are written as JSON lines and the summary is logged.
        """
        session = self.session
        with ExitStack() as resources:
            session.lock_state_folder(resources)
            if self._serve:
                self._web.serve(resources, ServiceMetrics())
            session.open(resources)
            if self._report and not os.access(
                self._report if self._report.exists() else f"{self._report.parent}/.", os.W_OK
            ):
                raise InputError(f"cannot write {self._report}; check that its folder exists and is writable")
            if self._speed:
                warm_up(watches=session.settings.has_watches)
            self._web.problem = None
            session.intake.input_warnings.is_logged = console is None  # otherwise the summary shows them
            self._process_all(as_json=console is None)
            session.sync_watches()
            session.end_replay(self.captures)
            self._summary.save_status()
        if self._report:
            from netdensest.web.report import report

            self._report.write_bytes(report(SessionSource(session, lambda: None)))
            log.info("the report is in %s", self._report)
        if console:
            self._summary.print_summary(console)
            runners = session.watch_set.by_name.values()
            if any(runner.stats.windows for runner in runners):
                episodes = [record for runner in runners for record in runner.stats.episodes.values()]
                console.print("", *next_steps(episodes, session.settings.state_dir), sep="\n", soft_wrap=True)
        else:
            for line in self._summary.summary_lines():
                log.info("%s", line)
        if (flows := session.intake.flows) and +flows.problems:  # unary plus drops the counts of zero
            log.warning("in the flow data: %s", problems_phrase(flows.problems))
        # The summary has the rows' other outcomes.
        if any(session.intake.log_rows[outcome] for outcome in (OTHER_EVENT, DUPLICATE)):
            log.info("of the logs' rows: %s", rows_phrase(session.intake.log_rows))
        if self._stop.is_set():
            log.warning("the replay was interrupted, so these results cover only what it had read")
            raise KeyboardInterrupt
        self.captures.check()
        session.check_saved()

    def _process_all(self, *, as_json: bool) -> None:
        """Process every event of the captures.

        SIGINT or SIGTERM acts as the end of the input, so what was read is still used. The same signal again
        raises KeyboardInterrupt at once.
        """
        session, captures, stop = self.session, self.captures, self._stop

        def batches() -> Iterator[Batch]:
            for batch in takewhile(lambda _: not stop.is_set(), session.intake.read(captures)):
                if not session.latest:  # a flow log is read before its first window
                    show(captures.bytes_read, "reading")
                yield batch

        events = session.intake.events(batches())

        def interrupt(number: int, _: object) -> None:
            stop.set()
            signal.signal(number, signal.default_int_handler)

        def all_events() -> Iterator[tuple[Event, Query | None]]:
            due = paced(events, self._speed, stop) if self._speed else events
            yield from with_queries(due, stop, may_stall=captures.size is None)
            if stop.is_set():  # windows are left open if the reader waits on a silent pipe
                yield from with_queries(session.intake.finish())

        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, interrupt)
        next_progress_at, packets = 0.0, 0
        may_pause = self._speed or captures.size is None  # if so, no record may wait in the output's buffer
        with progress_bar(captures.size, hidden=as_json and sys.stdout.isatty()) as show:
            for event, query in all_events():
                records = session.process(event, query)
                if as_json and records:
                    sys.stdout.buffer.write(b"".join(map(json_line, records)))
                    if may_pause:
                        sys.stdout.buffer.flush()
                if not isinstance(event, Window):
                    continue
                packets += event.sources.packets
                if time.monotonic() >= next_progress_at:
                    next_progress_at = time.monotonic() + PROGRESS_INTERVAL_SECONDS
                    show(captures.bytes_read, f"{date_and_time(rfc3339(event.start))}, {packets:,} packets")
                    sys.stdout.buffer.flush()
        records = session.close_steps()
        if as_json:
            sys.stdout.buffer.write(b"".join(map(json_line, records)))
        sys.stdout.buffer.flush()


def paced(events: Iterable[Event], speed: float, stop: threading.Event) -> Iterator[Event]:
    """Yield each window when it would have ended, were the traffic played at `speed` times real time.

    The windows of different watches may cover the same time, so only the part of a window beyond the latest end
    so far is waited for.
    """
    due = 0.0  # monotonic seconds
    replayed_until = None  # the traffic's time, in nanoseconds
    for event in events:
        if isinstance(event, Window):
            end = event.start + event.duration
            if replayed_until is None or end < replayed_until - MAX_SPARSE_WINDOW - event.duration:
                # This is the first window, or the traffic's time has jumped back: pace from here.
                due, replayed_until = max(due, time.monotonic()), event.start
            due += min(max(end - replayed_until, 0), MAX_PAUSE_NS + event.duration) / SECOND / speed
            replayed_until = max(replayed_until, end)
            stop.wait(min(due - time.monotonic(), threading.TIMEOUT_MAX))
        yield event
