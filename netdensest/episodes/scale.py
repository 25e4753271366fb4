"""All the signals at one scale of time. A thin or slow attack that is noise in 170 ms is plain in 11 s."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from netdensest.episodes.episode import Episode
from netdensest.episodes.limit import Limit
from netdensest.episodes.regulars import Regulars
from netdensest.episodes.signals.crowd import Arrivals, Stayers
from netdensest.episodes.signals.heavy import Heavy
from netdensest.episodes.signals.loss import Loss
from netdensest.episodes.signals.shift import Shift
from netdensest.episodes.signals.signal import Alarm, Scene, Signal
from netdensest.episodes.tuning import GUARD, MANY
from netdensest.settings.units import SECOND
from netdensest.windows.blocks import Block


@dataclass
class Scale:
    resting: int  # blocks
    arrivals: Arrivals = field(default_factory=Arrivals)
    stayers: Stayers = field(default_factory=Stayers)
    heavy: Heavy = field(default_factory=Heavy)
    loss: Loss = field(default_factory=Loss)
    shift: Shift = field(default_factory=Shift)
    regulars: Regulars = field(default_factory=Regulars)
    arrived: int = 0  # in the block that is filling
    stayed: int = 0
    waiting: list[Block] = field(default_factory=list)  # to be learned
    widths: Limit = field(default_factory=Limit)  # seconds from one block's end to the next's
    surprise: float = 0.0
    usual: Block | None = None  # the last one learned

    @property
    def signals(self) -> tuple[Signal, ...]:
        """The most telling first."""
        return self.arrivals, self.stayers, self.heavy, self.loss, self.shift

    def judge(
        self, block: Block, episodes: Sequence[Episode], distance: float | None, sensitivity: float | None
    ) -> list[Alarm]:
        """What the `episodes` account for is left out, so that another event can show and the rest is learned."""
        arrivals, stayers, self.arrived, self.stayed = self.arrived, self.stayed, 0, 0
        self.waiting.append(block)
        if self.resting:
            self.resting -= 1
            self._learn(self.waiting.pop(), episodes)
            return []
        sources, attendance, is_upset = block.sources, self.regulars.attendance(block), False
        for episode in episodes:
            if episode.touches(block):
                sources = sources.without(episode.suspects.keys)
                attendance = attendance._replace(missing=attendance.missing.without(episode.missing.keys))
                is_upset |= episode.inflow is not None or episode.lost >= MANY
        scene = Scene(block, sources, attendance, arrivals, stayers, distance, is_upset)
        alarms = [alarm for signal in self.signals if (alarm := signal.judge(scene, sensitivity))]
        if alarms:
            return alarms  # the episode must first say whom to leave out
        self.surprise = self.heavy.calm_surprise()
        while len(self.waiting) > GUARD and not (self.heavy.run or self.loss.run):
            self._learn(self.waiting.pop(0), episodes)
        return alarms

    def rest(self, blocks: int) -> None:
        """Take the next blocks as they come, and judge none."""
        self.resting, self.waiting, self.regulars = blocks, [], Regulars()
        for signal in self.signals:
            signal.start_over()
            signal.sight = "learning"

    def discount_crowd(self) -> None:
        """The arrivals so far have been reported."""
        self.arrived = self.stayed = 0
        self.arrivals.start_over()
        self.stayers.start_over()

    def _learn(self, block: Block, episodes: Sequence[Episode]) -> None:
        innocent = unsuspected = block.sources
        for episode in episodes:
            if episode.touches(block):
                innocent = innocent.without(episode.blame.followed.keys)
                unsuspected = unsuspected.without(episode.suspects.keys)
        if self.usual and not self.resting:
            self.widths.learn((block.end - self.usual.end) / SECOND)
        self.heavy.learn(innocent, block.packets)
        self.regulars.learn(block, unsuspected)
        self.usual = block
