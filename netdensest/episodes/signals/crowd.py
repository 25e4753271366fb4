"""Many sources came.

One download moves the shares more than a thousand attackers do, but it is one source. So these count sources:
those that arrive, and those that come back for a second window. The second count finds a small crowd on a
link where thousands of strays arrive all the time and never return.
"""

import math
from dataclasses import dataclass

from netdensest.episodes.signals.signal import Alarm, Scene, Signal, against_the_usual
from netdensest.episodes.tuning import LEAST_READINGS

CHANCE = 5  # standard deviations of a Poisson count


def _surge(scene: Scene) -> float:
    """A lone regular is no witness: it may be the server that answers the crowd."""
    return max(scene.attendance.level, 1) if scene.attendance.present > 1 else 1


@dataclass
class Arrivals(Signal):
    kind = "crowd"
    least_readings = LEAST_READINGS // 2  # its floors hold it up, and an attack before then is learned
    counts_once = True

    surge: float = 1.0  # the greater of those of a reading's two blocks
    last_surge: float = 1.0

    def judge(self, scene: Scene, sensitivity: float | None) -> Alarm | None:
        surge = _surge(scene)
        self.surge, self.last_surge = max(surge, self.last_surge), surge
        return Signal.judge(self, scene, sensitivity)

    def measure(self, scene: Scene) -> float | None:
        if scene.is_upset:  # what is left of the count is not typical, and must not be learned
            self.waiting, self.distrusted = [], 2
        return scene.arrivals

    def usual(self, scene: Scene) -> float:
        """More of the same traffic brings more strangers."""
        return max(self.trend + self.limit.median, 0) * self.surge

    def floor(self, scene: Scene) -> float:
        return max(CHANCE * math.sqrt(self.usual(scene)), self.few * math.sqrt(self.surge))

    def learn_reading(self, reading: float) -> None:
        """Arrivals fall as the roster gets to know a link. Without a trend, the early ones would be its tail."""
        before = self.trend if self.limit.count else reading
        self.limit.learn(reading - before)
        self.trend = before + (reading - before) / min(self.limit.count / 2 + 1, LEAST_READINGS)

    def alarm(self, scene: Scene, reading: float, limit: float, seconds: float) -> Alarm:
        return Alarm("crowd", against_the_usual(f"{reading:,.0f} new sources", seconds, limit), seconds)


@dataclass
class Stayers(Arrivals):
    def measure(self, scene: Scene) -> float | None:
        return None if scene.is_upset else scene.stayers

    def alarm(self, scene: Scene, reading: float, limit: float, seconds: float) -> Alarm:
        seen = f"{reading:,.0f} new sources that kept sending"
        return Alarm("crowd", against_the_usual(seen, seconds, limit), seconds)
