"""A few sources send far more than they ever do.

Each busy source has a ceiling, the most that it has lately sent in a normal block. The measure is the packets beyond
twice those ceilings. Where a new download is routine that has a long tail, and the limit is high; where there
never is a new sender, a few dozen packets are enough.
"""

from dataclasses import dataclass, field

import numpy as np

from netdensest.episodes.limit import Limit
from netdensest.episodes.signals.signal import Alarm, Scene, Signal, against_the_usual
from netdensest.episodes.tuning import CONFIRMING, GUARD, LEAST_SHARE
from netdensest.settings.units import counted
from netdensest.windows.counts import SourceCounts, largest

BUSY, MOST_CEILINGS = 128, 4096  # sources: in a block, and in all
HALF_LIFE = 64  # blocks, of a ceiling; the coarser scales remember for longer
FADE_EVERY = 16


@dataclass
class Heavy(Signal):
    kind = "heavy"

    ceilings: dict[int, float] = field(default_factory=dict)
    small: float = 0.0  # the ceiling of all the sources that are not busy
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
        excesses = [excess for _, excess, _ in self._beyond_their_ceilings(scene)]
        self.surprises.append(max(excesses, default=0) / scene.block.packets)
        return sum(excesses)

    def floor(self, scene: Scene) -> float:
        """What the link's whole volume swings by anyway is no news either."""
        return max(self.few * scene.sample, 2 * LEAST_SHARE * scene.block.packets, self.volumes.margin(0) / 2)

    def alarm(self, scene: Scene, reading: float, limit: float, seconds: float) -> Alarm | None:
        excesses, ceilings = np.zeros((2, len(scene.sources)), np.int64)
        for place, excess, ceiling in self._beyond_their_ceilings(scene):
            excesses[place], ceilings[place] = excess, 2 * ceiling
        most = excesses.max(initial=0)
        least = max(LEAST_SHARE * most, min(self.limit.extreme, most / 2))  # not one that is always about
        gainers = scene.sources.with_counts(excesses * (excesses > least))
        if gainers.packets <= LEAST_SHARE * reading:
            return None
        seen = f"{counted(len(gainers), 'source')} sent {reading:,.0f} packets too many"
        why = against_the_usual(seen, seconds, limit)
        return Alarm("heavy", why, seconds, gainers, scene.sources.with_counts(ceilings))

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
        keys, counts, ceilings = sources.keys, sources.counts, self.ceilings
        if len(keys) > BUSY:
            busy = np.argpartition(counts, -BUSY)[-BUSY:]
            keys, counts = keys[busy], counts[busy]
        self.small = float(counts[0]) if len(keys) < len(sources.keys) else 0.0
        listed = counts.tolist()
        self.dominance = max(self.dominance, max(listed, default=0) / packets)
        for key, count in zip(keys.tolist(), listed, strict=True):
            if count > ceilings.get(key, 0):
                ceilings[key] = count
        self.volumes.learn(sources.packets)
        self.unfaded += 1
        if self.unfaded == FADE_EVERY or len(ceilings) > MOST_CEILINGS:
            fading, self.unfaded = 0.5 ** (self.unfaded / HALF_LIFE), 0
            self.level = max(self.level * fading, 1.0)
            kept = sorted(ceilings, key=ceilings.__getitem__)[-MOST_CEILINGS // 2 :]
            self.ceilings = {key: ceilings[key] * fading for key in kept}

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

    def _beyond_their_ceilings(self, scene: Scene) -> list[tuple[int, float, float]]:
        """Their places, excesses and ceilings.

        The ceilings rise with the link's volume. And a newcomer may be a regular with another address, so
        it may send what one of those did not.
        """
        level, counts = max(self.levels[-1], self.level), scene.sources.counts
        least = max(level * max(self.small, CONFIRMING / 2 * scene.sample), scene.attendance.shortfall)
        places = (counts > int(2 * least)).nonzero()[0]
        if len(places) > MOST_CEILINGS:
            places = largest(counts, MOST_CEILINGS)
        found = []
        for place, key, count in zip(
            places.tolist(), scene.sources.keys[places].tolist(), counts[places].tolist(), strict=True
        ):
            ceiling = max(self.ceilings.get(key, 0) * level, least)
            if count > 2 * ceiling:
                found.append((place, count - 2 * ceiling, ceiling))
        return found
