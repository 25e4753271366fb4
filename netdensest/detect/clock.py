"""Traffic time: the seconds for which the link has been observed.

Traffic time never steps back. A pause that is usual for the link counts, and a gap (a restart, missing files or a
step of the clock) does not.
"""

from dataclasses import dataclass, field

from netdensest.detect.constants import MIN_SILENCE_SECONDS, SILENCE_FACTOR
from netdensest.detect.threshold import AdaptiveThreshold
from netdensest.settings.units import SECOND
from netdensest.windows.windower import Window


@dataclass
class TrafficClock:
    """Counts traffic time, and learns the usual interval between windows to tell a pause from a gap."""

    now: float = 0.0  # seconds of traffic
    last_end: int | None = None  # of the latest window, in nanoseconds since the epoch
    quiet_seconds: float = 0.0  # of silence since then, which `now` includes
    is_interrupted: bool = False
    intervals: AdaptiveThreshold = field(default_factory=AdaptiveThreshold)  # seconds between windows' ends

    def gap_before(self, window: Window) -> float:
        """Return the seconds of the gap before the next window, or 0 if there is none."""
        pause = self._pause_before(window)
        is_gap = pause < 0 or (self.intervals.is_known and pause > self._longest_usual_pause())
        return abs(pause) if is_gap else 0.0

    def advance(self, window: Window, *, learn: bool) -> float:
        """Move to the window's end, and return `gap_before` it."""
        pause, seconds = self._pause_before(window), window.duration / SECOND
        gap = self.gap_before(window) if pause else 0.0
        if learn and pause >= 0:
            self.intervals.learn(pause + seconds)
        self.now += seconds + (0 if gap else max(pause - self.quiet_seconds, 0))
        self.last_end, self.quiet_seconds, self.is_interrupted = window.start + window.duration, 0.0, False
        return gap

    def interrupt(self) -> None:
        """Treat the time before the next window as a gap, however short it is."""
        self.is_interrupted = True

    def wait(self, seconds: float) -> None:
        """Count the seconds for which a live link has sent nothing since the latest window."""
        self.now += max(seconds - self.quiet_seconds, 0)
        self.quiet_seconds = max(seconds, self.quiet_seconds)

    @property
    def is_regular(self) -> bool:
        """Whether nine windows in ten follow the last at the same interval, or sooner."""
        return self.intervals.p90 <= self.intervals.median

    @property
    def is_silent(self) -> bool:
        """Whether the link has sent nothing for far longer than it usually pauses."""
        longest = max(SILENCE_FACTOR * self._longest_usual_pause(), MIN_SILENCE_SECONDS)
        return self.intervals.is_known and self.quiet_seconds > longest

    def _pause_before(self, window: Window) -> float:
        """Return the seconds since the last window. They are negative after an interruption or a step back."""
        pause = 0.0 if self.last_end is None else (window.start - self.last_end) / SECOND
        return -max(abs(pause), window.duration / SECOND) if self.is_interrupted else pause

    def _longest_usual_pause(self) -> float:
        return self.intervals.median + self.intervals.margin(self.intervals.median / 2)
