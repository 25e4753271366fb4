"""The signal for a changed mix of sources: a window is far from every normal one in the history.

The total variation distance shows a change of any form, but only where the mix is steady. On a bursty link the
usual distances reach 1, and leave no room above them.
"""

from dataclasses import dataclass

from netdensest.detect.constants import MIN_SHIFT_DISTANCE, MIN_SHIFT_SAMPLES
from netdensest.detect.signals.signal import BLOCKS_PER_READING, BlockStats, Signal, SourceAlarm
from netdensest.records import Readiness


@dataclass
class Shift(Signal):
    """Measures the distance to the nearest normal window. A reading is the mean of its two windows."""

    kind = "shift"

    def measure(self, stats: BlockStats) -> float | None:
        return None if stats.distance is None else stats.distance / BLOCKS_PER_READING

    def floor(self, stats: BlockStats) -> float:
        return max(MIN_SHIFT_DISTANCE, MIN_SHIFT_SAMPLES * stats.windows / stats.block.samples)

    def obstacle(self, stats: BlockStats, limit: float) -> Readiness | None:
        if limit < 1:
            return None
        busy_margin = self.threshold.margin(MIN_SHIFT_DISTANCE)  # the margin if there were ample samples
        more_would_help = self.floor(stats) > busy_margin and self.threshold.median + busy_margin < 1
        return "too_few_packets" if more_would_help else "no_room"

    def alarm(self, stats: BlockStats, reading: float, limit: float, seconds: float) -> SourceAlarm:
        why = f"the mix of sources is {reading:.2f} from the nearest normal one; usually under {limit:.2f}"
        return SourceAlarm("shift", why, seconds)
