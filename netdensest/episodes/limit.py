"""How high a reading gets on this link.

Real counts are far from Gaussian, so a number of spreads means nothing. The limit is the median plus twice
the way to the 99th percentile, and wider while the readings are too few to have shown their tail.
"""

import math
from dataclasses import dataclass, field

import numpy as np

from netdensest.episodes.tuning import LEAST_READINGS, MOST_READINGS, TRUSTED_READINGS

SOON = 8  # readings


@dataclass
class Limit:
    readings: np.ndarray = field(default_factory=lambda: np.zeros(MOST_READINGS, np.float32))  # a ring
    count: int = 0
    due: int = SOON  # the count at which the figures below are worked out anew
    mean: float = 0.0
    median: float = 0.0
    high: float = 0.0  # the 90th percentile
    extreme: float = 0.0  # the 99th
    is_known: bool = False
    doubt: float = math.sqrt(TRUSTED_READINGS)  # the factor for too few readings

    def margin(self, floor: float) -> float:
        """How far above the median the limit lies."""
        return max(2 * self.doubt * (self.extreme - self.median), floor)

    def learn(self, reading: float) -> None:
        self.readings[self.count % MOST_READINGS] = reading
        self.count += 1
        if reading > self.extreme:
            self.due = min(self.due, self.count + SOON)
        if self.count >= self.due:
            self._refresh()

    def _refresh(self) -> None:
        ordered = np.sort(self.readings[: self.count])
        last = len(ordered) - 1
        self.mean, self.median = float(ordered.sum()) / len(ordered), ordered.item(last // 2)
        self.high, self.extreme = ordered.item(last * 9 // 10), ordered.item(last * 99 // 100)
        self.is_known = self.count >= LEAST_READINGS
        self.doubt = max(math.sqrt(TRUSTED_READINGS / self.count), 1.0)
        self.due = self.count + max(SOON, len(ordered) // SOON)
