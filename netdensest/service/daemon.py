"""The long-running process of `netdensest run`.

Its main thread matches the windows that the capture thread queues. Between windows it handles reloads,
checkpoints, systemd's watchdog and the status line.
"""

import logging
import math
import queue
import signal
import threading
import time
from collections.abc import Callable
from contextlib import ExitStack, closing

from netdensest.capture.file_access import STANDARD_INPUT
from netdensest.capture.live.base import NOT_OPENED, LiveInput
from netdensest.capture.live.follow import FolderInput
from netdensest.capture.live.interface import InterfaceInput
from netdensest.capture.live.sniffer import ScapyInput
from netdensest.capture.live.stream import StreamInput
from netdensest.capture.live.udp import UdpInput
from netdensest.errors import NetdensestError, UsageError
from netdensest.metrics.values import ServiceMetrics
from netdensest.records import EpisodeEnd, EpisodeRecord, Record, WindowRecord
from netdensest.render.episode_text import episode_text
from netdensest.render.jsonl import json_line
from netdensest.service import systemd
from netdensest.service.capture_thread import CaptureThread, ClockStepped, InputPosition, WatchesChanged
from netdensest.service.line_writer import LineWriter
from netdensest.service.preflight import ONE_INPUT_MESSAGE, check_input, check_settings, uses_packet_ring
from netdensest.service.reload import merge_reloaded
from netdensest.service.session import Session
from netdensest.service.session_summary import SessionSummary
from netdensest.service.web_interface import WebInterface
from netdensest.settings import Settings
from netdensest.settings.memory_budget import with_fitting_limit
from netdensest.settings.units import DAY, SECOND, Automatic
from netdensest.storage.status_file import StatusWriter
from netdensest.warm_up import warm_up
from netdensest.windows.intake import Intake
from netdensest.windows.windower import Window

log = logging.getLogger(__name__)

MIN_CHECKPOINT_GAP_SECONDS = 300  # from the last checkpoint to one that an episode brings forward
FIRST_CHECKPOINT_SECONDS = 20  # of traffic; by then the first baselines are learned
MIN_EARLY_CHECKPOINT_GAP_SECONDS = 10  # from the start or the last checkpoint, since files are read fast
QUEUE_WAIT_SECONDS = 0.05  # the longest wait for a window, so that periodic tasks run without traffic too
BUSY_QUEUE_WAIT_SECONDS = 0.25  # the same just after a window, since those tasks also run after the next one
CHECKPOINT_WAIT_SECONDS = 0.005  # the same while a checkpoint is being taken, one watch at a time
MAX_STEP_WAIT_SECONDS = 1.0  # from a step's first window; it is then judged with the windows that it has
STATUS_CHECK_SECONDS = 1  # between two checks whether the file `status` is out of date
EPISODE_STATUS_SECONDS = 0.05  # from an episode's record to the next such check
REQUEST_CHECK_SECONDS = 0.5  # between two checks for withdrawals and for dropped input
CAPTURE_STALL_SECONDS = 10  # if the capture loop has not run for so long, heartbeats stop


class Daemon:
    """Analyses one live input until a signal stops it. SIGHUP reloads the settings."""

    def __init__(
        self, load_settings: Callable[[], Settings], records: LineWriter | None, status_every: float
    ) -> None:
        """Records go to `records` as JSON lines; a status line is logged every `status_every` seconds."""
        settings = load_settings()
        self.session = session = Session(settings, flows=settings.flows.is_on, timeline_age=DAY, is_live=True)
        self._source = _make_source(settings, session.intake)
        session.name = self._source.name
        self.summary = SessionSummary(session)
        self._web = WebInterface(session)
        self._metrics = ServiceMetrics()
        self._capture = CaptureThread(self._source, session.intake, self._metrics, session.settings)
        self._load_settings, self._records, self._status_every = load_settings, records, status_every
        self._reload_wanted = self._has_notified_ready = False
        self._queue_wait = QUEUE_WAIT_SECONDS
        self._status_file: StatusWriter | None = None
        self._thread_failure: NetdensestError | None = None
        self._saved_age = math.inf  # the seconds of traffic that the last checkpoint had learned from
        # These times are monotonic, in seconds.
        self._started = self._last_heartbeat = self._last_status = time.monotonic()
        self._last_checkpoint = self._next_status_check = self._next_request_check = -math.inf
        self._next_checkpoint = math.inf

    def run(self) -> None:
        """Run until SIGTERM, SIGINT, the end of a pipe or a closed standard output, and then save the state."""
        for number in (signal.SIGTERM, signal.SIGINT):
            signal.signal(number, lambda *_: self._capture.stop())
        signal.signal(signal.SIGHUP, lambda *_: setattr(self, "_reload_wanted", True))
        signal.pthread_sigmask(signal.SIG_UNBLOCK, [signal.SIGHUP])  # `__main__` blocked it for the start
        threading.excepthook = self._stop_for_thread
        with ExitStack() as resources:
            resources.enter_context(closing(self._source))
            self.session.lock_state_folder(resources)
            if self.session.state:
                self._status_file = StatusWriter(self.session.state.path)
                self._status_file.claim(resources)
            self._web.serve(resources, self._metrics, self._capture.is_behind)
            self.session.open(resources)
            if self.session.alerts and self.session.alerts.mitigations.workers and not self.session.state:
                log.warning("without a state_dir, a crash would leave the hook's rules in place; set one")
            warm_up(watches=self.session.settings.has_watches)
            self._source.open()
            self.session.name = self._source.name
            self._capture.start(self.session.watch_set.input.input, self.session.latest_traffic)
            while self._process_next():
                self._run_periodic_tasks()
            systemd.notify(STOPPING=1, STATUS="saving the state")
            self.summary.save_status()
        if self._thread_failure:
            raise self._thread_failure

    def _stop_for_thread(self, failure: threading.ExceptHookArgs) -> None:
        """Stop the daemon, because a thread has met an error that it could not count and survive."""
        name = failure.thread.name if failure.thread else "unknown"
        message = f"the thread {name} ended with an unexpected error, {failure.exc_value!r}; please report it"
        self._thread_failure = NetdensestError(message)
        self._capture.stop()

    def _process_next(self) -> bool:
        """Handle the next item of the capture thread's queue, if one comes soon. Returns False after the last."""
        timeout, self._queue_wait = self._queue_wait, QUEUE_WAIT_SECONDS
        if self.session.watch_set.is_checkpointing:
            timeout = CHECKPOINT_WAIT_SECONDS
        try:
            item = self._capture.queue.get(timeout=timeout)
        except queue.Empty:
            return True
        if isinstance(item, BaseException):
            self._write_records(self.session.close_steps())
            raise item
        if isinstance(item, InputPosition):
            self._write_records(self.session.close_steps())
            (self.session.checkpoint if item.is_last else self.session.begin_checkpoint)(item.state)
            return not item.is_last
        if isinstance(item, ClockStepped):
            self._write_records(self.session.interrupt())
            return True
        if isinstance(item, WatchesChanged):
            self._write_records(self.session.sync_watches())
            return True
        if isinstance(item, Window) and not self._source.keeps_unread_input:
            self._queue_wait = BUSY_QUEUE_WAIT_SECONDS
        runner = self.session.watch_set.by_name.get(item.watch)
        self._write_records(records := self.session.process(item))
        was_learning = any(isinstance(record, WindowRecord) and record.learning for record in records)
        if runner and was_learning and not runner.status().is_learning:
            log.info(
                "learning is done%s; from now on unusual traffic is reported",
                f" on {item.watch}" if item.watch else "",
            )
        return True

    def _write_records(self, records: list[Record]) -> None:
        """Write the records as JSON lines, if those are wanted, and log the ones about episodes."""
        for record in records:
            if self._records:
                self._records.write(json_line(record))
            if isinstance(record, EpisodeRecord):
                is_alarming = (
                    record.severity == "major" and not record.is_muted and not isinstance(record, EpisodeEnd)
                )
                log.log(logging.WARNING if is_alarming else logging.INFO, "%s", episode_text(record))
                self._checkpoint_soon()
                soon = time.monotonic() + EPISODE_STATUS_SECONDS
                self._next_status_check = min(self._next_status_check, soon)

    def _checkpoint_soon(self) -> None:
        """Bring the next checkpoint forward, so that a crash loses little of an episode's evidence.

        A minimum gap between checkpoints keeps a run of episodes from wearing out the disk.
        """
        self._next_checkpoint = min(self._next_checkpoint, self._last_checkpoint + MIN_CHECKPOINT_GAP_SECONDS)

    def _checkpoint_if_doubled(self, now: float) -> None:
        """Save what has been learned whenever it has doubled, so that an early crash does not cost the baseline."""
        runners = self.session.watch_set.by_name.values()
        age = max((runner.status().observed_seconds for runner in runners), default=0)
        self._saved_age = min(self._saved_age, age)
        is_due = age >= max(2 * self._saved_age, FIRST_CHECKPOINT_SECONDS)
        if is_due and now >= max(self._last_checkpoint, self._started) + MIN_EARLY_CHECKPOINT_GAP_SECONDS:
            self._saved_age, self._next_checkpoint = age, now

    def _run_periodic_tasks(self) -> None:
        now, session = time.monotonic(), self.session
        self._write_records(session.close_steps(MAX_STEP_WAIT_SECONDS))
        self._report_source_state()
        if self._reload_wanted:
            self._reload_wanted = False
            self._reload()
        if self._records:
            self._check_output(self._records)
        if session.recorder:
            session.recorder.sync()
        session.pass_time(session.now())
        if now >= self._next_request_check and session.alerts:
            self._next_request_check = now + REQUEST_CHECK_SECONDS
            session.alerts.take_withdrawals()
            session.input_monitor.check_shares(session.now(), self._metrics.dropped_packets_total)
            session.report_faults()
        interval = session.settings.checkpoint_interval / SECOND
        self._next_checkpoint = min(self._next_checkpoint, now + interval)
        if now >= self._next_status_check:
            self._checkpoint_if_doubled(now)
        session.watch_set.continue_checkpoint(is_waiting=False)
        is_free = session.state and not session.state.busy and not session.watch_set.is_checkpointing
        if now >= self._next_checkpoint and is_free:
            self._last_checkpoint, self._next_checkpoint = now, now + interval
            self._capture.position_wanted = True
        is_capture_alive = now - self._capture.heartbeat < CAPTURE_STALL_SECONDS
        if is_capture_alive and now - self._last_heartbeat >= systemd.heartbeat_interval():
            self._last_heartbeat = self._web.heartbeat = now
            systemd.notify(WATCHDOG=1, STATUS=self._status_line())
        if now >= self._next_status_check:
            self._next_status_check = now + STATUS_CHECK_SECONDS
            if is_capture_alive and self._status_file:
                self._status_file.write(self.summary.status(self._web.problem), only_if_due=True)
        if now - self._last_status >= self._status_every:
            self._last_status = now
            log.info("%s", self._status_line())

    def _status_line(self) -> str:
        return self.summary.status_line(self._web.problem, self._metrics.dropped_packets_total)

    def _check_output(self, records: LineWriter) -> None:
        """Stop if the reader of standard output has gone, and count the records that were dropped."""
        if isinstance(records.error, BrokenPipeError):
            self._capture.stop()
        elif records.dropped and not self._metrics.dropped_records_total:
            cause = records.error.strerror if records.error else "nobody reads it"
            log.warning("records are being lost, as standard output does not take them: %s", cause)
        self._metrics.dropped_records_total = records.dropped

    def _report_source_state(self) -> None:
        """Log each change of the input's state, once. The service is up even while its input is not."""
        source, problem = self._source, self._source.problem
        if problem is NOT_OPENED:
            return
        problem = problem and f"waiting for {source.name}: {problem}"
        if problem != self._web.problem:
            self._web.problem = problem
            log.log(logging.WARNING if problem else logging.INFO, "%s", problem or f"reading {source.name}")
        if not self._has_notified_ready:
            self._has_notified_ready = True
            systemd.notify(READY=1, STATUS=self._status_line())

    def _reload(self) -> None:
        session = self.session
        try:
            check_settings(loaded := self._load_settings())
            session.reconfigure(merge_reloaded(session.settings, with_fitting_limit(loaded)))
            self._capture.settings.put(session.settings)
            self._web.load_certificate()
            self.summary.reload_problem = None
        except NetdensestError as error:
            log.error("the configuration was not reloaded, and the old one stays: %s", error)
            self.summary.reload_problem = str(error)
        self._metrics.config_reload_failed = bool(self.summary.reload_problem)


def _make_source(settings: Settings, intake: Intake) -> LiveInput:
    """Check the input's settings and return its source, which is not open yet."""
    if not (settings.interface or settings.follow or settings.flows.is_on):
        raise UsageError(ONE_INPUT_MESSAGE)
    check_input(settings)
    if settings.interface:
        return (InterfaceInput if uses_packet_ring(settings) else ScapyInput)(settings, intake.decode)
    if not intake.flows:
        if (settings.direction, settings.sample_rate) != ("both", 1):
            log.info(
                "direction and sample_rate apply to the flow logs that are followed, and not to captures"
            )
        if settings.follow == STANDARD_INPUT:
            return StreamInput(intake.playback(is_live=True))
        return FolderInput(settings.follow, intake.decode, intake.playback(is_live=True))
    if isinstance(settings.window, Automatic):
        log.info(
            "windows are %s wide for sFlow, and widen to 10 s if NetFlow or IPFIX brings most of the data",
            settings.window,
        )
    return UdpInput(settings.flows.each, intake.flows, settings.window, settings.grace)
