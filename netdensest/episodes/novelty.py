"""A window's distance to the nearest normal one, in spreads above the usual distance."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

from netdensest.episodes.limit import Limit
from netdensest.episodes.tuning import EARLY, LEARNING
from netdensest.history.history import History
from netdensest.history.matcher import Match, find_nearest
from netdensest.history.query import Query
from netdensest.settings import Settings
from netdensest.windows.windower import Window

LEAST_SPREAD = 0.01
NINETIETH_PERCENTILE = 1.2816  # of a normal distribution
THINNER = 1.5  # a window with this many times fewer samples than usual is allowed its extra noise


class Distance(NamedTuple):
    """From a window to the nearest normal one."""

    value: float
    is_fresh: bool  # a normal window of the usual age was on offer, so drift has no part in it


def distance_to_normal(
    history: History, match: Match | None, window: Window, query: Query, settings: Settings
) -> Distance | None:
    """Call before the window joins the history. Most often its `match` is normal, and no search is needed."""
    now = history.clock(window)
    until = now - history.age_limit(now, settings.min_age)
    if match and not history.entries["normal"][match.number]:
        match = find_nearest(history, history.normal(until), window, query, settings, history.normal_winners)
    if not match:
        return None
    fresh = history.normal(until, since=until - max(settings.min_age, 2 * window.duration))
    return Distance(match.distance, len(fresh) > 0)


@dataclass
class Novelty:
    windows: int = 0
    distances: Limit = field(default_factory=Limit)
    samples: Limit = field(default_factory=Limit)

    @property
    def is_learning(self) -> bool:
        return self.windows < LEARNING

    def noise(self, samples: int) -> float:
        """The factor by which chance alone raises the distance of a window with so few samples."""
        return math.sqrt(self.samples.median / samples) if samples * THINNER < self.samples.median else 1.0

    def score(self, distance: float, samples: int) -> float:
        """The spread is taken from the upper side, where real traffic has its long tail."""
        usual = self.distances
        spread = max((usual.high - usual.median) / NINETIETH_PERCENTILE, LEAST_SPREAD, 1 / samples)
        return (
            0.0
            if self.is_learning or not usual.is_known
            else (distance - usual.median * self.noise(samples)) / spread
        )

    def learn(self, distance: float, samples: int) -> None:
        if self.windows >= EARLY:
            self.distances.learn(distance)
            self.samples.learn(samples)
