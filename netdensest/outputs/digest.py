"""What is remembered of a run for its summary and its page, in bounded memory."""

from collections import Counter, defaultdict, deque

import numpy as np

from netdensest.outputs.sight import EVENTS
from netdensest.outputs.timeline import Point, Timeline
from netdensest.records import (
    EpisodeEnd,
    EpisodeRecord,
    Kind,
    Lookback,
    Record,
    Severity,
    Sight,
    WindowRecord,
)

POINTS, STEPS = 8192, 1000
MOST_EPISODES = 500


class Digest:
    def __init__(self, horizon: int | None = None, points: int = POINTS) -> None:
        self.timeline = Timeline(points, horizon)
        self.recent: deque[WindowRecord] = deque(maxlen=points // 8)
        self.lookback: list[Lookback] = []  # the latest
        self.windows = self.packets = self.sources = 0
        self.seconds = self.judged_seconds = 0.0  # the latter, while some signal could have fired
        self.seconds_blind: defaultdict[tuple[Kind, Sight], float] = defaultdict(float)  # of those
        self.severities: Counter[Severity] = Counter()  # of all the episodes
        self.episodes: dict[int, EpisodeRecord] = {}  # the latest record of each
        self.patterns: dict[str, tuple[float, float]] = {}  # seconds present, and peak share
        self._distances = [0] * (STEPS + 1)

    def add(self, record: Record) -> None:
        if not isinstance(record, WindowRecord):
            self._add_episode(record)
            return
        for pattern in record.patterns:
            seconds, peak = self.patterns.get(pattern.name, (0, 0))
            self.patterns[pattern.name] = seconds + record.seconds, max(peak, pattern.share)
        self.lookback = record.lookback or self.lookback
        self.timeline.add(record)
        self.recent.append(record)
        self.windows += 1
        self.packets += record.packets
        self.sources += record.sources
        self.seconds += record.seconds
        if len(record.blind) < len(EVENTS):
            self.judged_seconds += record.seconds
            for spot in record.blind.items():
                self.seconds_blind[spot] += record.seconds
        if record.nearest:
            self._distances[round(record.nearest.distance * STEPS)] += 1

    def _add_episode(self, record: EpisodeRecord) -> None:
        """When there are too many, minor ones go first."""
        if isinstance(before := self.episodes.get(record.episode), EpisodeEnd):
            return
        if before:
            self.severities[before.severity] -= 1
        self.severities[record.severity] += 1
        self.episodes[record.episode] = record
        if len(self.episodes) > MOST_EPISODES:
            over = [r for r in self.episodes.values() if isinstance(r, EpisodeEnd)]
            del self.episodes[min(over, key=lambda r: (r.severity == "major", r.episode)).episode]

    def detailed_points(self) -> list[Point]:
        """The timeline, with its latest points taken apart into their windows again."""
        points, recent, apart = list(self.timeline.points), list(self.recent), 0
        while points and apart + points[-1].windows <= len(recent):
            apart += points.pop().windows
        return points + [Point.of(record) for record in recent[len(recent) - apart :]]

    @property
    def is_judging(self) -> bool:
        """The very last window of an input is cut short, and never judged."""
        return any(len(self.recent[-back].blind) < len(EVENTS) for back in (1, 2)[: len(self.recent)])

    @property
    def matched(self) -> int:
        return sum(self._distances)

    def distance_quantile(self, share: float) -> float:
        return int(np.searchsorted(np.cumsum(self._distances), share * self.matched)) / STEPS
