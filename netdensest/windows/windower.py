"""Cuts a stream of batches into windows.

Every packet ends in exactly one window or one counted reason. Ticks are aligned to the Unix epoch, so
the windows do not depend on where the input was cut. Nothing here reads the wall clock.
"""

import logging
import sys
from collections import Counter
from dataclasses import dataclass, field
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from netdensest.capture.batch import NO_INDICES, Batch
from netdensest.capture.headers import NO_HEADERS
from netdensest.capture.sampler import window_rows
from netdensest.capture.tcp_flags import with_syns_apart
from netdensest.settings.units import HOUR, SECOND, format_duration, rfc3339
from netdensest.windows.clock import AHEAD, END, LATE, MIN_CLOCK_STEP, MORE, PAUSE, ClockRules, assign_ticks
from netdensest.windows.counts import SourceCounts
from netdensest.windows.input_sample import InputSample
from netdensest.windows.short_runs import has_short_runs, tally_runs
from netdensest.windows.tally import Tally, TallyState

log = logging.getLogger(__name__)

MAX_SPARSE_WINDOW = 10 * SECOND  # ticks with too few packets are joined into a window of at most this
MAX_TICK_SOURCES = 2_000_000  # in one tick; a stopped clock must not fill the memory
MAX_UNREPORTED_GAP = HOUR  # a longer gap between windows causes a warning
MAX_WARNINGS = 10  # a broken clock must not flood the log
EMPTY_BATCH = Batch.empty()


class Window(NamedTuple):
    """The traffic of one or more consecutive ticks, counted by source."""

    tick: int  # the first one, counted from the epoch
    start: int  # nanoseconds since the epoch
    duration: int  # nanoseconds
    sources: SourceCounts
    samples: int  # packets really seen; fewer than `sources.packets` when the input is sampled
    bytes: int = 0
    headers: np.ndarray = NO_HEADERS  # a sample of its packets' headers
    is_partial: bool = False  # some of the traffic of its time is missing
    resets_baseline: bool = False  # its counts do not compare with earlier ones
    watch: str | None = None
    # A window at the edge of a flow log is not judged; unlike a partial one, it is remembered.
    is_judged: bool = True
    input_sample: InputSample | None = None  # of all the input, if this is a window of a watch
    # The time for which the input has had traffic since this window's watch began, if that selects by address.
    watched_seconds: float = 0.0


@dataclass
class SampledHeaders:
    """The sizes and the sampled headers of a `Batch`, as a checkpoint holds them."""

    octets: np.ndarray | None = None
    picked: np.ndarray = field(default_factory=NO_INDICES.copy)
    headers: np.ndarray = field(default_factory=NO_HEADERS.copy)


@dataclass
class WindowerState:
    """The packets that are in no closed window yet, as a checkpoint holds them."""

    unassigned: list[np.ndarray]  # the time, high and low of the packets that have no tick yet
    first_open: int  # the earliest tick that is still open
    open: dict[int, TallyState]
    pending: TallyState  # the closed ticks that do not make a window yet
    pending_ticks: tuple[int, int]  # their range
    unassigned_headers: SampledHeaders = field(default_factory=SampledHeaders)


class Windower:
    """Counts packets by tick, and joins closed ticks into windows.

    A window is one tick, or enough to reach `min_packets` entries within `MAX_SPARSE_WINDOW`.
    `width` is that of a tick, and `grace` is how long a tick stays open after its end.
    """

    def __init__(self, width: int, min_packets: int, grace: int, *, warns: bool = True) -> None:
        self.min_packets = min_packets
        self.fixed_ticks = 1  # if more, each window is an aligned run of exactly so many
        self.max_sources = sys.maxsize  # a window with more is sampled
        self.max_rows = window_rows(width)  # of a window's header sample
        self.thinned_windows = 0
        self.latest_sources = 0  # the number in the last window, or `max_sources` if it was sampled
        self.packets = 0  # in closed or open windows
        self.skipped: Counter[str] = Counter()
        self._rules = ClockRules(int(width), int(grace), step=max(MIN_CLOCK_STEP, 2 * int(grace)))
        self._max_ticks = max(1, MAX_SPARSE_WINDOW // width)
        self._unassigned = EMPTY_BATCH  # packets whose tick depends on packets that have yet to come
        self._first_open = 0
        self._open: dict[int, Tally] = {}
        self._pending = Tally()  # closed ticks that do not make a window yet
        self._pending_ticks = range(0)
        self._last_start: int | None = None
        self._warnings = 0 if warns else MAX_WARNINGS

    @property
    def has_pending_packets(self) -> bool:
        """Whether it holds packets that are in no closed window yet."""
        return bool(self._open or self._pending_ticks)

    @property
    def held_sources(self) -> int:
        """An upper bound on the sources in the windows that are not closed yet."""
        return self._pending.size + sum(tally.size for tally in self._open.values())

    def allow_disorder(self, nanoseconds: int) -> None:
        """Keep ticks open for at least this long, because the input is known to be that far out of order."""
        if nanoseconds > self._rules.grace:
            self._rules = self._rules._replace(grace=nanoseconds, step=2 * nanoseconds)

    def add(self, batch: Batch) -> list[Window]:
        """Add a batch, and return the windows that it completes."""
        self.skipped.update(batch.skipped)
        if len(self._unassigned):
            batch = Batch.join([self._unassigned, batch])
        return self._assign(batch, MORE)

    def advance(self, now: int = 0) -> list[Window]:
        """Return the windows that time alone closes.

        The input has paused and holds nothing from before `now`, unless that is 0.
        """
        windows = self._assign(self._unassigned, END if now else PAUSE) if len(self._unassigned) else []
        if 0 < now < self._first_open * self._rules.width - self._rules.step:
            windows += self._step_back(now)
        self._first_open = max(self._first_open, (now - self._rules.grace) // self._rules.width)
        return windows + self._close_before(self._first_open)

    def finish(self) -> list[Window]:
        """Close and return all the remaining windows at the end of the input."""
        return self._assign(self._unassigned, END) + self._close_all()

    def snapshot(self) -> WindowerState:
        held = self._unassigned
        return WindowerState(
            unassigned=[held.time, held.high, held.low],
            unassigned_headers=SampledHeaders(held.octets, held.picked, held.headers),
            first_open=self._first_open,
            open={tick: tally.snapshot() for tick, tally in self._open.items()},
            pending=self._pending.snapshot(),
            pending_ticks=(self._pending_ticks.start, self._pending_ticks.stop),
        )

    def restore(self, saved: WindowerState) -> None:
        (time, high, low), sample = saved.unassigned, saved.unassigned_headers
        self._unassigned = Batch(
            time, high, low, octets=sample.octets, picked=sample.picked, headers=sample.headers
        )
        self._first_open = saved.first_open
        self._open.update({tick: Tally.restored(tally) for tick, tally in saved.open.items()})
        self._pending, self._pending_ticks = Tally.restored(saved.pending), range(*saved.pending_ticks)

    def _assign(self, batch: Batch, followed_by: int) -> list[Window]:
        """Assign the batch's packets to ticks, and return the windows that close."""
        windows: list[Window] = []
        while True:
            ticks, ends, self._first_open, stepped_back = assign_ticks(
                batch.time, self._rules, self._first_open, followed_by, self.fixed_ticks
            )
            self._distribute(batch, ticks, ends)
            assigned = ends.item(-1) if len(ends) else 0
            batch = batch[assigned:] if assigned < len(batch) else EMPTY_BATCH
            if not stepped_back:
                self._unassigned = batch
                return windows + self._close_before(self._first_open)
            windows += self._step_back(int(batch.time[0]))

    def _step_back(self, now: int) -> list[Window]:
        """Close everything and start again, because the clock was set back to `now`."""
        step = self._first_open * self._rules.width - now
        self._warn(f"the clock stepped back {format_duration(step / SECOND)}, to {rfc3339(now)}")
        windows = self._close_all()
        self._first_open, self._last_start = 0, None
        return windows

    def _distribute(self, batch: Batch, ticks: np.ndarray, ends: np.ndarray) -> None:
        """Add each run of entries to its tick's tally, or count it as skipped."""
        if len(ticks) > 1 and (ticks[1:] < ticks[:-1]).any():
            each = ticks.repeat(np.diff(ends, prepend=0))
            batch = batch[each.argsort(kind="stable")]
            ticks, sizes = np.unique(each, return_counts=True)
            ends = sizes.cumsum()
        if has_short_runs(batch, ends):
            tallies = tally_runs(batch, ends)
        else:
            runs = pairwise([0, *ends.tolist()])
            tallies = (
                Tally.uncounted(batch if end - begin == len(batch) else batch[begin:end])
                for begin, end in runs
            )
        for tick, tally in zip(ticks.tolist(), tallies, strict=True):
            known = self._open.get(tick)
            if tick in (LATE, AHEAD):
                self.skipped["late" if tick == LATE else "ahead"] += tally.packets
            elif known and known.sources > MAX_TICK_SOURCES:
                self.skipped["window_full"] += tally.packets
            else:
                self.packets += tally.packets
                if known:
                    known.absorb(tally)
                self._limit(self._open.setdefault(tick, tally))

    def _limit(self, tally: Tally) -> None:
        """Thin a tally that has grown to twice the limit. Waiting for that keeps the total time linear."""
        if tally.size > 2 * self.max_sources:
            tally.thin(self.max_sources, self.max_rows)

    def _close_all(self) -> list[Window]:
        return self._close_before(max([self._first_open, *self._open]) + self._max_ticks + 1)

    def _close_before(self, limit: int) -> list[Window]:
        """Close the ticks before `limit`, and return the windows that they complete."""
        windows, span = [], self.fixed_ticks
        for tick in sorted(tick for tick in self._open if tick < limit):
            if self._is_overdue(tick):
                windows.append(self._make_window())
            if self._pending.entries:
                self._pending.absorb(self._open.pop(tick))
                self._limit(self._pending)
            else:
                self._pending = self._open.pop(tick)
            first = tick - tick % span
            self._pending_ticks = range(
                self._pending_ticks.start if self._pending_ticks else first, first + span
            )
            if span == 1 and self._pending.entries >= self.min_packets:
                windows.append(self._make_window())
        if self._is_overdue(limit):
            windows.append(self._make_window())
        return windows

    def _is_overdue(self, tick: int) -> bool:
        """Whether the window being gathered ends before this tick."""
        ticks = self._pending_ticks
        return bool(ticks) and tick >= (
            ticks.start + self._max_ticks if self.fixed_ticks == 1 else ticks.stop
        )

    def _make_window(self) -> Window:
        tally, ticks, width = self._pending, self._pending_ticks, self._rules.width
        self._pending, self._pending_ticks = Tally(), range(0)
        start = ticks.start * width
        if self._last_start is None and start == 0:
            self._warn("packets have the time 0, so the capture has no clock or it was not set")
        elif self._last_start is not None and start - self._last_start > max(MAX_UNREPORTED_GAP, 2 * width):
            gap = format_duration((start - self._last_start) / SECOND)
            self._warn(f"the clock jumped ahead, or the link was silent, for {gap} until {rfc3339(start)}")
        self._last_start = start
        if tally.size > self.max_sources:
            tally.thin(self.max_sources, self.max_rows)
        counts = tally.counts()
        self.thinned_windows += tally.thinnings > 0
        self.latest_sources = self.max_sources if tally.thinnings else len(counts.keys)
        return Window(
            ticks.start,
            start,
            len(ticks) * width,
            counts,
            tally.samples,
            tally.bytes,
            with_syns_apart(tally.headers(counts, self.max_rows)),
        )

    def _warn(self, message: str) -> None:
        self._warnings += 1
        if self._warnings <= MAX_WARNINGS:
            last = "; no more such warnings follow" if self._warnings == MAX_WARNINGS else ""
            log.warning("%s; carrying on%s", message, last)
