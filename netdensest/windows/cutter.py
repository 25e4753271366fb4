"""One watch's batches to windows: choosing and grouping sources, playing flow records out, and cutting."""

from typing import Any, NamedTuple

from netdensest.capture.batch import Batch
from netdensest.settings import Settings
from netdensest.settings.units import MILLISECOND, SECOND
from netdensest.windows.player import Player
from netdensest.windows.prefixes import Grouping, SourceFilter
from netdensest.windows.windower import Window, Windower

SILENCE_EVERY = 250 * MILLISECOND
YOUNG = 32  # windows; until then, another width disturbs nothing


class Silence(NamedTuple):
    """No packet at all arrived between these times."""

    since: int
    until: int
    watch: str | None


Event = Window | Silence


class Cutter:
    def __init__(self, settings: Settings, watch: str | None = None) -> None:
        self.grouping = Grouping(settings.prefix_v4, settings.prefix_v6)
        self.windower = Windower(settings.window, settings.min_packets, settings.grace, warns=watch is None)
        self.player = Player(settings.window)
        self._watch = watch
        self._tick = settings.window
        self._may_widen = settings.window == Settings().window
        self._windows = self._heard = self._heard_at = self._told_at = 0
        self._anew_at: int | None = None
        self.reconfigure(settings)

    def reconfigure(self, settings: Settings) -> None:
        self.windower.min_packets = settings.min_packets
        self.filter = SourceFilter([p.network for p in settings.keep], [p.network for p in settings.ignore])

    def widen(self, ticks: int) -> None:
        """Each window is to be an aligned run of so many, unless the user has chosen its width."""
        if self._may_widen:
            self.windower.least_ticks, self.player.cell = ticks, ticks * self._tick

    def begin_anew(self, time: int) -> None:
        """From this time on, counts do not compare with earlier ones."""
        self._anew_at = time

    @property
    def is_young(self) -> bool:
        return self._windows < YOUNG

    @property
    def packets(self) -> int:
        """In closed or open windows, or waiting for them."""
        return self.windower.packets + self.player.packets

    def select(self, batch: Batch) -> Batch:
        return self.grouping(self.filter(batch))

    def add(self, batch: Batch) -> list[Event]:
        return self._marked(self.windower.add(self.player.add(self.select(batch))))

    def advance(self, now: int) -> list[Event]:
        """The input has paused and holds nothing from before `now`, unless that is 0."""
        due = self.player.until(now) if now and self.player.packets else None
        return self._marked((self.windower.add(due) if due else []) + self.windower.advance(now))

    def listen(self, now: int, *, anew: bool = False) -> list[Event]:
        """Only an input that knows the time can tell silence from delay."""
        if (
            anew
            or self.windower.packets != self._heard
            or self.player.packets
            or not 0 < self._heard_at <= now
        ):
            self._heard, self._heard_at, self._told_at = self.windower.packets, now, now
        elif now - self._told_at >= SILENCE_EVERY and not self.windower.is_gathering:
            self._told_at = now
            return [Silence(self._heard_at, now, self._watch)]
        return []

    def finish(self) -> list[Event]:
        """What flow records tell of the time to come makes a last window, which is only partial."""
        if not self.player.packets:
            return self._marked(self.windower.finish())
        reach = self.player.reach
        windows = self.windower.add(self.player.rest()) + self.windower.finish()
        if windows:
            last = windows[-1]
            windows[-1] = last._replace(duration=max(last.duration, reach - last.start), is_partial=True)
        return self._marked(windows)

    def snapshot(self) -> dict[str, Any]:
        return self.windower.snapshot()

    def restore(self, saved: dict[str, Any]) -> None:
        self.windower.restore(saved)

    def _marked(self, windows: list[Window]) -> list[Event]:
        """Until every flow has been exported once, windows lack some. Narrow ones are sFlow's, which must not wait."""
        self._windows += len(windows)
        full_at = self.player.full_at if self.player.cell >= SECOND else 0
        if not (self._watch or full_at or self._anew_at):
            return [*windows]
        events: list[Event] = []
        for window in windows:
            anew = self._anew_at is not None and window.start + window.duration > self._anew_at
            self._anew_at = None if anew else self._anew_at
            is_partial = window.is_partial or window.start < full_at
            events.append(window._replace(watch=self._watch, is_partial=is_partial, begins_anew=anew))
        return events
