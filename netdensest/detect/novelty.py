"""A window's novelty: its distance to the nearest normal window, in spreads above the usual distance.

The score is reported, helps to date an onset and decides which windows are marked normal. It raises no alarm.
"""

import math
from dataclasses import dataclass, field

from msgspec import Struct

from netdensest.detect.constants import LEARNING_WINDOWS, MIN_SPREAD, THIN_WINDOW_FACTOR, UNTYPICAL_WINDOWS
from netdensest.detect.threshold import AdaptiveThreshold
from netdensest.history.history import History
from netdensest.history.matcher import Match, find_nearest
from netdensest.history.query import Query
from netdensest.settings import Settings
from netdensest.windows.windower import Window

NORMAL_P90 = 1.2816  # the 90th percentile of a normal distribution, in standard deviations


class Distance(Struct, frozen=True):
    """The total variation distance from a window to the nearest normal one."""

    value: float
    is_fresh: bool  # a recent normal window was among the candidates, so slow drift does not inflate it


def distance_to_normal(
    history: History, match: Match | None, window: Window, query: Query, settings: Settings, until: int
) -> Distance | None:
    """Find the nearest window up to the clock `until` that is marked normal. Call this before the window is stored.

    Most often the window's `match` is normal, and no second search is needed.
    """
    if match and not history.is_normal(match.number):
        match = find_nearest(
            history, history.normal(until), window, query, settings, history.previous_normal_finalists
        )
    if not match:
        return None
    return Distance(
        match.distance, history.has_normal(until - max(settings.min_age, 2 * window.duration), until)
    )


@dataclass
class Novelty:
    """The usual distances and sizes of a link's windows, by which a new distance is scored."""

    windows: int = 0  # seen since learning began; the detector counts them
    distances: AdaptiveThreshold = field(default_factory=AdaptiveThreshold)
    samples: AdaptiveThreshold = field(default_factory=AdaptiveThreshold)

    @property
    def is_learning(self) -> bool:
        return self.windows < LEARNING_WINDOWS

    def noise_factor(self, samples: int) -> float:
        """Return the factor by which chance alone raises the distance of a window with so few samples."""
        is_thin = samples * THIN_WINDOW_FACTOR < self.samples.median
        return math.sqrt(self.samples.median / samples) if is_thin else 1.0

    def score(self, distance: float, samples: int) -> float:
        """Return the novelty. The spread is taken from the upper side, where real traffic has its long tail."""
        usual = self.distances
        if self.is_learning or not usual.is_known:
            return 0.0
        spread = max((usual.p90 - usual.median) / NORMAL_P90, MIN_SPREAD, 1 / samples)
        return (distance - usual.median * self.noise_factor(samples)) / spread

    def learn(self, distance: float, samples: int) -> None:
        if self.windows >= UNTYPICAL_WINDOWS:
            self.distances.learn(distance)
            self.samples.learn(samples)
