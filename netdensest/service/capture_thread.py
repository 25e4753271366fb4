"""The daemon's capture thread, which reads a source and queues its windows for the matching thread.

If the queue is full, windows of a live source are shed (dropped and counted), so that capture never waits for
matching. A source that can wait, such as a folder, is paused instead.
"""

import logging
import queue
import threading
import time
from dataclasses import dataclass

from netdensest.capture.live.base import LiveInput
from netdensest.metrics.values import ServiceMetrics
from netdensest.settings import Settings
from netdensest.settings.memory_budget import MemoryBudget
from netdensest.settings.units import SECOND
from netdensest.storage.checkpoint import InputState
from netdensest.windows.cutter import Event, InputWindow
from netdensest.windows.intake import Intake
from netdensest.windows.windower import Window

log = logging.getLogger(__name__)

POLL_SECONDS = 0.02  # the longest wait for input, and so how soon a stop or a reload is noticed
MAX_QUEUED_WINDOWS = 24  # with one watch; about four seconds of default windows
QUEUED_WINDOWS_PER_EXTRA_WATCH = 2  # the windows of all watches close at the same moment
QUEUED_WINDOW_BUDGETS = 3  # times the most sources in a window; the larger the windows, the fewer may wait
INPUT_WINDOW_QUEUE_FACTOR = 2  # times as many may wait of the whole input's windows, which are small
MIN_CLOCK_STEP = SECOND  # a smaller change of the system clock disturbs nothing
MIN_QUEUE_CAPACITY = 2  # windows, however large they are
DRAIN_SECONDS = 0.06  # reading goes on for so long after a stop, for what the kernel still holds


@dataclass(frozen=True)
class InputPosition:
    """A queue item that asks for a checkpoint. It holds the input's state as of the windows queued before it."""

    state: InputState | None  # None if the input cannot be resumed
    is_last: bool  # the thread has stopped, and nothing follows


class WatchesChanged:
    """A queue item that says that the intake has new settings. No window of a removed watch follows it."""


class ClockStepped:
    """A queue item that says that the following windows' times do not continue those of the earlier ones."""


def _clock_offset() -> int:
    return time.time_ns() - time.monotonic_ns()


class CaptureThread:
    """Polls a source, passes its packets through the intake, and puts the resulting events in `queue`.

    Once it has started, only this thread changes the source and the intake. The main thread makes requests
    through `settings`, `position_wanted` and `stop`. An exception ends the thread and is put in the queue.
    """

    def __init__(
        self, source: LiveInput, intake: Intake, metrics: ServiceMetrics, settings: Settings
    ) -> None:
        self.queue: queue.SimpleQueue[
            Event | InputPosition | WatchesChanged | ClockStepped | BaseException
        ] = queue.SimpleQueue()
        self.settings: queue.SimpleQueue[Settings] = queue.SimpleQueue()  # reloaded, for the intake
        self.heartbeat = time.monotonic()  # when the loop last ran
        self.position_wanted = False  # set it to have an `InputPosition` queued
        self._source, self._intake, self._metrics = source, intake, metrics
        # If the next run can resume the input, unfinished windows are saved at a stop instead of being closed.
        self._keeps_open_windows = bool(settings.state_dir) and source.keeps_unread_input
        self._stop_at = float("inf")
        self._max_queued_sources = QUEUED_WINDOW_BUDGETS * MemoryBudget(settings.memory_limit).window_sources
        self._latest_sources = 1  # of the last window
        self._clock_offset = _clock_offset()
        self._has_unread_input = False  # as of the last poll

    def is_behind(self) -> bool:
        """Whether packets are waiting to be read, or windows to be matched."""
        return self._has_unread_input or not self.queue.empty()

    def start(self, saved: InputState, known_until: int = 0) -> None:
        """Start the thread. An input that can be resumed goes on from `saved`, and not before `known_until`."""
        if self._keeps_open_windows:
            self._source.restore(saved.source, known_until)
            if self._intake.dispatcher:
                self._intake.dispatcher.restore(saved.watches or {})
            elif saved.windower:
                self._intake.cutter.restore(saved.windower)
        threading.Thread(target=self._run, name="capture", daemon=True).start()

    def stop(self) -> None:
        """Ask the thread to stop. The last item in the queue will be an `InputPosition` with `is_last` set."""
        self._stop_at = min(self._stop_at, time.monotonic() + DRAIN_SECONDS)

    def _run(self) -> None:
        try:
            while time.monotonic() < self._stop_at or not self._source.can_snapshot:
                while not self.settings.empty():
                    self._enqueue(self._intake.reconfigure(self.settings.get()))
                    self.queue.put(WatchesChanged())
                self._collect()
                self.heartbeat = time.monotonic()
                if self.position_wanted and self._source.can_snapshot:
                    self.position_wanted = False
                    self._enqueue_position(is_last=False)
            if not self._keeps_open_windows:
                self._enqueue(list(self._intake.events(self._source.finish())))
            self._enqueue_position(is_last=True)
        except BaseException as error:
            self.queue.put(error)

    def _collect(self) -> None:
        capacity = min(MAX_QUEUED_WINDOWS, self._max_queued_sources // self._latest_sources + 1)
        if self._source.keeps_unread_input and self.queue.qsize() >= capacity:
            time.sleep(POLL_SECONDS)
            return
        arrival = self._source.poll(POLL_SECONDS)
        self._has_unread_input = arrival.drained_at is None
        offset, before = _clock_offset(), self._clock_offset
        self._clock_offset = offset
        if abs(offset - before) >= MIN_CLOCK_STEP and not self._source.keeps_unread_input:
            self._note_clock_step(offset - before)
        if arrival.dropped and not self._metrics.dropped_packets_total:
            log.warning("packets are being dropped; raise ring_size, or set sample_rate or a filter")
        self._metrics.dropped_packets_total += arrival.dropped
        self._enqueue(self._intake.add(arrival.batch))
        if arrival.drained_at is not None:
            self._enqueue(self._intake.advance(arrival.drained_at))
        if arrival.has_ended:
            # If no flow has come, the last run's windows stay open.
            if self._intake.complete_between:
                self._enqueue(self._intake.finish())
            self._stop_at = 0

    def _note_clock_step(self, step: int) -> None:
        """Close the open windows, and keep the step from counting as a silence of the link."""
        log.warning("the system clock was stepped by %+.0f s; open episodes go on", step / SECOND)
        self._enqueue(self._intake.interrupt())
        self.queue.put(ClockStepped())

    def _enqueue(self, events: list[Event]) -> None:
        """Queue the events, shedding those that do not fit unless the source can wait."""
        if not events:
            return
        max_windows = MAX_QUEUED_WINDOWS + QUEUED_WINDOWS_PER_EXTRA_WATCH * (len(self._intake.cutters) - 1)
        max_windows += MAX_QUEUED_WINDOWS * bool(self._intake.dispatcher)  # for those of the whole input
        for event in events:
            capacity = max_windows
            if isinstance(event, Window):
                capacity = min(
                    capacity, max(MIN_QUEUE_CAPACITY, self._max_queued_sources // len(event.sources))
                )
                self._latest_sources = len(event.sources)
            elif isinstance(event, InputWindow):
                capacity *= INPUT_WINDOW_QUEUE_FACTOR
            if self._source.keeps_unread_input or self.queue.qsize() < capacity:
                self.queue.put(event)
                continue
            if not isinstance(event, Window):  # a silence is no loss, since a later one reports the same
                continue
            if not self._metrics.shed_windows_total:
                log.warning(
                    "matching is falling behind, so windows are being dropped; lower history or finalists"
                )
            self._metrics.shed_windows_total += 1

    def _enqueue_position(self, *, is_last: bool) -> None:
        state = None
        if self._keeps_open_windows and (dispatcher := self._intake.dispatcher):
            self._enqueue(dispatcher.advance(0))
            state = InputState(self._source.snapshot(), watches=dispatcher.snapshot())
        elif self._keeps_open_windows:
            state = InputState(self._source.snapshot(), windower=self._intake.cutter.snapshot())
        self.queue.put(InputPosition(state, is_last))
