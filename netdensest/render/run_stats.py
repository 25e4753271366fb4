"""Keeps what the summary and the page need of one watch's records, in bounded memory."""

from collections import Counter, defaultdict, deque

import numpy as np

from netdensest.episodes.constants import PRESENT_SECONDS
from netdensest.records import EpisodeEnd, EpisodeRecord, Kind, Lookback, Readiness, Severity, WindowRecord
from netdensest.render.readiness_text import SIGNAL_EVENTS
from netdensest.render.timeline import Point, Timeline

TIMELINE_POINTS = 8192  # the default capacity of a timeline
POINTS_PER_RECENT_WINDOW = 8  # the latest windows are also kept singly, one for so many points of capacity
DISTANCE_BINS = 1000  # of the histogram of distances, so quantiles have three decimals
MAX_KEPT_EPISODES = 500  # whose records are kept
MIN_KEPT_EPISODES = 8  # the same, however many watches share the memory


class RunStats:
    """The timeline, totals, episodes and distance histogram of one watch since the process started.

    The timeline has at most `points` points, and forgets those more than `max_age` ticks old.
    """

    def __init__(self, max_age: int | None = None, points: int = TIMELINE_POINTS) -> None:
        self.timeline = Timeline(points, max_age)
        self.recent: deque[WindowRecord] = deque(maxlen=points // POINTS_PER_RECENT_WINDOW)
        self._max_episodes = max(MAX_KEPT_EPISODES * points // TIMELINE_POINTS, MIN_KEPT_EPISODES)
        self.lookback: list[Lookback] = []  # the latest
        self.windows = self.packets = self.sources = 0
        self.seconds = self.judged_seconds = 0.0  # time is judged while some signal can fire
        # The judged time for which each signal could not fire, by signal and reason.
        self.seconds_blind: defaultdict[tuple[Kind, Readiness], float] = defaultdict(float)
        self.severities: Counter[Severity] = Counter()  # also counts episodes whose records were dropped
        self.episodes: dict[int, EpisodeRecord] = {}  # the latest record of each
        self.patterns: dict[str, tuple[float, float]] = {}  # seconds present, and peak share
        self._distances = [0] * (DISTANCE_BINS + 1)

    def add_window(self, record: WindowRecord) -> None:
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
        if len(record.blind) < len(SIGNAL_EVENTS):
            self.judged_seconds += record.seconds
            for signal_and_reason in record.blind.items():
                self.seconds_blind[signal_and_reason] += record.seconds
        if record.nearest:
            self._distances[round(record.nearest.distance * DISTANCE_BINS)] += 1

    def add_episode(self, record: EpisodeRecord) -> None:
        """Keeps an episode's latest record. Beyond the limit an ended episode is dropped, the oldest minor first."""
        if isinstance(before := self.episodes.get(record.episode), EpisodeEnd):
            return
        if before:
            self.severities[before.severity] -= 1
        self.severities[record.severity] += 1
        self.episodes[record.episode] = record
        if len(self.episodes) > self._max_episodes and (
            ended := [r for r in self.episodes.values() if isinstance(r, EpisodeEnd)]
        ):
            del self.episodes[min(ended, key=lambda r: (r.severity == "major", r.episode)).episode]

    def detailed_points(self) -> list[Point]:
        """Returns the timeline's points, with one point per window for as far back as `recent` reaches."""
        points, recent = list(self.timeline.points), list(self.recent)
        expanded = 0  # windows whose points were removed
        while points and expanded + points[-1].windows <= len(recent):
            expanded += points.pop().windows
        return points + [Point.of(record) for record in recent[len(recent) - expanded :]]

    def present_rates(self) -> tuple[float | None, float | None]:
        """Returns the packets and the bits a second in the last few seconds of windows."""
        seconds, packets, octets = 0.0, 0, 0
        for record in reversed(list(self.recent)):  # a copy, since another thread may add to them
            seconds += record.seconds
            packets += record.packets
            octets += record.bytes
            if seconds >= PRESENT_SECONDS:
                break
        return (round(packets / seconds, 2), round(8 * octets / seconds) or None) if seconds else (None, None)

    @property
    def is_judging(self) -> bool:
        """Whether some signal could have fired in either of the last two windows.

        Two are looked at because the very last window of an input is cut short, and never judged.
        """
        return any(len(self.recent[-back].blind) < len(SIGNAL_EVENTS) for back in (1, 2)[: len(self.recent)])

    @property
    def matched_windows(self) -> int:
        """The number of windows for which a nearest window was found."""
        return sum(self._distances)

    def distance_quantile(self, share: float) -> float:
        """Returns the nearest distance that `share` of the matched windows do not exceed."""
        return int(np.searchsorted(np.cumsum(self._distances), share * self.matched_windows)) / DISTANCE_BINS
