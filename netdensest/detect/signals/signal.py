"""What every source signal does: measure each block, and compare the reading with a learned threshold.

A reading is the sum over two consecutive blocks, so that an event is not halved by the edge between them. Readings
are learned after a delay, or the first moments of an attack would raise the threshold that is to catch it.

A step of several windows is measured by its mean window. It makes a reading by itself, as twice that measure.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import ClassVar

from msgspec import Struct

from netdensest.detect.constants import CONFIRM_WINDOWS, LEARNING_DELAY_BLOCKS, MIN_READINGS
from netdensest.detect.persistent_sources import PersistenceStats
from netdensest.detect.threshold import AdaptiveThreshold
from netdensest.records import Kind, Readiness
from netdensest.settings.units import SECOND, format_duration
from netdensest.windows.blocks import Block
from netdensest.windows.counts import NO_SOURCES, SourceCounts

BLOCKS_PER_READING = 2
READINESS_CHECK_READINGS = 8  # a reading below the median cannot alarm, so only one in so many is judged


class BlockStats(Struct):
    """A block, and what the signals need to know about it."""

    block: Block
    windows: int  # in a step, and otherwise 1; the new, repeating and usual counts are for one of them
    sources: SourceCounts  # without those that an episode accounts for
    persistence: PersistenceStats
    new_sources: float  # without those that an episode accounts for
    repeating_sources: float
    distance: float | None  # to the nearest normal window, if that can be judged
    usual_packets: float  # of a normal block
    usual_swing: float  # the packets by which a normal block may differ from that
    routine_rate: float  # the packets a second that single senders often reach
    is_disturbed: bool  # an episode is open in which many sources came or went

    @property
    def packets_per_sample(self) -> float:
        return self.block.packets / self.block.samples

    @property
    def readings(self) -> float:
        """The block's length in readings, and at least 1. A floor on a count applies to all of them together."""
        return max(self.windows / BLOCKS_PER_READING, 1)

    def compared_with_usual(self, seen: str, reading: float, limit: float, seconds: float) -> str:
        """Return a sentence such as "1,840 new sources in 2.7 s; usually under 60". `seen` has {} for the count."""
        if self.windows > 1:
            reading, limit = reading * self.readings, limit * self.readings
            seconds /= BLOCKS_PER_READING
        count = seen.format(f"{reading:,.0f}")
        return f"{count} in {format_duration(seconds)}; usually under {limit + 0.5:,.0f}"


@dataclass(slots=True)
class SourceAlarm:
    """A source signal's report that its threshold was exceeded, with the sources that it can name."""

    kind: Kind
    why: str  # for people: what was seen, and what is usual
    seconds: float  # that the evidence spans, up to now
    gainers: SourceCounts = NO_SOURCES  # with their packets beyond `allowed`
    allowed: SourceCounts = NO_SOURCES  # the most that they normally send in `seconds`
    missing: SourceCounts = NO_SOURCES  # with the packets that they would have sent in `seconds`
    lost_sources: int = 0  # an estimate of all that went quiet, persistent or not


@dataclass
class Exceedance:
    """The readings since one exceeded the threshold, while they are not yet an alarm."""

    surplus: float  # their sum above the threshold
    windows: int
    peak: tuple[float, float, float]  # the highest reading, its threshold and its seconds


@dataclass
class Signal(ABC):
    """One measure of a block with its adaptive threshold. A subclass says what to measure and what to report."""

    kind: ClassVar[Kind]
    min_readings: ClassVar = MIN_READINGS
    counts_once: ClassVar = False  # it counts each source once, so a lasting event may raise only one reading

    threshold: AdaptiveThreshold = field(default_factory=AdaptiveThreshold)
    trend: float = 0.0  # if the signal follows one, the threshold is learned from the readings less this
    readiness: Readiness = "learning"  # whether it could have alarmed on the last block
    previous: float | None = None  # the measure of the previous block
    previous_start: int = 0  # nanoseconds since the epoch
    unlearned: list[float] = field(default_factory=list)  # readings
    untypical_readings: int = 0  # so many of the next ones are not learned
    exceedance: Exceedance | None = None

    @abstractmethod
    def measure(self, stats: BlockStats) -> float | None:
        """Return the block's part of a reading, or None if the block cannot be judged."""

    @abstractmethod
    def floor(self, stats: BlockStats) -> float:
        """Return the least by which a reading must exceed the usual one, however steady the link is."""

    @abstractmethod
    def alarm(self, stats: BlockStats, reading: float, limit: float, seconds: float) -> SourceAlarm | None:
        """Describe a confirmed exceedance. Return None if what raised the reading has gone already."""

    def usual(self, stats: BlockStats) -> float:
        """Return the reading that is expected of a normal block."""
        return self.threshold.median

    def obstacle(self, stats: BlockStats, limit: float) -> Readiness | None:
        """Return why no block like this one could exceed the limit, or None if one could."""
        return None

    def judge(self, stats: BlockStats, sensitivity: float | None) -> SourceAlarm | None:
        """Take the next block, and return an alarm if it confirms one. Without a sensitivity, only learn."""
        measure, previous, start = self.measure(stats), self.previous, self.previous_start
        block, self.previous = stats.block, measure
        self.previous_start = block.end - (block.end - block.start) // stats.windows
        if stats.windows > 1:
            previous, start = measure, 2 * block.start - block.end
        if measure is None or previous is None:
            self.exceedance = None
            return None
        reading, threshold = measure + previous, self.threshold
        has_threshold = threshold.count >= self.min_readings
        may_skip = (
            reading <= self.trend + threshold.median
            and threshold.count % READINESS_CHECK_READINGS
            and not self.exceedance
            and self.readiness != "learning"
        )
        if not may_skip and sensitivity and has_threshold:
            limit = self.usual(stats) + threshold.margin(self.floor(stats)) / sensitivity
            self.readiness = self.obstacle(stats, limit) or "ready"
            if alarm := self._confirm(stats, reading, limit, (block.end - start) / SECOND):
                self.restart()
                return alarm
        if self.untypical_readings:
            self.untypical_readings -= 1
        else:
            self.unlearned.append(reading)
        delay = LEARNING_DELAY_BLOCKS if has_threshold else 0
        while not self.exceedance and len(self.unlearned) > delay:
            self.learn_reading(self.unlearned.pop(0))
        return None

    def learn_reading(self, reading: float) -> None:
        self.threshold.learn(reading)

    def restart(self) -> None:
        """Forget the latest blocks, and keep the threshold."""
        self.previous, self.exceedance, self.unlearned = None, None, []

    def _confirm(self, stats: BlockStats, reading: float, limit: float, seconds: float) -> SourceAlarm | None:
        """Alarm once the readings have been above the limit for a few windows; on average, if `counts_once`."""
        if reading <= limit and not (self.exceedance and self.counts_once):
            self.exceedance = None
            return None
        run = self.exceedance or Exceedance(0.0, 0, (reading, limit, seconds))
        run.surplus = run.surplus + reading - limit
        run.windows += stats.block.windows
        confirms_alone = stats.windows >= CONFIRM_WINDOWS and reading > limit
        run.peak = (reading, limit, seconds) if confirms_alone else max(run.peak, (reading, limit, seconds))
        is_above, is_long_enough = run.surplus > 0, run.windows >= CONFIRM_WINDOWS
        self.exceedance = run if is_above and not is_long_enough else None
        return self.alarm(stats, *run.peak) if is_above and is_long_enough else None
