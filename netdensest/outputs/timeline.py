"""Any number of windows in a bounded number of points, thinned so that peaks survive."""

from msgspec import Struct

from netdensest.records import WindowRecord

MOST_EPISODES = 32


class Point(Struct, frozen=True):
    """Consecutive windows, summed up."""

    first: WindowRecord
    last: WindowRecord
    farthest: WindowRecord  # the one least like the past
    windows: int
    peak_rate: float  # packets a second
    least_rate: float
    novelty: float  # the highest
    episodes: tuple[int, ...]  # the first few that were open

    @classmethod
    def of(cls, record: WindowRecord) -> "Point":
        rate = record.packets / record.seconds
        return cls(record, record, record, 1, rate, rate, record.novelty, tuple(record.episodes))

    @property
    def distance(self) -> float | None:
        return self.farthest.nearest.distance if self.farthest.nearest else None

    def __add__(self, later: "Point") -> "Point":
        is_farther = self.distance is None or (later.distance or 0) > self.distance
        return Point(
            first=self.first,
            last=later.last,
            farthest=later.farthest if is_farther else self.farthest,
            windows=self.windows + later.windows,
            peak_rate=max(self.peak_rate, later.peak_rate),
            least_rate=min(self.least_rate, later.least_rate),
            novelty=max(self.novelty, later.novelty),
            episodes=tuple(dict.fromkeys(self.episodes + later.episodes))[:MOST_EPISODES],
        )


class Timeline:
    """Points more than `horizon` ticks old go. When it is full, neighbours merge in pairs."""

    def __init__(self, capacity: int, horizon: int | None = None) -> None:
        self.points: list[Point] = []
        self._capacity, self._horizon = capacity, horizon
        self._stride = 1  # windows a point

    def add(self, record: WindowRecord) -> None:
        if self.points and self.points[-1].windows < self._stride:
            self.points[-1] += Point.of(record)
            return
        while self._horizon and self.points and record.window - self.points[0].last.window > self._horizon:
            del self.points[0]
        if len(self.points) == self._capacity:
            self.points, self._stride = thinned(self.points, self._capacity // 2), self._stride * 2
        self.points.append(Point.of(record))


def thinned(points: list[Point], most: int) -> list[Point]:
    count = min(most, len(points))
    groups = (points[i * len(points) // count : (i + 1) * len(points) // count] for i in range(count))
    return [sum(group[1:], group[0]) for group in groups]
