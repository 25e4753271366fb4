"""The daemon's capture thread: from a source to a queue of windows. It never waits for matching."""

import logging
import queue
import threading
import time
from dataclasses import dataclass
from typing import Any

from netdensest.capture.live.source import Source
from netdensest.outputs.vitals import ServiceVitals
from netdensest.settings import Settings
from netdensest.windows.cutter import Event
from netdensest.windows.intake import Intake
from netdensest.windows.windower import Window

log = logging.getLogger(__name__)

POLL = 0.02  # seconds
BACKLOG = 24  # windows; and two more for each further watch, since theirs come all at once
BACKLOG_SOURCES = 6_000_000
LAST_ORDERS = 0.06  # seconds of reading after a stop, for what the kernel still holds


@dataclass(frozen=True)
class Bookmark:
    """The input's state as of the windows before this in the queue."""

    state: dict[str, Any]
    is_last: bool


class Rewatched:
    """The intake has taken up new settings, and the windows before this in the queue were the last of any old watch."""


class Collector:
    def __init__(self, source: Source, intake: Intake, vitals: ServiceVitals, *, resumable: bool) -> None:
        self.queue: queue.SimpleQueue[Event | Bookmark | Rewatched | BaseException] = queue.SimpleQueue()
        self.settings: queue.SimpleQueue[Settings] = queue.SimpleQueue()  # to be taken up
        self.heartbeat = time.monotonic()
        self.bookmark_wanted = False
        self._source, self._intake, self._vitals = source, intake, vitals
        self._keeps_open_windows = resumable and source.can_wait
        self._stop_at = float("inf")

    def start(self, saved: dict[str, Any]) -> None:
        if self._keeps_open_windows and saved:
            self._source.restore(saved["source"])
            if windows := saved.get("watches" if self._intake.router else "windower"):
                (self._intake.router or self._intake.cutter).restore(windows)
        threading.Thread(target=self._run, name="capture", daemon=True).start()

    def stop(self) -> None:
        """The queue will end with a last bookmark."""
        self._stop_at = min(self._stop_at, time.monotonic() + LAST_ORDERS)

    def _run(self) -> None:
        try:
            while time.monotonic() < self._stop_at:
                while not self.settings.empty():
                    self._offer(self._intake.reconfigure(self.settings.get()))
                    self.queue.put(Rewatched())
                self._collect()
                self.heartbeat = time.monotonic()
                if self.bookmark_wanted:
                    self.bookmark_wanted = False
                    self._bookmark(is_last=False)
            if not self._keeps_open_windows:
                self._offer(self._intake.finish())
            self._bookmark(is_last=True)
        except BaseException as error:
            self.queue.put(error)

    def _collect(self) -> None:
        if self._source.can_wait and self.queue.qsize() >= BACKLOG:
            time.sleep(POLL)
            return
        arrival = self._source.poll(POLL)
        if arrival.dropped and not self._vitals.dropped_packets_total:
            log.warning("packets are being dropped; raise ring_size, or set sample_rate or a filter")
        self._vitals.dropped_packets_total += arrival.dropped
        self._offer(self._intake.add(arrival.batch))
        if arrival.drained_at is not None:
            self._offer(self._intake.advance(arrival.drained_at))

    def _offer(self, events: list[Event]) -> None:
        backlog = BACKLOG + 2 * (len(self._intake.cutters) - 1) if events else 0
        for event in events:
            room = (
                min(backlog, max(2, BACKLOG_SOURCES // len(event.sources)))
                if isinstance(event, Window)
                else backlog
            )
            if self._source.can_wait or self.queue.qsize() < room:
                self.queue.put(event)
                continue
            if not isinstance(event, Window):  # a later silence tells the same
                continue
            if not self._vitals.shed_windows_total:
                log.warning("matching is falling behind, so windows are shed; lower history or finalists")
            self._vitals.shed_windows_total += 1

    def _bookmark(self, *, is_last: bool) -> None:
        state = {}
        if self._keeps_open_windows:
            router = self._intake.router
            self._offer(router.advance(0) if router else [])
            windows = (
                {"watches": router.snapshot()} if router else {"windower": self._intake.cutter.snapshot()}
            )
            state = {"source": self._source.snapshot(), **windows}
        self.queue.put(Bookmark(state, is_last))
