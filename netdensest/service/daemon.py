"""The long-running process. Its main thread matches windows and, between them, keeps house."""

import logging
import math
import queue
import signal
import time
from collections.abc import Callable
from contextlib import ExitStack, closing

from netdensest.capture.live.source import NOT_OPENED
from netdensest.errors import NetdensestError
from netdensest.outputs.jsonl import json_line
from netdensest.outputs.story import story
from netdensest.records import EpisodeEnd, EpisodeRecord, Record
from netdensest.service import systemd
from netdensest.service.collector import Bookmark, Collector, Rewatched
from netdensest.service.front import Front
from netdensest.service.lines import LineWriter
from netdensest.service.preflight import check_settings
from netdensest.service.reload import merge_reloaded
from netdensest.service.session import Session
from netdensest.service.sources import make_source
from netdensest.settings import Settings
from netdensest.settings.units import DAY, SECOND
from netdensest.warming import warm_up

log = logging.getLogger(__name__)

SOONEST_CHECKPOINT = 300  # seconds after the last
NAP = 0.05  # seconds
CAPTURE_STALLED_AFTER = 10


class Daemon:
    def __init__(
        self, load_settings: Callable[[], Settings], records: LineWriter | None, status_every: float
    ) -> None:
        """Records go to `records` as JSON lines; a status line is logged every `status_every` seconds."""
        settings = load_settings()
        self.session = session = Session(settings, flows=settings.flows.is_on, horizon=DAY, is_live=True)
        self._source = make_source(settings, session.intake)
        session.name = self._source.name
        self.front = Front(session)
        self._collector = Collector(
            self._source, session.intake, self.front.vitals, resumable=bool(settings.state_dir)
        )
        self._load_settings, self._records, self._status_every = load_settings, records, status_every
        self._reload_wanted = self._announced = False
        self._last_beat = self._last_status = time.monotonic()
        self._last_checkpoint, self._next_checkpoint = -math.inf, math.inf

    def run(self) -> None:
        """Until a signal ends it."""
        for number in (signal.SIGTERM, signal.SIGINT):
            signal.signal(number, lambda *_: self._collector.stop())
        signal.signal(signal.SIGHUP, lambda *_: setattr(self, "_reload_wanted", True))
        signal.pthread_sigmask(signal.SIG_UNBLOCK, [signal.SIGHUP])  # `__main__` has held it back
        with ExitStack() as resources:
            resources.enter_context(closing(self._source))
            self.session.take_folder(resources)
            self.front.serve(resources)
            self.session.open(resources)
            warm_up(watches=self.session.settings.has_watches)
            self._source.open()
            self.session.name = self._source.name
            self._collector.start(self.session.posts.input["input"])
            while self._take_one():
                self._keep_house()
            systemd.notify(STOPPING=1, STATUS="saving the state")

    def _take_one(self) -> bool:
        """Returns whether more is to come."""
        try:
            item = self._collector.queue.get(timeout=NAP)
        except queue.Empty:
            return True
        if isinstance(item, BaseException):
            raise item
        if isinstance(item, Bookmark):
            self.session.checkpoint(item.state)
            return not item.is_last
        if isinstance(item, Rewatched):
            self._tell(self.session.follow_the_watches())
            return True
        tracker = post.analysis.tracker if (post := self.session.posts.by_name.get(item.watch)) else None
        was_learning = tracker is not None and tracker.is_learning
        self._tell(self.session.process(item))
        if tracker and was_learning and not tracker.is_learning:
            log.info(
                "learning is done%s; from now on unusual traffic is reported",
                f" on {item.watch}" * bool(item.watch),
            )
        return True

    def _tell(self, records: list[Record]) -> None:
        for record in records:
            if self._records:
                self._records.write(json_line(record))
            if isinstance(record, EpisodeRecord):
                is_alarming = (
                    record.severity == "major" and not record.expected and not isinstance(record, EpisodeEnd)
                )
                log.log(logging.WARNING if is_alarming else logging.INFO, "%s", story(record))
                self._checkpoint_soon()

    def _checkpoint_soon(self) -> None:
        """So that a crash does not lose an open episode; but not so often as to wear out the disk."""
        self._next_checkpoint = min(self._next_checkpoint, self._last_checkpoint + SOONEST_CHECKPOINT)

    def _keep_house(self) -> None:
        now, session = time.monotonic(), self.session
        self._follow_the_source()
        if self._reload_wanted:
            self._reload_wanted = False
            self._reload()
        if self._records:
            self._watch_the_output(self._records)
        if session.recorder:
            session.recorder.sync()
        interval = session.settings.checkpoint_interval / SECOND
        self._next_checkpoint = min(self._next_checkpoint, now + interval)
        if now >= self._next_checkpoint and session.state and not session.state.busy:
            self._last_checkpoint, self._next_checkpoint = now, now + interval
            self._collector.bookmark_wanted = True
        both_loops_turn = now - self._collector.heartbeat < CAPTURE_STALLED_AFTER
        if both_loops_turn and now - self._last_beat >= systemd.heartbeat_interval():
            self._last_beat = self.front.heartbeat = now
            systemd.notify(WATCHDOG=1, STATUS=self.front.status_line())
        if now - self._last_status >= self._status_every:
            self._last_status = now
            log.info("%s", self.front.status_line())

    def _watch_the_output(self, records: LineWriter) -> None:
        vitals = self.front.vitals
        if isinstance(records.error, BrokenPipeError):
            self._collector.stop()
        elif records.dropped and not vitals.dropped_records_total:
            cause = records.error.strerror if records.error else "nobody reads it"
            log.warning("records are being lost, as standard output does not take them: %s", cause)
        vitals.dropped_records_total = records.dropped

    def _follow_the_source(self) -> None:
        """Log each change of the input's state, once. The service is up even while its input is not."""
        source, problem = self._source, self._source.problem
        if problem is NOT_OPENED:
            return
        problem = problem and f"waiting for {source.name}: {problem}"
        if problem != self.front.problem:
            self.front.problem = problem
            log.log(logging.WARNING if problem else logging.INFO, "%s", problem or f"reading {source.name}")
        if not self._announced:
            self._announced = True
            systemd.notify(READY=1, STATUS=self.front.status_line())

    def _reload(self) -> None:
        session = self.session
        try:
            check_settings(loaded := self._load_settings())
            session.reconfigure(merge_reloaded(session.settings, loaded))
            self._collector.settings.put(session.settings)
            self.front.vitals.config_reload_failed = False
        except NetdensestError as error:
            log.error("the configuration was not reloaded, and the old one stays: %s", error)
            self.front.vitals.config_reload_failed = True
