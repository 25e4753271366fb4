"""The signals for a crowd: many new sources at once.

One download moves the shares more than a thousand attackers do, but it is one source. So these signals count
sources: those that are new, and those that send again in a second window. The second count finds a small crowd on
a link where thousands of sources are seen once and never again.
"""

import math
from dataclasses import dataclass

from netdensest.detect.constants import (
    CROWD_DEVIATIONS,
    MIN_CROWD_READINGS,
    MIN_CROWD_SOURCES,
    TREND_READINGS,
)
from netdensest.detect.signals.signal import BLOCKS_PER_READING, BlockStats, Signal, SourceAlarm


@dataclass
class NewSources(Signal):
    """Counts the sources that have not been seen for an hour."""

    kind = "crowd"
    min_readings = MIN_CROWD_READINGS
    counts_once = True

    volume: float = 1.0  # the factor by which the link's volume has grown, in either block of a reading
    previous_volume: float = 1.0

    def measure(self, stats: BlockStats) -> float | None:
        self._note_volume(stats.persistence.volume)
        if stats.is_disturbed:  # what the episode leaves of the count is judged, but not learned
            self.unlearned, self.untypical_readings = [], BLOCKS_PER_READING
        return stats.new_sources

    def usual(self, stats: BlockStats) -> float:
        """The usual count grows with the volume, since more of the same traffic brings more new sources."""
        return max(self.trend + self.threshold.median, 0) * self.volume

    def floor(self, stats: BlockStats) -> float:
        by_chance = CROWD_DEVIATIONS * math.sqrt(self.usual(stats) / stats.readings)
        fewest = MIN_CROWD_SOURCES * self.threshold.widening * math.sqrt(self.volume)
        return max(by_chance, fewest / stats.readings)

    def learn_reading(self, reading: float) -> None:
        """Learn the deviation from a moving average, because the count falls as the source table fills."""
        trend = self.trend if self.threshold.count else reading
        self.threshold.learn(reading - trend)
        self.trend = trend + (reading - trend) / min(self.threshold.count / 2 + 1, TREND_READINGS)

    def alarm(self, stats: BlockStats, reading: float, limit: float, seconds: float) -> SourceAlarm:
        return SourceAlarm(
            "crowd", stats.compared_with_usual("{} new sources", reading, limit, seconds), seconds
        )

    def _note_volume(self, volume: float) -> None:
        volume = max(volume, 1)
        self.volume, self.previous_volume = max(volume, self.previous_volume), volume


@dataclass
class RepeatingNewSources(NewSources):
    """Counts the new sources that soon send in a second window."""

    def measure(self, stats: BlockStats) -> float | None:
        self._note_volume(stats.persistence.volume)
        return None if stats.is_disturbed else stats.repeating_sources

    def alarm(self, stats: BlockStats, reading: float, limit: float, seconds: float) -> SourceAlarm:
        why = stats.compared_with_usual("{} new sources that kept sending", reading, limit, seconds)
        return SourceAlarm("crowd", why, seconds)
