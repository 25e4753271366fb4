"""Picks the packets whose headers are kept, by the priority sampling that `headers.py` describes.

This happens during decoding, while the packets' bytes are still in the buffer.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from netdensest.capture.batch import Batch
from netdensest.capture.headers import Header
from netdensest.kernels.hashing import GOLDEN, mix64
from netdensest.kernels.jit import as_int64, inline, kernel

ROWS_PER_WINDOW = 512  # the intended size of a window's header sample
THRESHOLD_SLACK = 0.95  # lowers a run's threshold, as its total may include a few packets of other ticks
NO_WEIGHTS = np.empty(0, np.int64)  # tells the kernel that every entry is one packet
NO_CLASSES = np.empty(0, np.uint16)  # tells the kernel that every entry is in class 0
DRAW_BITS = 40
DRAW_RANGE = 2.0**DRAW_BITS  # a random draw is an integer below this


class _Picks(NamedTuple):
    """The kernel's output, with one entry for each pick."""

    indices: np.ndarray  # in the batch
    priority: np.ndarray
    packets: np.ndarray  # the number that the pick stands for


class Sampler:
    """Picks about `rows` entries from each run of consecutive packets in one tick, which is `tick` nanoseconds
    long.

    A run is only a part of its window, so the window's threshold can only be higher than the run's. The picks
    therefore include all that the window's final sample will hold.
    """

    def __init__(self, tick: int) -> None:
        self.keeps_frames = True  # whether rows also store the bytes of their headers
        # Returns a mask of the entries that may be picked, or None for all.
        self.wants: Callable[[Batch], np.ndarray | None] = lambda _: None
        self.rows = ROWS_PER_WINDOW  # from each class of entries
        self._tick = int(tick)
        # The last packet's time, and a salt that counts the packets with that time.
        self._hash_state = np.zeros(2, np.uint64)

    def pick(self, batch: Batch) -> None:
        """Set the batch's `picked`, and give it `headers` with the time, source, priority and packets filled in."""
        weight = NO_WEIGHTS if batch.weight is None else batch.weight
        if (wanted := self.wants(batch)) is not None:
            weight = batch.weights() * wanted
        classes = batch.columns.get("class", NO_CLASSES)
        class_count = classes.max(initial=0) + 1
        thresholds, draw_limits = np.empty(class_count), np.empty(class_count, np.uint64)
        picks = _Picks(np.empty(len(batch), np.int64), np.empty(len(batch)), np.empty(len(batch)))
        count = _pick(
            batch.time,
            weight,
            classes,
            self._tick,
            self.rows,
            thresholds,
            draw_limits,
            self._hash_state,
            picks,
        )
        batch.picked, batch.headers = picks.indices[:count].copy(), np.zeros(count, Header)
        _fill_rows(batch.time, batch.high, batch.low, picks, batch.headers)


@kernel
def _pick(
    time: np.ndarray,
    weight: np.ndarray,
    classes: np.ndarray,
    tick: int,
    rows: int,
    thresholds: np.ndarray,
    draw_limits: np.ndarray,
    hash_state: np.ndarray,
    picks: _Picks,
) -> int:
    """Write the picked entries to `picks`, and return their number.

    A packet's random draw is a hash of its time and of how many packets just before it had the same time, so it
    does not depend on how the input was split. Each class of entries (see `windows/classifier.py`) has its own
    threshold, so that a small watch beside a large one gets its sample too. `thresholds` and `draw_limits` are
    scratch space, with one entry per class.
    """
    count = begin = as_int64(0)
    last, salt = np.uint64(hash_state[0]), np.uint64(hash_state[1])
    while begin < len(time):
        end = _end_of_run(time, begin, tick)
        _sum_by_class(weight, classes, begin, end, thresholds)
        for each in range(len(thresholds)):
            thresholds[each] *= THRESHOLD_SLACK / rows
            draw_limits[each] = (
                DRAW_RANGE if len(weight) or thresholds[each] < 1 else DRAW_RANGE / thresholds[each] + 1
            )
        for i in range(np.uint64(begin), np.uint64(end)):
            salt = salt + GOLDEN if np.uint64(time[i]) == last else GOLDEN
            last = np.uint64(time[i])
            entry_class = np.uint32(classes[i] if len(classes) else 0)
            draw = mix64(last + salt) >> np.uint64(64 - DRAW_BITS)
            if draw < draw_limits[entry_class]:  # a cheap test that rules out most unweighted packets
                packets = float(weight[i]) if len(weight) else 1.0
                priority = packets * DRAW_RANGE / (np.int64(draw) + 0.5)
                if priority > thresholds[entry_class]:
                    picks.indices[count], picks.priority[count] = i, priority
                    picks.packets[count] = max(packets, thresholds[entry_class])
                    count += 1
        begin = end
    hash_state[0], hash_state[1] = last, salt
    return count


@inline
def _sum_by_class(weight: np.ndarray, classes: np.ndarray, begin: int, end: int, totals: np.ndarray) -> None:
    """Set `totals` to the packets of each class among the entries from `begin` to `end`."""
    for each in range(len(totals)):
        totals[each] = 0
    if not len(weight) and not len(classes):
        totals[0] = end - begin
        return
    for i in range(np.uint64(begin), np.uint64(end)):
        totals[np.uint32(classes[i] if len(classes) else 0)] += weight[i] if len(weight) else 1


@inline
def _end_of_run(time: np.ndarray, begin: int, tick: int) -> int:
    """Return the index after the run of packets that share the tick of `time[begin]`, by galloping search.

    The run may include a few out-of-order packets of other ticks, which the search strides over.
    """
    tick_start = time[begin] - time[begin] % tick
    last, stride, is_growing = begin, 1, True
    while stride:
        is_within = last + stride < len(time) and 0 <= time[last + stride] - tick_start < tick
        last, is_growing = last + stride * is_within, is_growing and is_within
        stride = 2 * stride if is_growing else stride // 2
    return last + 1


@kernel
def _fill_rows(
    time: np.ndarray,
    high: np.ndarray,
    low: np.ndarray,
    picks: _Picks,
    rows: np.ndarray,
) -> None:
    for k in range(len(rows)):
        row, i = rows[k], picks.indices[k]
        row["time"], row["high"], row["low"] = time[i], high[i], low[i]
        row["priority"], row["packets"] = picks.priority[k], picks.packets[k]
