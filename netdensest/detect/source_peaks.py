"""The most packets that each busy source has lately sent in a normal block."""

from dataclasses import dataclass, field

import numpy as np

from netdensest.detect.constants import PEAK_FACTOR
from netdensest.kernels.jit import kernel
from netdensest.kernels.machine import shift_elements
from netdensest.kernels.ordered import bisect, insertion_index
from netdensest.windows.counts import SourceCounts

BUSY_SOURCES = 128  # of each block, whose counts are learned
MAX_SOURCES = 2048  # that keep their peaks at a decay
NO_OUTPUT = np.empty(0)


@dataclass
class SourcePeaks:
    """A sorted table of sources and their peaks. The arrays have spare room after the first `size` entries."""

    keys: np.ndarray = field(default_factory=lambda: np.zeros(BUSY_SOURCES, np.uint64))
    peaks: np.ndarray = field(default_factory=lambda: np.zeros(BUSY_SOURCES))
    size: int = 0
    peak_floor: float = 0.0  # the lowest count among the last block's busy sources; no peak is taken as lower

    def learn(self, sources: SourceCounts, windows: int = 1) -> None:
        """Raise the peaks of a block's busiest sources to their counts, divided by `windows`."""
        self.peak_floor = 0.0
        if len(sources.keys) > BUSY_SOURCES:
            sources = sources.busiest(BUSY_SOURCES)
            self.peak_floor = int(sources.counts.min()) / windows
        keys, counts = sources.keys, sources.counts
        if self.size + len(keys) > len(self.keys):
            capacity = self.size * 3 // 2 + BUSY_SOURCES
            self.keys, self.peaks = np.resize(self.keys, capacity), np.resize(self.peaks, capacity)
        self.size = _raise_peaks(self.keys, self.peaks, self.size, keys, counts, windows)

    def decay(self, factor: float) -> None:
        """Multiply the peaks by `factor`, and drop the lowest if there are too many."""
        self.keep_highest(MAX_SOURCES)
        self.peaks *= factor

    def keep_highest(self, count: int) -> None:
        if self.size > count:
            kept = np.sort(self.peaks[: self.size].argsort(kind="stable")[-count:])
            self.keys, self.peaks, self.size = self.keys[kept], self.peaks[kept], count

    def excess(
        self, sources: SourceCounts, volume_factor: float, min_peak: float, allowed: np.ndarray = NO_OUTPUT
    ) -> tuple[float, float]:
        """Return the packets beyond `PEAK_FACTOR` times the peaks: the sum over the sources, and the largest.

        Each peak is multiplied by `volume_factor` and raised to `min_peak`. If given, `allowed` gets the limit of each
        source that exceeds it.
        """
        return _excess(
            self.keys, self.peaks, self.size, sources.keys, sources.counts, volume_factor, min_peak, allowed
        )


@kernel
def _raise_peaks(
    known: np.ndarray, peaks: np.ndarray, size: int, keys: np.ndarray, counts: np.ndarray, windows: int
) -> int:
    """Insert or raise each source's peak. Return the table's new size."""
    for i in range(len(keys)):
        index = insertion_index(known[:size], keys[i]) - 1
        if index < 0 or known[index] != keys[i]:
            index += 1
            shift_elements(known, index, size, 1)
            shift_elements(peaks, index, size, 1)
            known[index], peaks[index] = keys[i], 0
            size += 1
        peaks[index] = max(peaks[index], counts[i] / windows)
    return size


@kernel
def _excess(
    known: np.ndarray,
    peaks: np.ndarray,
    size: int,
    keys: np.ndarray,
    counts: np.ndarray,
    volume_factor: float,
    min_peak: float,
    allowed: np.ndarray,
) -> tuple[float, float]:
    total = largest_excess = 0.0
    lowest_limit = int(PEAK_FACTOR * min_peak)  # it spares most sources the search
    for i in range(len(keys)):
        if counts[i] > lowest_limit:
            index = bisect(known[:size], keys[i])
            limit = PEAK_FACTOR * max(peaks[index] * volume_factor if index >= 0 else 0, min_peak)
            if counts[i] > limit:
                total = total + counts[i] - limit
                largest_excess = max(largest_excess, counts[i] - limit)
                if len(allowed):
                    allowed[i] = limit
    return total, largest_excess
