"""The source signals of one link at every time scale: blocks go in, and alarms come out."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from netdensest.detect.constants import (
    MIN_TREND_SOURCES,
    SCALE_TICKS,
    SETTLING_BLOCKS,
    SURPRISE_HALF_LIFE_SECONDS,
    UNTYPICAL_WINDOWS,
)
from netdensest.detect.routine_rate import RoutineRate
from netdensest.detect.scale import Exclusion, Scale
from netdensest.detect.signals.crowd import NewSources, RepeatingNewSources
from netdensest.detect.signals.shift import Shift
from netdensest.detect.signals.signal import BLOCKS_PER_READING, SourceAlarm
from netdensest.detect.source_table import SourceTable
from netdensest.detect.threshold import AdaptiveThreshold
from netdensest.records import Kind, Readiness
from netdensest.settings.units import SECOND
from netdensest.windows.blocks import Block

SOURCE_KINDS: tuple[Kind, ...] = "crowd", "heavy", "loss", "shift"  # the most specific first
READINESS_ORDER: tuple[Readiness, ...] = "ready", "no_room", "too_few_packets", "learning"  # the best first
SURPRISE_SCALE = 1  # the index of the scale whose blocks give `largest_surprise_share`
FEW_READINGS, FEW_PEAKS = 256, 128  # that a threshold and a scale keep when memory is short


def _settling_blocks(ticks: int) -> int:
    return max(SETTLING_BLOCKS, UNTYPICAL_WINDOWS // ticks)


@dataclass
class SourceSignals:
    """Holds the source table and the signals of each scale, and knows which signals are ready."""

    source_table: SourceTable = field(default_factory=SourceTable)
    scales: list[Scale] = field(default_factory=lambda: [Scale(_settling_blocks(t)) for t in SCALE_TICKS])
    # The largest share of the packets that a source has taken unexpectedly without being major.
    largest_surprise_share: float = 0.0
    routine: RoutineRate = field(default_factory=RoutineRate)
    # The signals that cannot alarm at any scale.
    blind: dict[Kind, Readiness] = field(default_factory=lambda: dict.fromkeys(SOURCE_KINDS, "learning"))

    @property
    def new_sources_per_second(self) -> float:
        """The usual rate of new sources, from the scale that gives the lowest.

        A fine scale's estimate follows a ramp and a coarse one's lags behind the warm-up, and both err upward.
        """
        known = [scale for scale in self.scales if scale.new_sources.threshold.is_known]
        reliable = [scale for scale in known if scale.new_sources.trend >= MIN_TREND_SOURCES] or known[-1:]
        rates = (scale.new_sources.trend / BLOCKS_PER_READING / scale.widths.mean for scale in reliable)
        return min(rates, default=0.0)

    @property
    def widened_surprise_share(self) -> float:
        """`largest_surprise_share`, raised while too little traffic has been seen for the largest to have come."""
        return self.largest_surprise_share * self.scales[SURPRISE_SCALE].heavy.threshold.widening

    def count_new_sources(self, new: int, repeating: int) -> None:
        """Add a window's new and repeating sources to the block that is filling at each scale."""
        for scale in self.scales:
            scale.new_count += new
            scale.repeating_count += repeating

    def judge(
        self, block: Block, exclusions: Sequence[Exclusion], distance: float | None, sensitivity: float | None
    ) -> list[SourceAlarm]:
        """Return the alarms of a block at its own scale. Without a sensitivity the signals only learn."""
        scale = self.scales[block.scale]
        alarms = scale.judge(block, exclusions, distance, self.routine.packets_per_second, sensitivity)
        if block.scale or "learning" in self.blind.values():
            self._update_readiness()
        if block.scale == SURPRISE_SCALE:
            decay = 0.5 ** ((block.end - block.start) / (SURPRISE_HALF_LIFE_SECONDS * SECOND))
            self.largest_surprise_share = max(self.largest_surprise_share * decay, scale.surprise_share)
            self.routine.decay(decay)
        return alarms

    def suspend(self, scale_count: int = len(SCALE_TICKS)) -> None:
        """Stop judging the finest `scale_count` scales until they have settled."""
        for scale, ticks in zip(self.scales, SCALE_TICKS[:scale_count], strict=False):
            scale.suspend(_settling_blocks(ticks))
        self._update_readiness()

    def shrink(self) -> None:
        """Remember fewer readings and peaks, to save memory."""
        for scale in self.scales:
            scale.heavy.source_peaks.keep_highest(FEW_PEAKS)
            for owner in (scale, *scale.signals):
                for value in vars(owner).values():
                    if isinstance(value, AdaptiveThreshold):
                        value.shrink(FEW_READINGS)

    def discard_new_sources(self) -> None:
        """Drop the new sources that each scale has counted so far, because an episode has reported them."""
        for scale in self.scales:
            scale.discard_new_sources()

    def learn_minor_share(self, share: float) -> None:
        """Raise the largest harmless share of the packets to that of a minor episode that has ended."""
        self.largest_surprise_share = max(self.largest_surprise_share, share)

    def forget_usual_readings(self) -> None:
        """Learn the signals that count sources anew, and judge no scale until it has settled."""
        for scale in self.scales:
            scale.new_sources, scale.repeating_sources = NewSources(), RepeatingNewSources()
            scale.shift = Shift()
        self.suspend()

    def usual_block(self, before: int) -> Block | None:
        """Return the widest of the latest normal blocks that ended by this time, or else the narrowest.

        The coarsest scale that has a block is passed over, unless it is the only one.
        """
        blocks = [scale.usual for scale in self.scales if scale.usual]
        earlier = (block for block in reversed(blocks[:-1]) if block.end <= before)
        return next(earlier, blocks[0] if blocks else None)

    def _update_readiness(self) -> None:
        """Note as blind each kind that no scale is ready for, with the reason of the best scale."""
        seen = {(signal.kind, signal.readiness) for scale in self.scales for signal in scale.signals}
        unready = [kind for kind in SOURCE_KINDS if (kind, "ready") not in seen]
        self.blind = {
            kind: next(state for state in READINESS_ORDER if (kind, state) in seen) for kind in unready
        }
