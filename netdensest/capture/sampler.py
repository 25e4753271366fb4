"""Picks the packets whose headers are kept, while their bytes are still at hand."""

from collections.abc import Callable

import numpy as np

from netdensest.capture.batch import Batch
from netdensest.capture.headers import Header
from netdensest.kernels.hashing import GOLDEN, scramble
from netdensest.kernels.jit import inline, kernel, wide

ROWS_A_WINDOW = 512
SLACK = 0.95  # on a run's bar, for strays from other ticks
ONE_EACH, ONE_CLASS = np.empty(0, np.int64), np.empty(0, np.uint16)
LUCKS = 2.0**40


class Sampler:
    """It takes about ROWS_A_WINDOW from each run of packets in one tick. That includes all that the whole
    window's sample will hold, as the window's bar can only be higher."""

    def __init__(self, tick: int) -> None:
        self.keeps_frames = True
        self.wants: Callable[[Batch], np.ndarray | None] = lambda _: None  # a mask, or None for all
        self.rows = ROWS_A_WINDOW  # from each class of entries
        self._tick = int(tick)
        self._repeats = np.zeros(2, np.uint64)  # the last time, and a salt for how many packets have had it

    def pick(self, batch: Batch) -> None:
        """Give the batch its `picked` entries, and `headers` that hold what the batch itself knows."""
        weight, wanted = ONE_EACH if batch.weight is None else batch.weight, self.wants(batch)
        if wanted is not None:
            weight = batch.weights() * wanted
        places, draws = np.empty(len(batch), np.int64), np.empty((len(batch), 2))
        classes = batch.columns.get("class", ONE_CLASS)
        bars = np.empty((2, classes.max(initial=0) + 1))
        count = _pick(batch.time, weight, classes, self._tick, self.rows, bars, self._repeats, places, draws)
        batch.picked, batch.headers = places[:count].copy(), np.zeros(count, Header)
        _fill(batch.time, batch.high, batch.low, batch.picked, draws, batch.headers)


@kernel
def _pick(
    time: np.ndarray,
    weight: np.ndarray,
    classes: np.ndarray,
    tick: int,
    rows: int,
    work: np.ndarray,
    repeats: np.ndarray,
    places: np.ndarray,
    draws: np.ndarray,
) -> int:
    """A packet's luck is a hash of its time, and of how many just before it had that very time.

    Each class has its own bar, so that a small watch beside a large one gets its sample too.
    """
    count = begin = wide(0)
    last, salt, bars, unlucky = np.uint64(repeats[0]), np.uint64(repeats[1]), work[0], work[1].view(np.uint64)
    while begin < len(time):
        end = _end_of_run(time, begin, tick)
        _weigh(weight, classes, begin, end, bars)
        for each in range(len(bars)):
            bars[each] *= SLACK / rows
            unlucky[each] = LUCKS if len(weight) or bars[each] < 1 else LUCKS / bars[each] + 1
        for i in range(np.uint64(begin), np.uint64(end)):
            salt = salt + GOLDEN if np.uint64(time[i]) == last else GOLDEN
            last, own = np.uint64(time[i]), np.uint32(classes[i] if len(classes) else 0)
            luck = scramble(last + salt) >> np.uint64(24)
            if luck < unlucky[own]:  # spares most the arithmetic
                packets = float(weight[i]) if len(weight) else 1.0
                priority = packets * LUCKS / (np.int64(luck) + 0.5)
                if priority > bars[own]:
                    places[count], draws[count, 0], draws[count, 1] = i, priority, max(packets, bars[own])
                    count += 1
        begin = end
    repeats[0], repeats[1] = last, salt
    return count


@inline
def _weigh(weight: np.ndarray, classes: np.ndarray, begin: int, end: int, totals: np.ndarray) -> None:
    for each in range(len(totals)):
        totals[each] = 0
    if not len(weight) and not len(classes):
        totals[0] = end - begin
        return
    for i in range(np.uint64(begin), np.uint64(end)):
        totals[np.uint32(classes[i] if len(classes) else 0)] += weight[i] if len(weight) else 1


@inline
def _end_of_run(time: np.ndarray, begin: int, tick: int) -> int:
    """Of the packets in one tick, in ever longer and then ever shorter strides. It may pass over a few strays."""
    opens, last, stride, is_growing = time[begin] - time[begin] % tick, begin, 1, True
    while stride:
        is_within = last + stride < len(time) and 0 <= time[last + stride] - opens < tick
        last, is_growing = last + stride * is_within, is_growing and is_within
        stride = 2 * stride if is_growing else stride // 2
    return last + 1


@kernel
def _fill(
    time: np.ndarray,
    high: np.ndarray,
    low: np.ndarray,
    picked: np.ndarray,
    draws: np.ndarray,
    rows: np.ndarray,
) -> None:
    for k in range(len(picked)):
        row, i = rows[k], picked[k]
        row["time"], row["high"], row["low"] = time[i], high[i], low[i]
        row["priority"], row["packets"] = draws[k, 0], draws[k, 1]
