"""Distributes the entries of one input among its watches.

Entries are buffered for one interval of the input's clock, which is the narrowest watch's window, and then dispatched.
At each interval every watch learns the time, so that one whose traffic has stopped still closes its windows and reports
its silence. Each window comes with a sample of the whole input, since a watch may not hold the answers to its packets.
"""

import logging
import math
import zlib
from collections import Counter, defaultdict
from collections.abc import Iterable

import msgspec
import numpy as np

from netdensest.capture.batch import Batch
from netdensest.capture.headers import take_rows
from netdensest.capture.pauses import Pauses
from netdensest.capture.sampler import MAX_ROWS_PER_WINDOW, ROWS_PER_WINDOW, window_rows
from netdensest.settings import Settings
from netdensest.settings.memory_budget import MemoryBudget
from netdensest.settings.options import settings_of
from netdensest.settings.units import SECOND
from netdensest.settings.watches import MAX_WATCHES
from netdensest.windows.classifier import WatchClassifier
from netdensest.windows.clock import LOOKAHEAD_PACKETS, MIN_CLOCK_STEP
from netdensest.windows.counts import SourceCounts
from netdensest.windows.cutter import Cutter, Event, InputWindow
from netdensest.windows.input_sample import InputSample
from netdensest.windows.partition import Partition
from netdensest.windows.prefixes import SourceFilter
from netdensest.windows.windower import Window, WindowerState

log = logging.getLogger(__name__)

WHOLE_INPUT = ""  # the name of its open windows in a snapshot, which no watch can have
MAX_NARROW_WATCHES = 16  # with more watches, windows widen so that the total work stays bounded
MAX_REFUSED_NAMES = 64 * MAX_WATCHES  # forged exporters must not fill the memory
MIN_HEADER_ROWS = 2  # sampled from each class in a tick, however many watches there are
TOTAL_HEADER_ROWS = 2 * ROWS_PER_WINDOW  # sampled in a tick, shared among the watches
# So many entries take as much memory as one header does, with its copy in the sample of the whole input.
ENTRIES_PER_HEADER = 8
# A pause of the whole input that is longer than both of these is a gap in the capture, and no watch's silence.
MAX_QUIET_INTERVALS = 30
MAX_QUIET_TIME = 10 * SECOND


def ticks_per_window(watches: int) -> int:
    """Return the ticks per window for so many watches.

    It is the smallest power of two at which they make no more windows a second than `MAX_NARROW_WATCHES` watches do.
    """
    return 1 << (max(watches - 1, 0) // MAX_NARROW_WATCHES).bit_length()


class WatchDispatcher:
    """Holds a `Cutter` for each watch, and gives each the entries that belong to it."""

    def __init__(self, settings: Settings) -> None:
        self.cutters: dict[str, Cutter] = {}
        self.skipped: Counter[str] = Counter()
        self.packets = 0  # that were dispatched, whether or not a watch took them
        self.pauses = Pauses()  # between batches, which are those of the traffic only on a live input
        self.refused: set[str] = set()  # some of the watches that the limit kept out
        self.record_ticks = 1  # the ticks per window that flow records need
        self._buffered: list[Batch] = []
        self._entries = self._disorder = 0
        self._interval = int(settings.window)
        self._now = 0  # the start of the interval that is being gathered
        self._settings, self._widths_set_for = settings, (0, 0, 0)
        # This cuts the sampled entries of the whole input into windows. Its name keeps it from repeating warnings.
        self._whole = Cutter(msgspec.structs.replace(settings, min_packets=1, keep=(), ignore=()), "input")
        self._whole.spreader.max_records = MAX_ROWS_PER_WINDOW  # those that have lost their header
        self._sample = InputSample()
        self._input_windows: list[InputWindow] = []  # that have yet to be returned
        # The names of each set of watches, by the number that stands for it in a header.
        self._watch_names: dict[int, tuple[str, ...]] = {0: ()}
        self._busy_seconds = 0.0  # for which the input has had traffic
        # For each watch that selects by address, the value of `_busy_seconds` when it began.
        self._watched_from: dict[str, float] = {}
        self.reconfigure(settings)

    def reconfigure(self, settings: Settings) -> list[Event]:
        """Apply new settings, and return the windows that this closes, such as the last ones of removed watches."""
        events = self._dispatch()
        self._filter = SourceFilter(settings.keep, settings.ignore)
        self._class_numbers = np.zeros(1, np.uint32)  # the number that stands for each class's watches
        named, before = {watch.name for watch in settings.watches}, self._settings
        self.classifier = WatchClassifier(settings, self.admit)
        self._settings, self._widths_set_for = settings, (0, 0, 0)
        for name in {watch.name for watch in before.watches} - named:
            events += self.cutters.pop(name).finish() if name in self.cutters else []
        for name, cutter in self.cutters.items():
            cutter.reconfigure(settings_of(settings, name))
        for watch in settings.watches:
            if watch.name not in self.cutters:
                self.cutters[watch.name] = Cutter(settings_of(settings, watch.name), watch.name)
        self._watched_from = {
            watch.name: self._watched_from.get(watch.name, self._busy_seconds)
            for watch in settings.watches
            if watch.selects_by_address
        }
        return self._with_sample(events)

    def admit(self, name: str) -> bool:
        """Create the watch if it is new and the limit allows, and return whether it exists.

        No watch is ever evicted, so forged exporters cannot push out the real ones.
        """
        if name not in self.cutters and len(self.cutters) < self._budget.max_watches:
            self.cutters[name] = Cutter(self._settings, name)
        elif name not in self.cutters and len(self.refused) < MAX_REFUSED_NAMES:
            if not self.refused:
                log.warning(
                    "there are %d watches, the limit, so %s and any further ones are not watched; "
                    "name the ones that matter in `watches`, or the real routers in `exporters`%s",
                    *(len(self.cutters), name, ", or raise memory_limit" * (len(self.cutters) < MAX_WATCHES)),
                )
            self.refused.add(name)
        return name in self.cutters

    @property
    def _budget(self) -> MemoryBudget:
        return MemoryBudget(self._settings.memory_limit, max(len(self.cutters), 1))

    @property
    def rows(self) -> int:
        """The number of headers to sample in a tick, from each class of entries that is in some watch."""
        rows = min(max(TOTAL_HEADER_ROWS // max(len(self.cutters), 1), MIN_HEADER_ROWS), ROWS_PER_WINDOW)
        if self.record_ticks > 1 and self._budget.is_tight:
            # Sample no more than the windows of flow records can keep.
            rows = min(rows, math.ceil(self._budget.window_rows / self.record_ticks))
        return rows * window_rows(self._settings.window) // ROWS_PER_WINDOW

    def add(self, batch: Batch) -> list[Event]:
        self.skipped.update(batch.skipped)
        if len(batch):
            self.pauses.note(batch.time.item(-1))
        self._disorder = max(self._disorder, batch.disorder)
        events: list[Event] = []
        begin = 0
        self._update_widths()
        for end, now in self._interval_changes(batch.time):
            self._buffer(batch[begin:end])
            events, begin = events + self._begin_interval(now), end
        self._buffer(batch[begin:])
        if self._entries > self._budget.buffered_entries:
            events += self._dispatch(is_early=True)
        return self._with_sample(events)

    def advance(self, now: int) -> list[Event]:
        """Return the events that are due while the input pauses.

        The input holds nothing from before `now`, unless that is 0.
        """
        if not now:
            events = self._dispatch()
            self._add_to_sample(self._whole.advance(0))
            return self._with_sample(
                events + [e for cutter in self.cutters.values() for e in cutter.advance(0)]
            )
        self._update_widths()
        start = now - self._settings.grace - (now - self._settings.grace) % self._interval
        has_moved = start > self._now or start < self._now - MIN_CLOCK_STEP - self._interval
        return self._begin_interval(start, now) if has_moved else []

    def finish(self) -> list[Event]:
        events = self._dispatch()
        self._add_to_sample(self._whole.finish())
        return self._with_sample(
            events + [event for cutter in self.cutters.values() for event in cutter.finish()]
        )

    def snapshot(self) -> dict[str, WindowerState]:
        """Return each watch's open windows. Call `advance(0)` first, since buffered entries are not included."""
        return {
            name: cutter.snapshot() for name, cutter in {**self.cutters, WHOLE_INPUT: self._whole}.items()
        }

    def restore(self, saved: dict[str, WindowerState]) -> None:
        for name in saved.keys() & self.cutters.keys():
            self.cutters[name].restore(saved[name])
        if WHOLE_INPUT in saved:
            self._whole.restore(saved[WHOLE_INPUT])

    def _update_widths(self) -> None:
        """Update the watches' window widths and the interval, if anything that they depend on has changed."""
        if (state := (len(self.cutters), self.record_ticks, self._disorder)) == self._widths_set_for:
            return
        self._widths_set_for, ticks = state, max(ticks_per_window(len(self.cutters)), self.record_ticks)
        self._whole.windower.allow_disorder(self._disorder)
        self._whole.widen(self.record_ticks)
        for cutter in self.cutters.values():
            cutter.windower.allow_disorder(self._disorder)
            cutter.max_rows = min(self.rows * ticks, max(self._budget.window_rows, self.rows))
            cutter.widen(
                ticks if cutter.can_change_width or self.record_ticks > 1 else cutter.windower.fixed_ticks
            )
        self._interval = min(
            (cutter.spreader.interval for cutter in self.cutters.values()), default=self._interval
        )

    def _interval_changes(self, time: np.ndarray) -> Iterable[tuple[int, int]]:
        """Yield each index at which the clock reaches another interval, and that interval's start.

        Outliers and reordered times do not count. The caller must move `_now` before it takes the next item.
        """
        if not len(time) or self._now <= time.min() <= time.max() < self._now + self._interval:
            return
        intervals, lag = time // self._interval, max(MIN_CLOCK_STEP, 2 * self._disorder)
        for at in np.flatnonzero(np.diff(intervals, prepend=self._now // self._interval)).tolist():
            if self._now - lag <= time.item(at) < self._now + self._interval:
                continue
            lookahead = sorted(time[at : at + LOOKAHEAD_PACKETS].tolist())
            now = lookahead[(len(lookahead) - 1) // 2]
            now = now if now < self._now - lag else min(now, max(time.item(at), self._now))
            if not self._now - lag <= now < self._now + self._interval:
                yield at, now - now % self._interval

    def _buffer(self, batch: Batch) -> None:
        if len(batch):
            self._buffered.append(batch)
            self._entries += len(batch) + ENTRIES_PER_HEADER * len(batch.picked)

    def _begin_interval(self, start: int, now: int | None = None) -> list[Event]:
        """Dispatch the buffered entries, begin the interval at `start`, and tell every watch the time.

        Unless `now` is given, a watch counts as silent only up to the end of the interval that was dispatched.
        """
        events = self._dispatch()
        observed_until = self._now + self._interval
        is_gap = not 0 <= start - self._now <= max(MAX_QUIET_INTERVALS * self._interval, MAX_QUIET_TIME)
        self._now = start
        self._add_to_sample(self._whole.advance(now or start))
        for cutter in self.cutters.values():
            events += cutter.advance(now or start)
            events += cutter.report_silence(now or (start if is_gap else observed_until), restart=is_gap)
        return self._with_sample(events)

    def _add_to_sample(self, events: list[Event]) -> None:
        for window in events:
            if isinstance(window, Window):
                self._sample = self._sample.with_window(
                    window.start, window.start + window.duration, window.headers
                )
                self._busy_seconds += window.duration / SECOND * (not window.is_partial)
                if kept := self._filtered(window):
                    self._input_windows.append(InputWindow(kept, self._watch_names))

    def _filtered(self, window: Window) -> Window | None:
        """Return what the general `keep` and `ignore` leave of a window of the whole input, if anything."""
        rows = window.headers
        wanted = self._filter.wants(Batch(rows["time"], rows["high"].copy(), rows["low"].copy()))
        if wanted is None:
            return window
        if not len(rows := take_rows(rows, wanted)):
            return None
        weights = np.diff(rows["packets"].cumsum().round(), prepend=0).clip(1).astype(np.int64)
        kept = self._whole.grouping(Batch(rows["time"], rows["high"].copy(), rows["low"].copy(), weights))
        return window._replace(
            sources=SourceCounts.of([kept]), bytes=round(rows["packets"] @ rows["size"]), headers=rows
        )

    def _with_sample(self, events: list[Event]) -> list[Event]:
        """Give the input's present sample to the windows that have none yet, and add the input's own windows."""
        events, self._input_windows = [*events, *self._input_windows], []
        return [
            event._replace(
                input_sample=self._sample,
                watched_seconds=self._busy_seconds
                - self._watched_from.get(event.watch or "", self._busy_seconds),
            )
            if isinstance(event, Window) and event.input_sample is None
            else event
            for event in events
        ]

    def _sample_entries(self, batches: list[Batch]) -> None:
        """Add the entries that have headers to the windows of the whole input."""
        if new := self.classifier.names[len(self._class_numbers) :]:
            numbers = [zlib.crc32("\0".join(names).encode()) for names in new]
            self._class_numbers = np.append(self._class_numbers, np.array(numbers, np.uint32))
            self._watch_names = self._watch_names | dict(zip(numbers, new, strict=True))
        sampled = Batch.sampled(batches)
        sampled.headers["watches"] = self._class_numbers[sampled.columns.pop("class")]
        self._add_to_sample(self._whole.add(sampled))
        # Flows that were going on at the start are all exported by one time, however late a watch gets its first.
        for name in self._watched_from if self._whole.spreader.first else ():
            self.cutters[name].spreader.first = self._whole.spreader.first

    def _dispatch(self, *, is_early: bool = False) -> list[Event]:
        """Give the buffered entries to their watches, and count those that are in none as skipped.

        With `is_early`, the interval has not ended, and each watch gets a copy. A quiet watch holds its entries until
        its window closes, and a view would keep those of all the others in memory for as long.
        """
        batches, self._buffered, self._entries = self._buffered, [], 0
        if not batches:
            return []
        self._sample_entries(batches)
        partition, events = Partition(batches, len(self.classifier.names)), []
        self.packets += sum(batch.packets for batch in batches)
        classes_by_watch: defaultdict[str | None, list[int]] = defaultdict(list)
        for number in partition.present:
            for name in self.classifier.names[number] or [None]:
                classes_by_watch[name].append(number)
        self._limit_windows(sum(map(len, batches)))
        for name, classes in classes_by_watch.items():
            entries = partition.entries_of(classes)
            if name is None:
                self.skipped["unwatched"] += entries.packets
            else:
                events += self.cutters[name].add(entries.copy() if is_early else entries)
        return events

    def _limit_windows(self, new_entries: int) -> None:
        """Give every watch the highest limit on a window's sources at which all windows together fit the budget."""
        windowers, total = [cutter.windower for cutter in self.cutters.values()], self._budget.window_sources
        each_new = new_entries / len(windowers) if windowers else 0
        demands = np.sort([max(w.latest_sources, w.held_sources / 2 + each_new) for w in windowers])
        # For each watch, the limit that would result if it were the smallest that has to be sampled.
        limits = (total - np.cumsum(demands) + demands) / np.arange(len(demands), 0, -1)
        limit = int(limits[demands > limits][0] if (demands > limits).any() else limits.max(initial=0))
        for cutter in self.cutters.values():
            cutter.windower.max_sources = limit
            cutter.spreader.max_records = max(total // len(windowers), cutter.windower.latest_sources)
