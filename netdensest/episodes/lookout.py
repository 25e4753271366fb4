"""Windows to alarms: the roster, the roll-up, and the signals at every scale."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import get_args

from netdensest.episodes.episode import Episode
from netdensest.episodes.regulars import Regulars
from netdensest.episodes.roster import Roster
from netdensest.episodes.scale import Scale
from netdensest.episodes.signals.crowd import Arrivals, Stayers
from netdensest.episodes.signals.shift import Shift
from netdensest.episodes.signals.signal import Alarm
from netdensest.episodes.tuning import EARLY, FEW, SCALES, SETTLING
from netdensest.records import Kind, Sight
from netdensest.settings.units import DAY
from netdensest.windows.blocks import Block

KINDS: tuple[Kind, ...] = get_args(Kind)  # the most telling first
SIGHTS: tuple[Sight, ...] = "ready", "no_room", "too_few_packets", "learning"  # the best of the scales counts


def _settling(ticks: int) -> int:
    return max(SETTLING, EARLY // ticks)


@dataclass
class Lookout:
    roster: Roster = field(default_factory=Roster)
    scales: list[Scale] = field(default_factory=lambda: [Scale(_settling(ticks)) for ticks in SCALES])
    restlessness: float = 0.0  # the largest share that a source has taken by surprise, without being major
    dominance: float = 0.0  # the largest share that one source has had of a normal window
    blind: dict[Kind, Sight] = field(default_factory=lambda: dict.fromkeys(KINDS, "learning"))

    @property
    def arrival_rate(self) -> float:
        """A second, in normal traffic. A fine scale follows a ramp, and a coarse one lags, so the least counts."""
        known = [scale for scale in self.scales if scale.arrivals.limit.is_known]
        telling = [scale for scale in known if scale.arrivals.trend >= FEW] or known[-1:]
        return min((scale.arrivals.trend / 2 / scale.widths.mean for scale in telling), default=0.0)

    def count(self, arrivals: int, stayers: int) -> None:
        for scale in self.scales:
            scale.arrived += arrivals
            scale.stayed += stayers

    def judge(
        self, block: Block, episodes: Sequence[Episode], distance: float | None, sensitivity: float | None
    ) -> list[Alarm]:
        scale = self.scales[block.scale]
        alarms = scale.judge(block, episodes, distance, sensitivity)
        if block.scale or "learning" in self.blind.values():
            self._take_stock()
        if block.scale == 1:
            fading = 0.5 ** ((block.end - block.start) / DAY)
            self.restlessness = max(self.restlessness * fading, scale.surprise)
            self.dominance = max(self.dominance * fading, self.scales[0].heavy.take_dominance())
        return alarms

    def rest(self, scales: int = len(SCALES)) -> None:
        """So many of the finest."""
        for scale, ticks in zip(self.scales, SCALES[:scales], strict=False):
            scale.rest(_settling(ticks))
        self._take_stock()

    def forget_regulars(self) -> None:
        for scale in self.scales:
            scale.regulars = Regulars()

    def get_used_to(self, episode: Episode) -> None:
        """A minor episode is something that this link does. If it keeps doing so, that is no more news."""
        self.restlessness = max(self.restlessness, episode.size)
        for scale in self.scales if episode.kind == "crowd" else []:
            sources = episode.blame.sources * min(2 * scale.widths.mean / episode.seconds, 1)
            for limit in (scale.arrivals.limit, scale.stayers.limit) * 2:  # a block is in two readings
                limit.learn(limit.median + sources)

    def accept(self, episode: Episode) -> None:
        """Its traffic is normal from now on."""
        if episode.is_mostly_spoofed:
            for scale in self.scales:
                scale.arrivals, scale.stayers, scale.shift = Arrivals(), Stayers(), Shift()
        self.rest()

    def usual(self, before: int) -> Block | None:
        """The longest of the latest normal blocks."""
        blocks = [scale.usual for scale in self.scales if scale.usual]
        return next(
            (block for block in reversed(blocks[:-1]) if block.end <= before), blocks[0] if blocks else None
        )

    def _take_stock(self) -> None:
        seen = {(signal.kind, signal.sight) for scale in self.scales for signal in scale.signals}
        unready = [kind for kind in KINDS if (kind, "ready") not in seen]
        self.blind = {kind: next(sight for sight in SIGHTS if (kind, sight) in seen) for kind in unready}
