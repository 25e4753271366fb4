"""The mix changed: a window is far from every normal one in the history.

This is the paper's distance. It sees any change, whatever its form, but only where the mix is steady: on a
bursty link the usual distances reach 1, and leave no room above them.
"""

from dataclasses import dataclass

from netdensest.episodes.signals.signal import Alarm, Scene, Signal
from netdensest.episodes.tuning import CONFIRMING, LEAST_SHARE
from netdensest.records import Sight


@dataclass
class Shift(Signal):
    kind = "shift"

    def measure(self, scene: Scene) -> float | None:
        return None if scene.distance is None else scene.distance / 2  # a reading is then a mean

    def floor(self, scene: Scene) -> float:
        return max(2 * LEAST_SHARE, 2 * CONFIRMING / scene.block.samples)

    def obstacle(self, scene: Scene, limit: float) -> Sight | None:
        if limit < 1:
            return None
        return "no_room" if self.limit.median + self.limit.margin(0) >= 1 else "too_few_packets"

    def alarm(self, scene: Scene, reading: float, limit: float, seconds: float) -> Alarm:
        why = f"the mix of sources is {reading:.2f} from the nearest normal one; usually under {limit:.2f}"
        return Alarm("shift", why, seconds)
