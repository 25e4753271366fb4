"""What is remembered of a run for its summary, in bounded memory."""

import numpy as np

from netdensest.outputs.timeline import Timeline
from netdensest.records import Record

STEPS = 1000


class Digest:
    def __init__(self) -> None:
        self.timeline = Timeline(4096)
        self.windows = self.packets = self.sources = 0
        self.seconds = 0.0
        self._distances = np.zeros(STEPS + 1, np.int64)

    def add(self, record: Record) -> None:
        self.timeline.add(record)
        self.windows += 1
        self.packets += record.packets
        self.sources += record.sources
        self.seconds += record.seconds
        if record.nearest:
            self._distances[round(record.nearest.distance * STEPS)] += 1

    @property
    def matched(self) -> int:
        return int(self._distances.sum())

    def distance_quantile(self, share: float) -> float:
        return int(np.searchsorted(np.cumsum(self._distances), share * self.matched)) / STEPS
