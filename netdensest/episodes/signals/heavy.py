"""A few sources send far more than they ever do.

Each busy source has a ceiling, the most that it has lately sent in a normal block. The measure is the packets beyond
twice those ceilings. Where a new download is routine that has a long tail, and the limit is high; where there
never is a new sender, a few dozen packets are enough.
"""

from dataclasses import dataclass, field

import numpy as np

from netdensest.episodes.ceilings import Ceilings
from netdensest.episodes.limit import Limit
from netdensest.episodes.signals.signal import Alarm, Scene, Signal, against_the_usual
from netdensest.episodes.tuning import CONFIRMING, GUARD, LEAST_SHARE
from netdensest.settings.units import counted
from netdensest.windows.counts import SourceCounts

HALF_LIFE = 64  # blocks, of a ceiling; the coarser scales remember for longer
FADE_EVERY = 16


@dataclass
class Heavy(Signal):
    kind = "heavy"

    ceilings: Ceilings = field(default_factory=Ceilings)
    level: float = 1.0  # the highest lasting volume of late, against the one before it
    levels: tuple[float, ...] = (1.0,) * CONFIRMING  # of the last blocks
    bulk: float = 0.0  # see `_level_of`
    dominance: float = 0.0  # the largest share of a normal block that one source had, since it was last taken
    volumes: Limit = field(default_factory=Limit)  # packets a block
    unfaded: int = 0  # blocks
    surprises: list[float] = field(default_factory=list)  # the largest excess as a share, in the last blocks

    def measure(self, scene: Scene) -> float | None:
        self.levels = *self.levels[1:], self._level_of(scene)
        self.level = max(self.level, min(self.levels))
        total, largest = self.ceilings.beyond(scene.sources, *self._allowance(scene))
        self.surprises.append(largest / scene.block.packets)
        return total

    def floor(self, scene: Scene) -> float:
        """What the link's whole volume swings by anyway is no news either."""
        return max(self.few * scene.sample, 2 * LEAST_SHARE * scene.block.packets, self.volumes.margin(0) / 2)

    def alarm(self, scene: Scene, reading: float, limit: float, seconds: float) -> Alarm | None:
        self.ceilings.beyond(scene.sources, *self._allowance(scene), allowed := np.zeros(len(scene.sources)))
        excesses = ((scene.sources.counts - allowed) * (allowed > 0)).astype(np.int64)
        most = excesses.max(initial=0)
        least = max(LEAST_SHARE * most, min(self.limit.extreme, most / 2))  # not one that is always about
        gainers = scene.sources.with_counts(excesses * (excesses > least))
        if gainers.packets <= LEAST_SHARE * reading:
            return None
        seen = f"{counted(len(gainers), 'source')} sent {reading:,.0f} packets too many"
        why = against_the_usual(seen, seconds, limit)
        return Alarm("heavy", why, seconds, gainers, scene.sources.with_counts(allowed.astype(np.int64)))

    def calm_surprise(self) -> float:
        """That of a block old enough to be known as calm."""
        return self.surprises.pop(0) if len(self.surprises) > GUARD else 0.0

    def take_dominance(self) -> float:
        dominance, self.dominance = self.dominance, 0.0
        return dominance

    def start_over(self) -> None:
        super().start_over()
        self.surprises = []

    def learn(self, sources: SourceCounts, packets: int) -> None:
        self.dominance = max(self.dominance, self.ceilings.learn(sources) / packets)
        self.volumes.learn(sources.packets)
        self.unfaded = (self.unfaded + 1) % FADE_EVERY
        if not self.unfaded:
            fading = 0.5 ** (FADE_EVERY / HALF_LIFE)
            self.level = max(self.level * fading, 1.0)
            self.ceilings.fade(fading)

    def _level_of(self, scene: Scene) -> float:
        """With too few regulars to outvote a heavy one, the volume is that of the quieter half of the sources."""
        counts = scene.sources.counts
        if scene.attendance.present >= CONFIRMING:
            return scene.attendance.level
        if len(counts) < 2 * CONFIRMING:
            return 1.0
        bulk = len(counts) * np.sort(counts).item((len(counts) - 1) // 2)
        self.bulk += (bulk - self.bulk) / (HALF_LIFE if self.bulk else 1)
        return bulk / self.bulk

    def _allowance(self, scene: Scene) -> tuple[float, float]:
        """The ceilings rise with the link's volume. And a newcomer may be a regular with another address, so
        it may send what one of those did not."""
        level = max(self.levels[-1], self.level)
        least = max(
            level * max(self.ceilings.small, CONFIRMING / 2 * scene.sample), scene.attendance.shortfall
        )
        return level, least
