"""Usual sources went quiet.

Only regulars count: sources that were in each of the last blocks, and busy enough not to miss one by chance.
When all of them send less, that is a change of volume and no loss.
"""

from dataclasses import dataclass

from netdensest.episodes.signals.signal import Alarm, Scene, Signal
from netdensest.episodes.tuning import CONFIRMING, LEAST_SHARE
from netdensest.records import Sight
from netdensest.settings.units import spoken


@dataclass
class Loss(Signal):
    kind = "loss"

    def measure(self, scene: Scene) -> float | None:
        missing = scene.attendance.missing
        matters = len(missing.keys) and missing.packets >= LEAST_SHARE * scene.block.packets
        return len(missing) / 2 if matters else 0  # so that a reading is the mean of its two blocks

    def floor(self, scene: Scene) -> float:
        return max(CONFIRMING, 2 * LEAST_SHARE * scene.attendance.expected)

    def obstacle(self, scene: Scene, limit: float) -> Sight | None:
        return "too_few_packets" if scene.attendance.expected <= limit else None

    def alarm(self, scene: Scene, reading: float, limit: float, seconds: float) -> Alarm | None:
        missing = scene.attendance.missing
        if not len(missing):
            return None
        why = (
            f"{len(missing):,} of {scene.attendance.expected:,} regular sources sent nothing for "
            f"{spoken(seconds / 2)}; usually under {limit + 0.5:,.0f} do"
        )
        lost = len(scene.block.sources) * len(missing) // (len(missing) + scene.attendance.present)
        return Alarm("loss", why, seconds, missing=missing.with_counts(2 * missing.counts), lost=lost)
