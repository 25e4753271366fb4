"""Who sent what to whom over a whole run, in bounded memory."""

from dataclasses import dataclass

import numpy as np

from netdensest.capture.batch import LATEST_TIME
from netdensest.capture.headers import FROM_A_RECORD, NO_HEADERS, joined, thinned
from netdensest.episodes.what.describe import services_of, targets_of
from netdensest.records import Service, Target
from netdensest.settings.units import HOUR, SECOND
from netdensest.windows.counts import NOBODY, SourceCounts, largest
from netdensest.windows.prefixes import Grouping
from netdensest.windows.windower import Window

ROWS = 8192
MOST_WAITING, WORTH_THINNING = 1 << 13, 256  # rows
MOST_SOURCES = 1 << 17  # that are counted exactly
NOTABLE = 1 / 1024  # after that, a source is counted where it has this share
TOP = 5
LONGEST_LULL = HOUR  # a longer one is a gap between captures, and lowers no rate


@dataclass
class Totals:
    packets_per_second: float | None
    bits_per_second: float | None
    sources: int | None  # None if they were too many to count
    top_sources: list[tuple[str, float]]
    targets: list[Target]
    services: list[Service]


class Overview:
    def __init__(self, grouping: Grouping) -> None:
        self._grouping = grouping
        self._packets = self._bytes = self._gaps = self._end = self._rows = self._entries = 0
        self._headers, self._sources = [NO_HEADERS], [NOBODY]
        self._is_exact, self._start = True, LATEST_TIME

    def add(self, window: Window) -> None:
        sources = window.sources
        self._packets += sources.packets
        self._bytes += window.bytes
        self._gaps += gap if (gap := window.start - self._end) > LONGEST_LULL and self._end else 0
        self._start = min(self._start, window.start)
        self._end = max(self._end, window.start + window.duration)
        if not self._is_exact and len(sources) * NOTABLE > 1:
            sources = sources.take(sources.counts >= int(NOTABLE * sources.packets))
        headers = window.headers
        if len(headers) > WORTH_THINNING:
            headers = thinned(headers, self._packets, ROWS)
        self._headers.append(headers)
        self._sources.append(sources)
        self._rows += len(headers) + 1
        self._entries += len(sources)
        if self._rows > MOST_WAITING or self._entries > MOST_SOURCES:
            self._settle()

    def totals(self) -> Totals:
        """Safe beside the thread that adds."""
        sample, sources = self._sample(), SourceCounts.pooled(self._sources[:])
        seconds = max(int(np.ptp(sample["time"])) - self._gaps, 0) / SECOND if len(sample) else 0
        if (sample["link"] == FROM_A_RECORD).any():  # a record's time is that of its export
            seconds = max(seconds, (self._end - self._start - self._gaps) / SECOND)
        return Totals(
            self._packets / seconds if seconds else None,
            8 * self._bytes / seconds if seconds and self._bytes else None,
            len(sources) if self._is_exact else None,
            [
                (self._grouping.name(sources.address(i)), int(sources.counts[i]) / self._packets)
                for i in largest(sources.counts, TOP)
            ],
            targets_of(sample),
            services_of(sample, sample),
        )

    def _sample(self) -> np.ndarray:
        return thinned(joined(self._headers[:]), self._packets, ROWS)

    def _settle(self) -> None:
        sources = SourceCounts.pooled(self._sources)
        if len(sources) > MOST_SOURCES:
            sources, self._is_exact = sources.take(np.sort(largest(sources.counts, ROWS))), False
        self._headers, self._sources, self._rows, self._entries = [self._sample()], [sources], 0, 0
