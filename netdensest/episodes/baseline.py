"""What is usual on this link: how far a window lies from its nearest normal one, and how that grows with age."""

import math
from collections import defaultdict, deque
from typing import Any, NamedTuple

import numpy as np

from netdensest.windows.windower import Window

SETTLING = 30  # the first windows have too little past for their distances to be typical
LEARNING = SETTLING + 64
REMEMBERED = 1024
REFRESH_EVERY = 16
LEAST_SPREAD, LEAST_SURPRISE_SPREAD = 0.01, 0.03
SPARSE = 0.65  # a usual distance from which on surprise counts too
NINETIETH_PERCENTILE = 1.2816  # of a normal distribution
THINNER = 1.5  # a window with this many times fewer samples than usual is allowed its extra noise
DRIFT_SAMPLES = 24
LEAST_DRIFT = 0.005  # assumed at the greatest age measured, so that nothing is thought to last for ever
DRIFT_DOUBT = 0.25  # the part of an allowance for drift that also widens the spread


class Reading(NamedTuple):
    distance: float  # to the nearest normal window
    surprise: float  # see `Usual.surprise`
    noise: float
    samples: float

    @classmethod
    def of(cls, window: Window, distance: float, surprise: float) -> "Reading":
        return cls(distance, surprise, _sampling_noise(window), window.samples)


class Baseline:
    def __init__(self) -> None:
        self.windows = 0
        self._recent = np.zeros((REMEMBERED, len(Reading._fields)))  # a ring
        self._drifts: defaultdict[int, deque[float]] = defaultdict(lambda: deque(maxlen=DRIFT_SAMPLES))
        self._median = self._spread = Reading(0, 0, 0, 0)

    @property
    def is_learning(self) -> bool:
        return self.windows < LEARNING

    def may_be_sparse(self, distance: float) -> bool:
        return (distance if self.is_learning else self._median.distance) > SPARSE - 0.1

    def learn(self, reading: Reading) -> None:
        self._recent[(self.windows - SETTLING) % REMEMBERED] = reading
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
            return max(float(growths[-1]), LEAST_DRIFT) * age / oldest
        return float(np.interp(age, [usual_age, *ages], growths))

    def score(self, reading: Reading, drift: float) -> float:
        """By how many spreads the distance exceeds the usual one."""
        expected = self._median.distance + drift
        if reading.samples * THINNER < self._median.samples:
            expected += max(0, reading.noise - self._median.noise)
        spread = max(self._spread.distance, LEAST_SPREAD, 1 / reading.samples)
        return (reading.distance - expected) / math.hypot(spread, DRIFT_DOUBT * drift)

    def surprise_score(self, reading: Reading) -> float:
        if self._median.distance < SPARSE:
            return -math.inf
        spread = max(self._spread.surprise, LEAST_SURPRISE_SPREAD, 0.5 / math.sqrt(reading.samples))
        return (reading.surprise - self._median.surprise) / spread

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
        median, high = np.quantile(self._recent[: self.windows - SETTLING], [0.5, 0.9], axis=0)
        self._median = Reading(*median.tolist())
        self._spread = Reading(*((high - median) / NINETIETH_PERCENTILE).tolist())


def _sampling_noise(window: Window) -> float:
    """Roughly the distance that chance alone puts between two draws of this size.

    A count of c differs by about 0.56·√c between draws; a source seen once is mostly absent from the
    other draw (Good and Turing).
    """
    counts = window.sources.counts.astype(np.float32) * np.float32(window.samples / window.sources.packets)
    return float(0.56 * np.sqrt(counts).sum() + 0.44 * np.count_nonzero(counts < 1.5)) / window.samples
