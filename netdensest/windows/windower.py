"""Cuts a stream of batches into windows.

Every packet ends in exactly one window or one counted reason. Ticks are aligned to the Unix epoch, so
the windows do not depend on where the input was cut. Nothing here reads the wall clock.
"""

import logging
from collections import Counter, defaultdict
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from netdensest.capture.batch import Batch
from netdensest.capture.headers import NO_HEADERS
from netdensest.settings.units import SECOND, rfc3339, spoken
from netdensest.windows.clock import AHEAD, END, LATE, MORE, PAUSE, ClockRules, judge
from netdensest.windows.counts import SourceCounts
from netdensest.windows.tally import Tally

log = logging.getLogger(__name__)

LONGEST_THIN_WINDOW = 10 * SECOND
MOST_SOURCES = 2_000_000  # in one tick; a stopped clock must not fill the memory
REMARKABLE_GAP = 3600 * SECOND
MOST_WARNINGS = 10
NOTHING = Batch.empty()


class Window(NamedTuple):
    tick: int
    start: int
    duration: int
    sources: SourceCounts
    samples: int  # packets really seen; fewer than `sources.packets` when the input is sampled
    bytes: int = 0
    headers: np.ndarray = NO_HEADERS
    is_partial: bool = False  # some of the traffic of its time is missing
    begins_anew: bool = False  # its counts do not compare with earlier ones
    watch: str | None = None


class Windower:
    def __init__(self, width: int, min_packets: int, grace: int, *, warns: bool = True) -> None:
        self.min_packets = min_packets
        self.least_ticks = 1  # if more, each window is an aligned run of exactly so many
        self.packets = 0  # in closed or open windows
        self.skipped: Counter[str] = Counter()
        self._rules = ClockRules(int(width), int(grace), step=max(SECOND, 2 * int(grace)))
        self._most_ticks = max(1, LONGEST_THIN_WINDOW // width)
        self._undecided = NOTHING
        self._first_open = 0
        self._open: defaultdict[int, Tally] = defaultdict(Tally)
        self._thin = Tally()  # closed ticks that do not make a window yet
        self._thin_ticks = range(0)
        self._last_start: int | None = None
        self._warnings = 0 if warns else MOST_WARNINGS

    @property
    def is_gathering(self) -> bool:
        """Whether it holds packets that are in no closed window yet."""
        return bool(self._open or self._thin_ticks)

    def allow_disorder(self, nanoseconds: int) -> None:
        if nanoseconds > self._rules.grace:
            self._rules = self._rules._replace(grace=nanoseconds, step=2 * nanoseconds)

    def add(self, batch: Batch) -> list[Window]:
        """The windows that this batch completes."""
        self.skipped.update(batch.skipped)
        if len(self._undecided):
            batch = Batch.join([self._undecided, batch])
        return self._place(batch, MORE)

    def advance(self, now: int = 0) -> list[Window]:
        """The input has paused and holds nothing from before `now`: close what time alone closes."""
        windows = self._place(self._undecided, END if now else PAUSE) if len(self._undecided) else []
        if 0 < now < self._first_open * self._rules.width - self._rules.step:
            windows += self._step_back(now)
        self._first_open = max(self._first_open, (now - self._rules.grace) // self._rules.width)
        return windows + self._close_before(self._first_open)

    def finish(self) -> list[Window]:
        """The input has ended: close everything."""
        return self._place(self._undecided, END) + self._close_all()

    def snapshot(self) -> dict[str, Any]:
        """The packets that are in no closed window yet."""
        held = self._undecided
        return {
            "undecided": [held.time, held.high, held.low],
            "its_sample": {"octets": held.octets, "picked": held.picked, "headers": held.headers},
            "first_open": self._first_open,
            "open": {tick: tally.snapshot() for tick, tally in self._open.items()},
            "thin": self._thin.snapshot(),
            "thin_ticks": [self._thin_ticks.start, self._thin_ticks.stop],
        }

    def restore(self, saved: dict[str, Any]) -> None:
        self._undecided = Batch(*saved["undecided"], **saved.get("its_sample", {}))
        self._first_open = saved["first_open"]
        self._open.update({tick: Tally.restored(tally) for tick, tally in saved["open"].items()})
        self._thin, self._thin_ticks = Tally.restored(saved["thin"]), range(*saved["thin_ticks"])

    def _place(self, batch: Batch, then: int) -> list[Window]:
        windows: list[Window] = []
        while True:
            ticks, ends, self._first_open, stepped_back = judge(
                batch.time, self._rules, self._first_open, then, self.least_ticks
            )
            self._distribute(batch, ticks, ends)
            judged = ends.item(-1) if len(ends) else 0
            batch = batch[judged:] if judged < len(batch) else NOTHING
            if not stepped_back:
                self._undecided = batch
                return windows + self._close_before(self._first_open)
            windows += self._step_back(int(batch.time[0]))

    def _step_back(self, now: int) -> list[Window]:
        step = self._first_open * self._rules.width - now
        self._warn(f"the clock stepped back {spoken(step / SECOND)}, to {rfc3339(now)}")
        windows = self._close_all()
        self._first_open, self._last_start = 0, None
        return windows

    def _distribute(self, batch: Batch, ticks: np.ndarray, ends: np.ndarray) -> None:
        if len(ticks) > 1 and (ticks[1:] < ticks[:-1]).any():
            each = ticks.repeat(np.diff(ends, prepend=0))
            batch = batch[each.argsort(kind="stable")]
            ticks, sizes = np.unique(each, return_counts=True)
            ends = sizes.cumsum()
        for tick, (begin, end) in zip(ticks.tolist(), pairwise([0, *ends.tolist()]), strict=True):
            part = batch[begin:end]
            if tick in (LATE, AHEAD):
                self.skipped["late" if tick == LATE else "ahead"] += part.packets
            elif self._open[tick].sources > MOST_SOURCES:
                self.skipped["window_full"] += part.packets
            else:
                self._open[tick].add(part)
                self.packets += part.packets

    def _close_all(self) -> list[Window]:
        return self._close_before(max([self._first_open, *self._open]) + self._most_ticks + 1)

    def _close_before(self, limit: int) -> list[Window]:
        windows, span = [], self.least_ticks
        for tick in sorted(tick for tick in self._open if tick < limit):
            if self._is_overdue(tick):
                windows.append(self._make_window())
            self._thin.absorb(self._open.pop(tick))
            first = tick - tick % span
            self._thin_ticks = range(self._thin_ticks.start if self._thin_ticks else first, first + span)
            if span == 1 and self._thin.entries >= self.min_packets:
                windows.append(self._make_window())
        if self._is_overdue(limit):
            windows.append(self._make_window())
        return windows

    def _is_overdue(self, tick: int) -> bool:
        """Whether the window being gathered ends before this tick."""
        ticks = self._thin_ticks
        return bool(ticks) and tick >= (
            ticks.start + self._most_ticks if self.least_ticks == 1 else ticks.stop
        )

    def _make_window(self) -> Window:
        tally, ticks, width = self._thin, self._thin_ticks, self._rules.width
        self._thin, self._thin_ticks = Tally(), range(0)
        start = ticks.start * width
        if self._last_start is None and start == 0:
            self._warn("packets have the time 0, so the capture has no clock or it was not set")
        elif self._last_start is not None and start - self._last_start > max(REMARKABLE_GAP, 2 * width):
            gap = spoken((start - self._last_start) / SECOND)
            self._warn(f"the clock jumped ahead, or the link was silent, for {gap} until {rfc3339(start)}")
        self._last_start = start
        counts = tally.counts()
        return Window(
            ticks.start, start, len(ticks) * width, counts, tally.samples, tally.bytes, tally.headers(counts)
        )

    def _warn(self, message: str) -> None:
        self._warnings += 1
        if self._warnings <= MOST_WARNINGS:
            last = "; no more such warnings follow" if self._warnings == MOST_WARNINGS else ""
            log.warning("%s; carrying on%s", message, last)
