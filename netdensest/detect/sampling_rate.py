"""Notices when a link's exporters change their sampling rate, as a switch does under load.

Packet counts are scaled by the rate, so they stay comparable. The number of sources that are seen and the distance
between windows do not.
"""

import math
from dataclasses import dataclass, field

from netdensest.detect.constants import MIN_SAMPLING_CHANGE_FACTOR, SAMPLING_AVERAGE_WINDOWS
from netdensest.detect.threshold import AdaptiveThreshold


@dataclass
class SamplingRate:
    """The usual packets for each sample, and how far that varies, as it does where exporters have different rates."""

    usual: float = 0.0
    deviations: AdaptiveThreshold = field(default_factory=AdaptiveThreshold)  # logarithms of factors

    def has_changed(self, rate: float) -> bool:
        """Take a window's packets for each sample, and return whether that is another rate than before."""
        self.usual = self.usual or rate
        if rate == self.usual == 1:
            return False
        deviation = abs(math.log(rate / self.usual))
        has_changed = deviation > self.deviations.margin(math.log(MIN_SAMPLING_CHANGE_FACTOR))
        self.deviations.learn(deviation)
        self.usual += (rate - self.usual) / (1 if has_changed else SAMPLING_AVERAGE_WINDOWS)
        return has_changed
