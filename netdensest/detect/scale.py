"""The source signals at one time scale. A weak or slow attack that is noise in 170 ms is plain in 11 s."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from msgspec import Struct

from netdensest.detect.constants import LEARNING_DELAY_BLOCKS
from netdensest.detect.persistent_sources import PersistentSources
from netdensest.detect.signals.crowd import NewSources, RepeatingNewSources
from netdensest.detect.signals.heavy import Heavy
from netdensest.detect.signals.loss import Loss
from netdensest.detect.signals.shift import Shift
from netdensest.detect.signals.signal import BlockStats, Signal, SourceAlarm
from netdensest.detect.threshold import AdaptiveThreshold
from netdensest.settings.units import SECOND
from netdensest.windows.blocks import Block


class Exclusion(Struct, frozen=True):
    """The sources that one episode accounts for, as ascending keys.

    The signals leave them out, so that another event can show and the rest of the link is still learned.
    """

    candidates: np.ndarray  # they may belong to it, and are not judged
    senders: np.ndarray  # they probably do, and their peaks are not learned either
    missing: np.ndarray  # their absence has been reported
    disturbs_new_sources: bool  # many sources come or go in it, so the count of new ones is not typical
    until: int | None  # when the episode was closed, in nanoseconds since the epoch

    def applies_to(self, block: Block) -> bool:
        return self.until is None or block.start <= self.until


@dataclass
class Scale:
    """Runs each source signal on the blocks of one width, and learns from the calm ones after a delay.

    The blocks of the finest scale are steps. All that it learns is for one window, so it holds for any length.
    """

    suspended_blocks: int  # that are yet to be learned without being judged; at the finest scale, windows
    new_sources: NewSources = field(default_factory=NewSources)
    repeating_sources: RepeatingNewSources = field(default_factory=RepeatingNewSources)
    heavy: Heavy = field(default_factory=Heavy)
    loss: Loss = field(default_factory=Loss)
    shift: Shift = field(default_factory=Shift)
    persistent: PersistentSources = field(default_factory=PersistentSources)
    new_count: int = 0  # of sources, in the block that is filling
    repeating_count: int = 0
    unlearned: list[Block] = field(default_factory=list)
    widths: AdaptiveThreshold = field(default_factory=AdaptiveThreshold)  # seconds between blocks' ends
    surprise_share: float = 0.0  # the largest excess of one source, as a share of the latest calm block
    usual: Block | None = None  # the latest that was learned

    @property
    def signals(self) -> tuple[Signal, ...]:
        """The signals, the most specific first."""
        return self.new_sources, self.repeating_sources, self.heavy, self.loss, self.shift

    @property
    def is_trusted(self) -> bool:
        """Whether its thresholds have enough readings not to be widened."""
        return self.heavy.threshold.widening == self.new_sources.threshold.widening == 1

    def judge(
        self,
        block: Block,
        exclusions: Sequence[Exclusion],
        distance: float | None,
        routine_rate: float,
        sensitivity: float | None,
    ) -> list[SourceAlarm]:
        """Return the block's alarms. Without a sensitivity the signals only learn."""
        windows = block.step_windows
        new, repeating = self.new_count / windows, self.repeating_count / windows
        self.new_count = self.repeating_count = 0
        if self.suspended_blocks:
            self.suspended_blocks = max(self.suspended_blocks - windows, 0)
            self._learn(block, exclusions)
            return []
        self.unlearned.append(block)
        sources, persistence, is_disturbed = block.sources, self.persistent.compare(block), False
        for exclusion in exclusions:
            if exclusion.applies_to(block):
                sources = sources.without(exclusion.candidates)
                persistence.missing = persistence.missing.without(exclusion.missing)
                is_disturbed |= exclusion.disturbs_new_sources
        usual = self.heavy.block_packets
        stats = BlockStats(
            block,
            windows,
            sources,
            persistence,
            new,
            repeating,
            distance,
            usual.median,
            usual.margin(0) / 2,
            routine_rate,
            is_disturbed,
        )
        alarms = []
        for signal in self.signals:
            if alarm := signal.judge(stats, sensitivity):
                alarms.append(alarm)
        if alarms:  # nothing is learned until their episode says which sources to leave out
            # Another alarm explains a shift, whose own guess at the sources would add bystanders.
            return [alarm for alarm in alarms if alarm.kind != "shift"] or alarms
        self.surprise_share = self.heavy.pop_calm_surprise()
        may_alarm_soon = self.heavy.exceedance or self.loss.exceedance
        while len(self.unlearned) > LEARNING_DELAY_BLOCKS and not may_alarm_soon:
            self._learn(self.unlearned.pop(0), exclusions)
        return []

    def suspend(self, blocks: int) -> None:
        """Learn the next `blocks` as they come, and judge none of them."""
        self.suspended_blocks, self.unlearned, self.persistent = blocks, [], PersistentSources()
        for signal in self.signals:
            signal.restart()
            signal.readiness = "learning"

    def discard_new_sources(self) -> None:
        """Drop the new sources that have been counted so far, because an episode has reported them."""
        self.new_count = self.repeating_count = 0
        self.new_sources.restart()
        self.repeating_sources.restart()

    def _learn(self, block: Block, exclusions: Sequence[Exclusion]) -> None:
        without_senders = without_candidates = block.sources
        for exclusion in exclusions:
            if exclusion.applies_to(block):
                without_senders = without_senders.without(exclusion.senders)
                without_candidates = without_candidates.without(exclusion.candidates)
        if self.usual and not self.suspended_blocks:
            self.widths.learn((block.end - self.usual.end) / SECOND / block.step_windows)
        self.heavy.learn(without_senders, block.step_windows)
        self.persistent.learn(block, without_candidates)
        self.usual = block
