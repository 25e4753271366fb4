"""A threshold that is learned from a link's own readings.

Traffic counts are far from Gaussian, so a number of standard deviations means little. The threshold is placed by
quantiles instead, and is wider while there are too few readings to show the tail.
"""

import math
from dataclasses import dataclass, field

import numpy as np

from netdensest.detect.constants import MAX_READINGS, MIN_READINGS, TAIL_FACTOR, TRUSTED_READINGS

REFRESH_READINGS = 8  # between two updates of the quantiles, at first and after an extreme reading
REFRESH_DIVISOR = 8  # otherwise they are updated when this part of the readings is new


@dataclass
class AdaptiveThreshold:
    """The latest readings of one quantity and their quantiles, which are updated every few readings."""

    readings: np.ndarray = field(default_factory=lambda: np.zeros(MAX_READINGS, np.float32))  # a ring buffer
    count: int = 0  # of all readings so far
    refresh_at: int = REFRESH_READINGS  # the count at which the fields below are updated
    mean: float = 0.0
    median: float = 0.0
    p90: float = 0.0
    p99: float = 0.0
    is_known: bool = False  # there are enough readings to use it
    widening: float = math.sqrt(TRUSTED_READINGS)  # a factor that falls to 1 as the readings grow

    def margin(self, floor: float) -> float:
        """Return how far above the median the threshold lies, which is at least `floor`."""
        return max(TAIL_FACTOR * self.widening * (self.p99 - self.median), floor)

    def learn(self, reading: float) -> None:
        self.readings[self.count % len(self.readings)] = reading
        self.count += 1
        if reading > self.p99:
            self.refresh_at = min(self.refresh_at, self.count + REFRESH_READINGS)
        if self.count >= self.refresh_at:
            self._refresh()

    def shrink(self, size: int) -> None:
        """Keep only so many readings from now on."""
        if len(self.readings) > size:
            self.readings = self.readings[:size].copy()

    def _refresh(self) -> None:
        ordered = np.sort(self.readings[: self.count])
        last = len(ordered) - 1
        self.mean = float(ordered.sum()) / len(ordered)
        self.median = ordered.item(last // 2)
        self.p90 = ordered.item(last * 9 // 10)
        self.p99 = ordered.item(last * 99 // 100)
        self.is_known = self.count >= MIN_READINGS
        self.widening = max(math.sqrt(TRUSTED_READINGS / self.count), 1.0)
        self.refresh_at = self.count + max(REFRESH_READINGS, len(ordered) // REFRESH_DIVISOR)
