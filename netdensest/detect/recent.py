"""The latest windows, kept so that an alarm's onset and its first evidence can be found afterwards."""

from dataclasses import dataclass, field

import numpy as np

from netdensest.windows.blocks import Block

MAX_WINDOWS = 1024  # enough for a reading of the coarsest scale
MAX_SOURCES = 400_000  # in all the windows together, which bounds their memory
MIN_WINDOWS = 4  # that are kept, however many sources they have
FULL_LENGTH_BUDGET_SHARE = 1 / 16  # a watch with less of a lone one's memory keeps fewer windows
MIN_WINDOW_LIMIT = 24  # but so many, unless they have too many sources
LEAD_WINDOWS = 4  # before an alarm's span, in which its onset may lie


@dataclass(slots=True)
class WindowStats:
    """A window, with what the source table knew about its sources."""

    block: Block
    now: float  # its end, in seconds of traffic
    seconds: float  # since the previous window's end
    since: np.ndarray  # for each source, the traffic time at which it was new
    new_sources: int
    repeating_sources: int  # new ones that have sent in a second window
    novelty: float


@dataclass
class RecentWindows:
    """A bounded list of the latest windows, oldest first."""

    windows: list[WindowStats] = field(default_factory=list)
    sources: int = 0  # the sum over the windows

    def add(self, stats: WindowStats) -> None:
        self.windows.append(stats)
        self.sources += len(stats.since)

    def trim(self, budget_share: float) -> None:
        """Drop the oldest windows that are beyond the limits."""
        most = min(MAX_WINDOWS, max(MAX_WINDOWS * budget_share / FULL_LENGTH_BUDGET_SHARE, MIN_WINDOW_LIMIT))
        windows, most_sources = self.windows, MAX_SOURCES * budget_share
        while len(windows) > (MIN_WINDOWS if self.sources > most_sources else most):
            self.sources -= len(windows.pop(0).since)

    def reaches(self, time: float) -> bool:
        """Whether the windows go back as far as this traffic time."""
        return self.windows[0].now - self.windows[0].seconds <= time

    def last(self, seconds: float) -> list[WindowStats]:
        """Return the windows of the last `seconds`, and a few before them."""
        within = sum(stats.now > self.windows[-1].now - seconds for stats in self.windows)
        return self.windows[-within - LEAD_WINDOWS :]


def change_point(excess: np.ndarray, seconds: np.ndarray) -> int:
    """Return the index of the window at which a step up is likeliest, given each one's excess and length.

    From that window on, the excess is furthest above half of the step's rate.
    """
    remaining, remaining_seconds = np.cumsum(excess[::-1])[::-1], np.cumsum(seconds[::-1])[::-1]
    first = 0
    for _ in range(2):  # the first estimate gives the step's rate
        half_rate = remaining[first] / remaining_seconds[first] / 2
        first = int(np.argmax(remaining - half_rate * remaining_seconds))
    return first
