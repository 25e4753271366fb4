"""A stream of batches to windows: choosing and grouping sources, playing flow records out, and cutting."""

from netdensest.capture.batch import Batch
from netdensest.settings import Settings
from netdensest.settings.units import SECOND
from netdensest.windows.player import Player
from netdensest.windows.prefixes import Grouping, SourceFilter
from netdensest.windows.windower import Window, Windower


class Cutter:
    def __init__(self, settings: Settings) -> None:
        self.grouping = Grouping(settings.prefix_v4, settings.prefix_v6)
        self.windower = Windower(settings.window, settings.min_packets, settings.grace)
        self.player = Player(settings.window)
        self._tick = settings.window
        self.reconfigure(settings)

    def reconfigure(self, settings: Settings) -> None:
        self.windower.min_packets = settings.min_packets
        self.filter = SourceFilter([p.network for p in settings.keep], [p.network for p in settings.ignore])

    def widen(self, ticks: int) -> None:
        """Each window is to be an aligned run of so many."""
        self.windower.least_ticks, self.player.cell = ticks, ticks * self._tick

    @property
    def packets(self) -> int:
        """In closed or open windows, or waiting for them."""
        return self.windower.packets + self.player.packets

    def select(self, batch: Batch) -> Batch:
        return self.grouping(self.filter(batch))

    def add(self, batch: Batch) -> list[Window]:
        return self._marked(self.windower.add(self.player.add(self.select(batch))))

    def advance(self, now: int) -> list[Window]:
        """The input has paused and holds nothing from before `now`, unless that is 0."""
        due = self.player.until(now) if now and self.player.packets else None
        return self._marked((self.windower.add(due) if due else []) + self.windower.advance(now))

    def finish(self) -> list[Window]:
        """What flow records tell of the time to come makes a last window, which is only partial."""
        if not self.player.packets:
            return self._marked(self.windower.finish())
        reach = self.player.reach
        windows = self._marked(self.windower.add(self.player.rest()) + self.windower.finish())
        if windows:
            last = windows[-1]
            windows[-1] = last._replace(duration=max(last.duration, reach - last.start), is_partial=True)
        return windows

    def _marked(self, windows: list[Window]) -> list[Window]:
        """Until every flow has been exported once, windows lack some. Narrow ones are sFlow's, which must not wait."""
        if not self.player.full_at or self.player.cell < SECOND:
            return windows
        return [window._replace(is_partial=window.start < self.player.full_at) for window in windows]
