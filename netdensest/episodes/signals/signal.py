"""A measure of each block, and the limit that the link teaches it.

A reading is the sum over two blocks in a row, so an event is not halved by the edge between them. Readings are
learned late, or the first moments of an attack would raise the limit that is to catch it.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import ClassVar

from netdensest.episodes.limit import Limit
from netdensest.episodes.regulars import Attendance
from netdensest.episodes.tuning import CONFIRMING, FEW, GUARD, LEAST_READINGS
from netdensest.records import Kind, Sight
from netdensest.settings.units import SECOND, spoken
from netdensest.windows.blocks import Block
from netdensest.windows.counts import NOBODY, SourceCounts

LOOK_EVERY = 8  # readings; no others need the limit, unless they are above the median


@dataclass(slots=True)
class Scene:
    """A block, and what is known about it."""

    block: Block
    sources: SourceCounts  # without those that an episode accounts for
    attendance: Attendance
    arrivals: int  # likewise
    stayers: int
    distance: float | None  # to the nearest normal window, if that can be judged
    is_upset: bool  # an episode is open in which many sources came or went

    @property
    def sample(self) -> float:
        """The packets that one sample stands for."""
        return self.block.packets / self.block.samples


@dataclass(slots=True)
class Alarm:
    kind: Kind
    why: str
    seconds: float  # that the evidence spans, up to now
    gainers: SourceCounts = NOBODY  # with their packets beyond `ceilings`
    ceilings: SourceCounts = NOBODY  # what they send at most, in so many `seconds`
    missing: SourceCounts = NOBODY  # with what they would have sent in so many `seconds`
    lost: int = 0  # sources in all, if the irregular ones fared like the regulars


@dataclass
class Run:
    """Readings since one exceeded the limit."""

    surplus: float
    windows: int
    peak: tuple[float, float, float]  # the highest, its limit and its seconds


@dataclass
class Signal(ABC):
    kind: ClassVar[Kind]
    least_readings: ClassVar = LEAST_READINGS
    counts_once: ClassVar = False  # so that even a lasting event may raise only one or two readings

    limit: Limit = field(default_factory=Limit)
    trend: float = 0.0  # of a signal that follows one; its limit is learned from the readings less this
    sight: Sight = "learning"  # whether it could have fired on the last block
    last: float | None = None  # the measure of the block before
    last_start: int = 0
    waiting: list[float] = field(default_factory=list)  # readings
    distrusted: int = 0  # so many of the next readings are not to be learned
    run: Run | None = None

    @abstractmethod
    def measure(self, scene: Scene) -> float | None:
        """None if this block cannot be judged."""

    @abstractmethod
    def floor(self, scene: Scene) -> float:
        """The least by which a reading must exceed the usual one, however steady the link is."""

    @abstractmethod
    def alarm(self, scene: Scene, reading: float, limit: float, seconds: float) -> Alarm | None:
        """None if what raised the reading has gone already."""

    @property
    def few(self) -> float:
        """More, while the link has not shown what it does now and then."""
        return FEW * self.limit.doubt

    def usual(self, scene: Scene) -> float:
        return self.limit.median

    def obstacle(self, scene: Scene, limit: float) -> Sight | None:
        """Why no block like this one could exceed the limit."""
        return None

    def judge(self, scene: Scene, sensitivity: float | None) -> Alarm | None:
        """Without a sensitivity it only learns."""
        measure, before, start = self.measure(scene), self.last, self.last_start
        self.last, self.last_start = measure, scene.block.start
        if measure is None or before is None:
            self.run = None
            return None
        reading = measure + before
        is_dull = reading <= self.trend + self.limit.median and not self.run and self.limit.count % LOOK_EVERY
        has_limit = self.limit.count >= self.least_readings
        if sensitivity and has_limit and (self.sight == "learning" or not is_dull):
            limit = self.usual(scene) + self.limit.margin(self.floor(scene)) / sensitivity
            self.sight = self.obstacle(scene, limit) or "ready"
            if alarm := self._confirm(scene, reading, limit, (scene.block.end - start) / SECOND):
                self.start_over()
                return alarm
        if not self.distrusted:
            self.waiting.append(reading)
        else:
            self.distrusted -= 1
        while not self.run and len(self.waiting) > GUARD * has_limit:
            self.learn_reading(self.waiting.pop(0))
        return None

    def learn_reading(self, reading: float) -> None:
        self.limit.learn(reading)

    def start_over(self) -> None:
        self.last, self.run, self.waiting = None, None, []

    def _confirm(self, scene: Scene, reading: float, limit: float, seconds: float) -> Alarm | None:
        """The readings must stay beyond the limit for a few windows; on average, if an event counts once."""
        if reading <= limit and not (self.run and self.counts_once):
            self.run = None
            return None
        run = self.run or Run(0.0, 0, (reading, limit, seconds))
        run.surplus, run.windows = run.surplus + reading - limit, run.windows + scene.block.windows
        run.peak = max(run.peak, (reading, limit, seconds))
        self.run = run if run.surplus > 0 and run.windows < CONFIRMING else None
        return self.alarm(scene, *run.peak) if run.surplus > 0 and not self.run else None


def against_the_usual(seen: str, seconds: float, limit: float) -> str:
    return f"{seen} in {spoken(seconds)}; usually under {limit + 0.5:,.0f}"
