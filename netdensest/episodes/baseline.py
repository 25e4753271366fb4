"""What is usual on this link: how far a window lies from its nearest normal one, and how that grows with age."""

from collections import defaultdict, deque
from typing import Any

import numpy as np

from netdensest.windows.windower import Window

SETTLING = 30  # the first windows have too little past for their distances to be typical
LEARNING = SETTLING + 64
REMEMBERED = 1024
REFRESH_EVERY = 16
LEAST_SPREAD = 0.01
NINETIETH_PERCENTILE = 1.2816  # of a normal distribution
THINNER = 1.5  # a window with this many times fewer samples than usual is allowed its extra noise
DRIFT_SAMPLES = 24
LEAST_DRIFT = 0.005  # assumed at the greatest age measured, so that nothing is thought to last for ever
DRIFT_DOUBT = 0.25  # the part of an allowance for drift that also widens the spread


class Baseline:
    def __init__(self) -> None:
        self.windows = 0
        self._recent = np.zeros((REMEMBERED, 3))  # a ring of (distance, sampling noise, samples)
        self._drifts: defaultdict[int, deque[float]] = defaultdict(lambda: deque(maxlen=DRIFT_SAMPLES))
        self._distance = self._noise = self._samples = self._spread = 0.0

    @property
    def is_learning(self) -> bool:
        return self.windows < LEARNING

    def learn(self, window: Window, distance: float) -> None:
        self._recent[(self.windows - SETTLING) % REMEMBERED] = (
            distance,
            _sampling_noise(window),
            window.samples,
        )
        self.windows += 1
        if self.windows >= LEARNING and (self.windows - LEARNING) % REFRESH_EVERY == 0:
            self._refresh()

    def learn_drift(self, age: int, growth: float) -> None:
        """Normal windows of this age were `growth` farther away than the youngest candidates."""
        self._drifts[age].append(growth)

    def drift_samples(self, age: int) -> int:
        return len(self._drifts.get(age, ()))

    def drift(self, age: int, usual_age: int) -> float:
        """How much farther than usual the nearest normal window lies when none is younger than `age`.

        Past the ages measured it grows in proportion, which errs toward calm.
        """
        if age <= usual_age:
            return 0.0
        ages = sorted(a for a, growths in self._drifts.items() if a > usual_age and len(growths) > 1)
        growths = np.maximum.accumulate([0.0, *(np.median(self._drifts[a]) for a in ages)])
        oldest = max([usual_age, *ages])
        if age > oldest:
            return max(growths[-1], LEAST_DRIFT) * age / oldest
        return float(np.interp(age, [usual_age, *ages], growths))

    def score(self, window: Window, distance: float, drift: float) -> float:
        """By how many spreads the distance exceeds the usual one."""
        expected = self._distance + drift
        if window.samples * THINNER < self._samples:
            expected += max(0, _sampling_noise(window) - self._noise)
        spread = max(self._spread, LEAST_SPREAD, 1 / window.samples)
        return float((distance - expected) / np.hypot(spread, DRIFT_DOUBT * drift))

    def snapshot(self) -> dict[str, Any]:
        drifts = {age: list(growths) for age, growths in self._drifts.items()}
        return {"windows": self.windows, "recent": self._recent.copy(), "drifts": drifts}

    def restore(self, saved: dict[str, Any]) -> None:
        self.windows, self._recent = saved["windows"], saved["recent"]
        for age, growths in saved["drifts"].items():
            self._drifts[age].extend(growths)
        if not self.is_learning:
            self._refresh()

    def _refresh(self) -> None:
        """The spread is taken from the upper side, where alarms arise and real traffic has its long tail."""
        recent = self._recent[: self.windows - SETTLING]
        self._distance, self._noise, self._samples = np.median(recent, axis=0).tolist()
        self._spread = (float(np.quantile(recent[:, 0], 0.9)) - self._distance) / NINETIETH_PERCENTILE


def _sampling_noise(window: Window) -> float:
    """Roughly the distance that chance alone puts between two draws of this size.

    A count of c differs by about 0.56·√c between draws; a source seen once is mostly absent from the
    other draw (Good and Turing).
    """
    counts = window.sources.counts.astype(np.float32) * np.float32(window.samples / window.sources.packets)
    return float(0.56 * np.sqrt(counts).sum() + 0.44 * np.count_nonzero(counts < 1.5)) / window.samples
