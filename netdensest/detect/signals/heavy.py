"""The signal for a few sources that send far more than they usually do.

The measure is the packets beyond twice each source's own peak. Where new downloads are routine, it has a long tail
and the threshold is high. Where there never is a new sender, a few dozen packets are enough.
"""

from dataclasses import dataclass, field

import numpy as np

from netdensest.detect.constants import (
    BULK_AVERAGE_BLOCKS,
    LEARNING_DELAY_BLOCKS,
    MIN_BULK_SOURCES,
    MIN_GAINER_SHARE,
    MIN_HEAVY_SAMPLES,
    MIN_HEAVY_SHARE,
    MIN_NAMED_EXCESS_SHARE,
    MIN_PEAK_SAMPLES,
    MIN_VOLUME_SOURCES,
    PEAK_HALF_LIFE_BLOCKS,
    VOLUME_BLOCKS,
)
from netdensest.detect.signals.signal import BLOCKS_PER_READING, BlockStats, Signal, SourceAlarm
from netdensest.detect.source_peaks import SourcePeaks
from netdensest.detect.threshold import AdaptiveThreshold
from netdensest.settings.units import SECOND, format_count
from netdensest.windows.counts import SourceCounts

DECAY_EVERY_BLOCKS = 16


@dataclass
class Heavy(Signal):
    """Counts the packets by which sources exceed their own peaks, allowing for changes in the link's volume."""

    kind = "heavy"

    source_peaks: SourcePeaks = field(default_factory=SourcePeaks)
    lasting_volume: float = 1.0  # the highest that has lately lasted, as a factor of the usual volume
    latest_volumes: tuple[float, ...] = (1.0,) * VOLUME_BLOCKS
    usual_bulk: float = 0.0  # see `_volume`
    block_packets: AdaptiveThreshold = field(default_factory=AdaptiveThreshold)
    blocks_since_decay: int = 0
    # The largest excess as a share, in the latest blocks.
    surprises: list[float] = field(default_factory=list)

    def measure(self, stats: BlockStats) -> float | None:
        self.latest_volumes = *self.latest_volumes[1:], self._volume(stats)
        self.lasting_volume = max(self.lasting_volume, min(self.latest_volumes))
        total, largest = self.source_peaks.excess(stats.sources, *self._allowance(stats))
        self.surprises.append(largest / stats.block.packets)
        return total / stats.windows

    def floor(self, stats: BlockStats) -> float:
        """The excess must be many samples, a notable share, and more than is usual for the link and its senders."""
        return max(
            MIN_HEAVY_SAMPLES * self.threshold.widening * stats.packets_per_sample / stats.readings,
            MIN_HEAVY_SHARE * stats.block.packets / stats.windows,
            stats.usual_swing,
            stats.routine_rate
            * BLOCKS_PER_READING
            * (stats.block.end - stats.block.start)
            / SECOND
            / stats.windows,
        )

    def alarm(self, stats: BlockStats, reading: float, limit: float, seconds: float) -> SourceAlarm | None:
        sources, allowed = stats.sources, np.zeros(len(stats.sources))
        self.source_peaks.excess(sources, *self._allowance(stats), allowed)
        excesses = ((sources.counts - allowed) * (allowed > 0)).astype(np.int64)
        largest = excesses.max(initial=0)
        # This is an excess that some source has in many normal blocks.
        routine = min(self.threshold.p99 * stats.windows, largest / 2)
        gainers = sources.with_counts(excesses * (excesses > max(MIN_GAINER_SHARE * largest, routine)))
        if gainers.packets <= MIN_NAMED_EXCESS_SHARE * reading * stats.windows:
            return None
        seen = f"{format_count(len(gainers), 'source')} sent {{}} packets too many"
        why = stats.compared_with_usual(seen, reading, limit, seconds)
        return SourceAlarm("heavy", why, seconds, gainers, sources.with_counts(allowed.astype(np.int64)))

    def pop_calm_surprise(self) -> float:
        """Return the largest excess share of the oldest block that is known to be calm, or 0."""
        return self.surprises.pop(0) if len(self.surprises) > LEARNING_DELAY_BLOCKS else 0.0

    def restart(self) -> None:
        super().restart()
        self.surprises = []

    def learn(self, sources: SourceCounts, windows: int) -> None:
        """Learn the peaks of a normal block's sources, given its `step_windows`."""
        self.source_peaks.learn(sources, windows)
        self.block_packets.learn(sources.packets / windows)
        self.blocks_since_decay = (self.blocks_since_decay + 1) % DECAY_EVERY_BLOCKS
        if not self.blocks_since_decay:
            decay = 0.5 ** (DECAY_EVERY_BLOCKS / PEAK_HALF_LIFE_BLOCKS)
            self.lasting_volume = max(self.lasting_volume * decay, 1.0)
            self.source_peaks.decay(decay)

    def _volume(self, stats: BlockStats) -> float:
        """Return the block's volume as a factor of the usual one.

        With too few persistent sources to outvote a heavy one, it is estimated from the bulk: the number of
        sources times their median count.
        """
        counts = stats.sources.counts
        if stats.persistence.present >= MIN_VOLUME_SOURCES:
            return stats.persistence.volume
        if len(counts) < MIN_BULK_SOURCES:
            return 1.0
        bulk = len(counts) * np.sort(counts).item((len(counts) - 1) // 2) / stats.windows
        self.usual_bulk += (bulk - self.usual_bulk) / (BULK_AVERAGE_BLOCKS if self.usual_bulk else 1)
        return bulk / self.usual_bulk

    def _allowance(self, stats: BlockStats) -> tuple[float, float]:
        """Return the factor on every peak, and the lowest peak that any source is taken to have.

        A new source may be a persistent one that has changed its address, so it may send what an absent one did.
        """
        volume = max(self.latest_volumes[-1], self.lasting_volume) * stats.windows
        peak_floor = max(self.source_peaks.peak_floor, MIN_PEAK_SAMPLES * stats.packets_per_sample)
        return volume, max(volume * peak_floor, stats.persistence.largest_absent)
