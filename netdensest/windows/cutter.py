"""Turns one watch's batches into windows: it filters and groups sources, spreads flow records, and cuts by time."""

from collections.abc import Mapping
from typing import NamedTuple

from netdensest.capture.batch import Batch
from netdensest.capture.sampler import MAX_ROWS_PER_WINDOW, window_rows
from netdensest.settings import Settings
from netdensest.settings.units import MILLISECOND, SECOND, Automatic
from netdensest.windows.prefixes import Grouping, SourceFilter
from netdensest.windows.spreader import FlowSpreader
from netdensest.windows.windower import Window, Windower, WindowerState

SILENCE_REPORT_INTERVAL = 250 * MILLISECOND  # a continuing silence is reported no more often
SETTLING_WINDOWS = 32  # until a watch has had this many windows, a change of their width disturbs nothing
# Only windows this wide are partial until the first flows are exported. Narrower ones are sFlow's, which has no flows.
MIN_WIDE_WINDOW = SECOND


class NoTraffic(NamedTuple):
    """A report that a watch had no packet at all between two times."""

    since: int
    until: int
    watch: str | None


class InputWindow(NamedTuple):
    """A window of the whole input, made only if there are watches. Its sources are estimated from sampled headers."""

    window: Window
    watch_names: Mapping[int, tuple[str, ...]]  # for each value of the headers' column "watches"
    watch: None = None  # so that every event has this field


Event = Window | NoTraffic | InputWindow


class Cutter:
    """The stages that turn batches into windows, for one watch or, if `watch` is None, for the whole input."""

    def __init__(self, settings: Settings, watch: str | None = None) -> None:
        self.grouping = Grouping(settings.prefix_v4, settings.prefix_v6)
        self.windower = Windower(settings.window, settings.min_packets, settings.grace, warns=watch is None)
        self.spreader = FlowSpreader(settings.window)
        self.max_rows = MAX_ROWS_PER_WINDOW  # of a window's header sample, from the next `widen` on
        self._watch = watch
        self._tick_length = settings.window
        self._may_widen = isinstance(settings.window, Automatic)
        self._windows = 0  # closed so far
        self._packets_seen = 0  # the windower's packets when a silence could last have begun
        self._silent_since = 0  # the time of that
        self._reported_at = 0  # when the silence was last reported, or else when it began
        self._reset_at: int | None = None
        self.reconfigure(settings)

    def reconfigure(self, settings: Settings) -> None:
        self.windower.min_packets = settings.min_packets
        self.filter = SourceFilter(settings.keep, settings.ignore)

    def widen(self, ticks: int) -> None:
        """Make each window an aligned run of this many ticks, unless the user has chosen the width.

        In any case, fit the size of the header sample to the width.
        """
        if self._may_widen:
            self.windower.fixed_ticks, self.spreader.interval = ticks, ticks * self._tick_length
        self.windower.max_rows = self.spreader.window_rows = min(
            window_rows(self.spreader.interval), self.max_rows
        )

    def keep_width(self, ticks: int) -> None:
        """Give the windows the width that the watch has learned with, and keep it."""
        self.widen(ticks)
        self._windows = max(self._windows, SETTLING_WINDOWS)

    def reset_baseline_at(self, time: int) -> None:
        """Note that counts from this time on do not compare with earlier ones.

        The first window to end later is marked.
        """
        self._reset_at = time

    @property
    def can_change_width(self) -> bool:
        """Whether it has closed so few windows that their width may still change."""
        return self._windows < SETTLING_WINDOWS

    @property
    def packets(self) -> int:
        """The packets in closed or open windows, and in flow records that are still being spread."""
        return self.windower.packets + self.spreader.packets

    def select(self, batch: Batch) -> Batch:
        """Apply the source filter, and group the remaining sources into prefixes."""
        return self.grouping(self.filter(batch))

    def add(self, batch: Batch) -> list[Event]:
        return self._marked(self.windower.add(self.spreader.add(self.select(batch))))

    def advance(self, now: int) -> list[Event]:
        """Return the windows that close while the input pauses.

        The input holds nothing from before `now`, which is 0 if the input's time is unknown.
        """
        due = self.spreader.until(now) if now and self.spreader.packets else None
        return self._marked((self.windower.add(due) if due else []) + self.windower.advance(now))

    def report_silence(self, now: int, *, restart: bool = False) -> list[Event]:
        """Return a `NoTraffic` if no packet has come for a while. With `restart`, a silence counts only from `now`.

        Call it only when the input's time is known, since otherwise silence cannot be told from delay.
        """
        if (
            restart
            or self.windower.packets != self._packets_seen
            or self.spreader.packets
            or not 0 < self._silent_since <= now
        ):
            self._packets_seen, self._silent_since, self._reported_at = self.windower.packets, now, now
        elif now - self._reported_at >= SILENCE_REPORT_INTERVAL and not self.windower.has_pending_packets:
            self._reported_at = now
            return [NoTraffic(self._silent_since, now, self._watch)]
        return []

    def restart_silence(self) -> None:
        """Count a silence only from the next `report_silence` on, because the clock has been stepped."""
        self._silent_since = 0

    def finish(self) -> list[Event]:
        """Close everything at the end of the input.

        Packets that were still to be spread make a last, partial window.
        """
        if not self.spreader.packets:
            return self._marked(self.windower.finish())
        last_end = self.spreader.last_end
        windows = self.windower.add(self.spreader.flush()) + self.windower.finish()
        if windows:
            last = windows[-1]
            windows[-1] = last._replace(duration=max(last.duration, last_end - last.start), is_partial=True)
        return self._marked(windows)

    def snapshot(self) -> WindowerState:
        return self.windower.snapshot()

    def restore(self, saved: WindowerState) -> None:
        self.windower.restore(saved)

    def _marked(self, windows: list[Window]) -> list[Event]:
        """Set each window's `watch`, `is_partial` and `resets_baseline`.

        A wide window is partial if it begins before every ongoing flow has been exported once.
        """
        self._windows += len(windows)
        complete_from = self.spreader.complete_from if self.spreader.interval >= MIN_WIDE_WINDOW else 0
        if not (self._watch or complete_from or self._reset_at):
            return [*windows]
        events: list[Event] = []
        for window in windows:
            is_reset = self._reset_at is not None and window.start + window.duration > self._reset_at
            self._reset_at = None if is_reset else self._reset_at
            is_partial = window.is_partial or window.start < complete_from
            events.append(window._replace(watch=self._watch, is_partial=is_partial, resets_baseline=is_reset))
        return events
