"""The signal for usual sources that have gone quiet.

Only persistent sources count: those that were in each of the latest blocks, and are too busy to miss one by
chance. If all of them send less, that is a change of volume and no loss. Nor is it one if other sources have taken
their place.
"""

from dataclasses import dataclass

from netdensest.detect.constants import MIN_LOST_PACKET_SHARE, MIN_LOST_SOURCE_SHARE, MIN_LOST_SOURCES
from netdensest.detect.signals.signal import BLOCKS_PER_READING, BlockStats, Signal, SourceAlarm
from netdensest.records import Readiness
from netdensest.settings.units import format_duration


@dataclass
class Loss(Signal):
    """Counts the persistent sources that are absent. A reading is the mean of its two blocks."""

    kind = "loss"

    def measure(self, stats: BlockStats) -> float | None:
        missing = stats.persistence.missing
        if not len(missing.keys):
            return 0
        usual, swing = stats.usual_packets * stats.windows, stats.usual_swing * stats.windows
        is_large = missing.packets >= max(MIN_LOST_PACKET_SHARE * stats.block.packets, swing)
        is_replaced = stats.sources.packets > usual - missing.packets / 2
        return len(missing) / BLOCKS_PER_READING if is_large and not is_replaced else 0

    def floor(self, stats: BlockStats) -> float:
        return max(MIN_LOST_SOURCES, MIN_LOST_SOURCE_SHARE * stats.persistence.expected)

    def obstacle(self, stats: BlockStats, limit: float) -> Readiness | None:
        return "too_few_packets" if stats.persistence.expected <= limit else None

    def alarm(self, stats: BlockStats, reading: float, limit: float, seconds: float) -> SourceAlarm | None:
        missing = stats.persistence.missing
        if not len(missing):
            return None
        why = (
            f"{len(missing):,} of {stats.persistence.expected:,} regular sources sent nothing for "
            f"{format_duration(seconds / BLOCKS_PER_READING)}; usually under {limit + 0.5:,.0f} do"
        )
        lost = len(stats.block.sources) * len(missing) // (len(missing) + stats.persistence.present)
        in_a_reading = missing.with_counts(BLOCKS_PER_READING * missing.counts)
        return SourceAlarm("loss", why, seconds, missing=in_a_reading, lost_sources=lost)
