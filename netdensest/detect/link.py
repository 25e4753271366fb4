"""Everything that is learned about one link's normal traffic, and the latest windows that alarms refer to."""

from dataclasses import dataclass, field

import numpy as np

from netdensest.detect.clock import TrafficClock
from netdensest.detect.constants import LEARNING_WINDOWS, MAX_SUSPENDED_BLOCK_GAPS, SCALE_TICKS
from netdensest.detect.floods.detector import FloodDetector
from netdensest.detect.header_buffer import HeaderBuffer
from netdensest.detect.novelty import Novelty
from netdensest.detect.recent import RecentWindows, WindowStats
from netdensest.detect.sampling_rate import SamplingRate
from netdensest.detect.source_signals import SourceSignals
from netdensest.detect.source_table import MAX_SLOTS, MIN_SLOTS
from netdensest.detect.step import StepWindow
from netdensest.records import Kind, Readiness
from netdensest.settings.units import SECOND
from netdensest.windows.windower import Window


@dataclass
class LinkModel:
    """The clock, the baselines and the buffers of one watch."""

    clock: TrafficClock = field(default_factory=TrafficClock)
    novelty: Novelty = field(default_factory=Novelty)
    signals: SourceSignals = field(default_factory=SourceSignals)
    floods: FloodDetector = field(default_factory=FloodDetector)
    recent: RecentWindows = field(default_factory=RecentWindows)
    header_buffer: HeaderBuffer = field(default_factory=HeaderBuffer)
    sampling: SamplingRate = field(default_factory=SamplingRate)
    observed_since: float = 0.0  # the traffic time of the last gap

    @property
    def blind(self) -> dict[Kind, Readiness]:
        """The signals that cannot alarm at present, with the reason."""
        return {**self.signals.blind, "flood": "learning"} if self.floods.is_learning else self.signals.blind

    @property
    def learning_progress(self) -> float:
        """The part of the first learning that is done."""
        return min(self.novelty.windows / LEARNING_WINDOWS, 1.0)

    @property
    def scales_ready(self) -> int:
        """The number of scales that have thresholds."""
        ready = sum(scale.new_sources.threshold.is_known for scale in self.signals.scales)
        return 0 if self.novelty.is_learning else ready

    def replace_with(self, other: "LinkModel") -> None:
        """Take over another model's state, so that those who hold this one see it."""
        vars(self).update(vars(other))

    def advance(self, window: Window, tick: int, *, is_calm: bool) -> bool:
        """Move the clock to the window's end, and return whether there was a gap before it.

        What changed during a gap shows all at once, so the source signals are suspended at each scale for which
        the gap was long. The flood signal is not, since it compares with peaks and not with the latest blocks.
        """
        before = self.clock.now
        if gap := self.clock.advance(window, learn=is_calm):
            ticks = MAX_SUSPENDED_BLOCK_GAPS * gap * SECOND / tick
            self.signals.suspend(sum(scale < ticks for scale in SCALE_TICKS))
            self.floods.interrupt()
            self.recent, self.observed_since = RecentWindows(), before
        if self.sampling.has_changed(window.sources.packets / window.samples):
            self.relearn_sources()
        return bool(gap)

    def discard_flood(self, sample: np.ndarray) -> None:
        """Keep the start of a flood, of which this is a sample, from being learned or raising another alarm."""
        self.floods.discard_pending(sample)
        self.signals.discard_new_sources()

    def relearn_sources(self) -> None:
        """Learn anew how many new sources and how large a distance are usual. The flood signal goes on judging."""
        self.signals.forget_usual_readings()
        self.novelty = Novelty(self.novelty.windows)

    def add(self, each: StepWindow, seconds: float, is_calm: bool) -> WindowStats:
        """Enter a window that ends `seconds` after the last in the source table and the buffers."""
        now = self.clock.now
        since, new, repeating = self.signals.source_table.add(each.window.sources, now)
        self.recent.add(stats := WindowStats(each.block, now, seconds, since, new, repeating, each.novelty))
        self.header_buffer.add(each.window, now, seconds, is_calm)
        return stats

    def trim(self, step: list[StepWindow], budget_share: float) -> None:
        """Bring the source table and the buffers within a watch's share of the memory, once they hold this step."""
        self.signals.source_table.max_slots = max(int(MAX_SLOTS * min(2 * budget_share, 1)), 2 * MIN_SLOTS)
        self.recent.trim(budget_share)
        self.header_buffer.trim(len(step), budget_share, is_narrow=step[-1].window.duration < SECOND)
