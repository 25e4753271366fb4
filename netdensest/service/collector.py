"""The daemon's capture thread: from a source to a queue of windows. It never waits for matching."""

import logging
import queue
import threading
import time
from dataclasses import dataclass
from typing import Any

from netdensest.capture.live.source import Source
from netdensest.outputs.metrics import Vitals
from netdensest.pipeline import Intake
from netdensest.settings.units import MILLISECOND
from netdensest.windows.windower import Window

log = logging.getLogger(__name__)

POLL = 0.02  # seconds
SILENCE_EVERY = 250 * MILLISECOND
BACKLOG = 24  # windows
BACKLOG_SOURCES = 6_000_000
LAST_ORDERS = 0.06  # seconds of reading after a stop, for what the kernel still holds


@dataclass(frozen=True)
class Bookmark:
    """The input's state as of the windows before this in the queue."""

    state: dict[str, Any]
    is_last: bool


@dataclass(frozen=True)
class Silence:
    """No packet at all arrived between these times."""

    since: int
    until: int


class Collector:
    def __init__(self, source: Source, intake: Intake, vitals: Vitals, *, resumable: bool) -> None:
        self.queue: queue.SimpleQueue[Window | Silence | Bookmark | BaseException] = queue.SimpleQueue()
        self.heartbeat = time.monotonic()
        self.bookmark_wanted = False
        self._source, self._intake, self._vitals = source, intake, vitals
        self._keeps_open_windows = resumable and source.can_wait
        self._stop_at = float("inf")
        self._packets = self._heard_at = self._told_at = 0

    def start(self, saved: dict[str, Any]) -> None:
        if self._keeps_open_windows and saved:
            self._source.restore(saved["source"])
            self._intake.cutter.windower.restore(saved["windower"])
        threading.Thread(target=self._run, name="capture", daemon=True).start()

    def stop(self) -> None:
        """The queue will end with a last bookmark."""
        self._stop_at = min(self._stop_at, time.monotonic() + LAST_ORDERS)

    def _run(self) -> None:
        try:
            while time.monotonic() < self._stop_at:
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
            self._offer(self._intake.cutter.advance(arrival.drained_at))
        if arrival.drained_at:
            self._listen(arrival.drained_at)

    def _listen(self, now: int) -> None:
        """Only an input that knows the time can tell silence from delay."""
        packets = self._intake.cutter.windower.packets
        if packets != self._packets or self._intake.cutter.player.packets or not 0 < self._heard_at <= now:
            self._packets, self._heard_at, self._told_at = packets, now, now
        elif now - self._told_at >= SILENCE_EVERY and not self._intake.cutter.windower.is_gathering:
            self._told_at = now
            self.queue.put(Silence(self._heard_at, now))

    def _offer(self, windows: list[Window]) -> None:
        for window in windows:
            room = min(BACKLOG, max(2, BACKLOG_SOURCES // len(window.sources)))
            if self._source.can_wait or self.queue.qsize() < room:
                self.queue.put(window)
                continue
            if not self._vitals.shed_windows_total:
                log.warning("matching is falling behind, so windows are shed; lower history or finalists")
            self._vitals.shed_windows_total += 1

    def _bookmark(self, *, is_last: bool) -> None:
        state = {}
        if self._keeps_open_windows:
            state = {"source": self._source.snapshot(), "windower": self._intake.cutter.windower.snapshot()}
        self.queue.put(Bookmark(state, is_last))
