"""The rhythm in which windows come: it gives the traffic's own time, and tells a pause from a break.

Seconds of traffic never step back, and a break (a restart, a gap between files, a step of the clock) adds none.
"""

from dataclasses import dataclass, field

from netdensest.episodes.limit import Limit
from netdensest.episodes.tuning import SAME_ONSET
from netdensest.settings.units import SECOND
from netdensest.windows.windower import Window


@dataclass
class Pulse:
    now: float = 0.0  # seconds of traffic
    last_end: int | None = None  # of a window
    quiet: float = 0.0  # seconds of silence since then that `now` includes
    is_interrupted: bool = False
    waits: Limit = field(default_factory=Limit)  # from one window's end to the next's

    def beat(self, window: Window, *, learn: bool) -> float:
        """Move to the window's end. Returns the seconds of a break before it, or 0."""
        gap = 0.0 if self.last_end is None else (window.start - self.last_end) / SECOND
        seconds = window.duration / SECOND
        if self.is_interrupted:
            gap, self.is_interrupted = -max(abs(gap), seconds), False
        is_break = gap < 0 or (self.waits.is_known and gap > self._longest_wait())
        if learn and gap >= 0:
            self.waits.learn(gap + seconds)
        self.now += seconds + (0 if is_break else max(gap - self.quiet, 0))
        self.last_end, self.quiet = window.start + window.duration, 0.0
        return abs(gap) if is_break else 0.0

    def interrupt(self) -> None:
        """Whenever the next window comes, it comes after a break."""
        self.is_interrupted = True

    def wait(self, seconds: float) -> None:
        """A live link has sent nothing for so long."""
        self.now += max(seconds - self.quiet, 0)
        self.quiet = max(seconds, self.quiet)

    @property
    def is_silent(self) -> bool:
        """For far longer than it ever pauses."""
        return self.waits.is_known and self.quiet > 2 * max(self._longest_wait(), SAME_ONSET)

    def _longest_wait(self) -> float:
        return self.waits.median + self.waits.margin(self.waits.median / 2)
