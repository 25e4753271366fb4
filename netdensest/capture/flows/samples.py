"""What sFlow samples and flow records both become."""

from collections import Counter
from typing import NamedTuple

import numpy as np

from netdensest.capture.batch import Batch, Frames
from netdensest.capture.decode import decode

ADDRESS_GIVEN, NO_SOURCE = -1, -2  # in place of a link type
LARGEST_WEIGHT = 1 << 40


class Samples(NamedTuple):
    """Each has a source address, or a sampled header that `frames` locates."""

    frames: Frames
    high: np.ndarray
    low: np.ndarray
    weight: np.ndarray  # float64, so that absurd counts cannot overflow

    @classmethod
    def allocate(cls, size: int) -> "Samples":
        return cls(
            Frames.allocate(size), np.empty(size, np.uint64), np.empty(size, np.uint64), np.empty(size)
        )

    def first(self, count: int) -> "Samples":
        return Samples(self.frames.first(count), self.high[:count], self.low[:count], self.weight[:count])

    def to_batch(self, data: np.ndarray, *, inner: bool) -> Batch:
        link, is_sane = self.frames.link, self.weight <= LARGEST_WEIGHT
        weight = np.where(is_sane, self.weight, 0).round().astype(np.int64)
        given, sampled = (link == ADDRESS_GIVEN) & (weight > 0), (link >= 0) & (weight > 0)
        skipped = Counter(not_ip=int(weight[link == NO_SOURCE].sum()), malformed_flow=int((~is_sane).sum()))
        return Batch.join(
            [
                Batch(self.frames.time[given], self.high[given], self.low[given], weight[given], +skipped),
                decode(
                    data,
                    Frames(*(column[sampled] for column in self.frames)),
                    inner=inner,
                    weight=weight[sampled],
                ),
            ]
        )
