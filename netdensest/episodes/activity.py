"""Whether an episode's own traffic is still there. Only its sources decide that, so drift in the rest cannot."""

import math
from dataclasses import dataclass, field

import numpy as np

from netdensest.episodes.constants import (
    ACTIVITY_FALL_WINDOWS,
    ACTIVITY_RISE_WINDOWS,
    BYSTANDER_ACTIVITY_FACTOR,
    EXPLAINED_NEW_SOURCE_FACTOR,
    MIN_ACTIVE_SHARE,
    MIN_NEW_SOURCE_RATE_SHARE,
    NEW_SOURCE_HISTORY_WINDOWS,
    RETURN_EVIDENCE_SOURCES,
    UNSETTLED_WINDOWS,
)


@dataclass
class Cusum:
    """A cumulative sum test (Page, 1954). After a quiet period, one stray packet does not count as activity."""

    deficit: float = 0.0

    def is_active(self, surplus: float, max_deficit: float = RETURN_EVIDENCE_SOURCES) -> bool:
        """Add a window's surplus over the least activity, and return whether the deficit is made up."""
        self.deficit = min(max(self.deficit - surplus, 0.0), max_deficit)
        return surplus > 0 and self.deficit == 0


@dataclass
class SourceActivity(Cusum):
    """Decides whether an episode's sources are still sending.

    Activity is a weighted sum of the square roots of their samples, so one bystander's download adds little.
    """

    usual: float = 0.0  # a moving average of the activity in the windows that were active

    def sees_packets(self, samples: np.ndarray, weights: np.ndarray, bystander_share: float) -> bool:
        """Take the samples of each followed source in a window, and return whether they are active in it."""
        activity = float(np.sqrt(np.maximum(samples, 0)) @ weights)
        least_share = MIN_ACTIVE_SHARE + BYSTANDER_ACTIVITY_FACTOR * bystander_share
        is_active = self.is_active(activity - self.usual * least_share)
        if is_active:
            windows = ACTIVITY_RISE_WINDOWS if activity > self.usual else ACTIVITY_FALL_WINDOWS
            self.usual += (activity - self.usual) / (windows if self.usual else 1)
        return is_active

    def rescale(self, old: float, new: float) -> None:
        """Follow a new attribution, under which traffic that had the activity `old` has the activity `new`."""
        self.usual = min(self.usual * new / old, max(self.usual, new)) if old else 0.0


@dataclass
class NewSourceActivity(Cusum):
    """Decides whether new sources still arrive, which is all that a flood of spoofed addresses shows."""

    usual_rate: float = 0.0  # new sources a second
    excess_rate: float = 0.0  # above that, at the alarm
    active_at: float = 0.0  # seconds of traffic
    latest_excesses: list[float] = field(default_factory=list)  # in the episode's last windows

    def sees_new_sources(self, count: int, seconds: float) -> bool:
        """Take a window's new sources, and return whether they are enough for the crowd to be active."""
        usual, min_excess = self.usual_rate * seconds, MIN_NEW_SOURCE_RATE_SHARE * self.excess_rate * seconds
        return self.is_active(count - usual - min_excess, RETURN_EVIDENCE_SOURCES * (1 + usual / min_excess))

    def add(self, count: int, seconds: float) -> None:
        earlier = self.latest_excesses[1 - NEW_SOURCE_HISTORY_WINDOWS :]
        self.latest_excesses = [*earlier, count - self.usual_rate * seconds]

    def explained(self, count: int) -> int:
        """Return how many of a window's new sources this crowd could have brought."""
        largest = max(self.latest_excesses[:-UNSETTLED_WINDOWS] or self.latest_excesses, default=0)
        return min(count, max(math.ceil(EXPLAINED_NEW_SOURCE_FACTOR * largest), 0))
