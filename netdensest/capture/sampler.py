"""Picks the packets whose headers are kept, by the priority sampling that `headers.py` describes.

This happens during decoding, while the packets' bytes are still in the buffer.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from netdensest.capture.batch import Batch
from netdensest.capture.headers import THRESHOLD_PASSES, Header
from netdensest.kernels.hashing import GOLDEN, mix64
from netdensest.kernels.jit import as_int64, inline, kernel

ROWS_PER_WINDOW = 512  # the intended size of the header sample of a window of `NARROW_WINDOW`
NARROW_WINDOW = 170_000_000  # nanoseconds
MAX_ROWS_PER_WINDOW = 8 * ROWS_PER_WINDOW  # a wider window has more, up to so many
THRESHOLD_SLACK = 0.95  # lowers a run's threshold, as its total may include a few packets of other ticks
NO_WEIGHTS = np.empty(0, np.int64)  # tells the kernel that every entry is one packet
NO_CLASSES = np.empty(0, np.uint16)  # tells the kernel that every entry is in class 0
DRAW_BITS = 40
DRAW_RANGE = 2.0**DRAW_BITS  # a random draw is an integer below this


def window_rows(width: int) -> int:
    """Return the intended size of the header sample of a window that is so many nanoseconds wide."""
    return min(ROWS_PER_WINDOW * max(width // NARROW_WINDOW, 1), MAX_ROWS_PER_WINDOW)


_Class = np.dtype(
    [("rows", "f8"), ("threshold", "f8"), ("draw_limit", "u8"), ("small", "f8"), ("large", "f8")]
)
"""A class of entries in one run. `small` is the packets of those below the threshold, and `large` counts the others."""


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
        self.rows = window_rows(tick)  # from the entries that are in no watch, which are class 0
        self.watch_rows = self.rows  # from each other class
        self.run_ticks = 1  # if more, a run lasts for so many aligned ticks, and has the rows of them all
        self._tick = int(tick)
        # The last packet's time, and a salt that counts the packets with that time.
        self._hash_state = np.zeros(2, np.uint64)

    def pick(self, batch: Batch) -> None:
        """Set the batch's `picked`, and give it `headers` with the time, source, priority and packets filled in."""
        weight = NO_WEIGHTS if batch.weight is None else batch.weight
        if (wanted := self.wants(batch)) is not None:
            weight = batch.weights() * wanted
        classes = batch.columns.get("class", NO_CLASSES)
        by_class = np.empty(int(classes.max(initial=0)) + 1, _Class)
        by_class["rows"], by_class["rows"][0] = self.watch_rows, self.rows
        if self.run_ticks > 1 and len(batch):
            ticks = min(abs(batch.time.item(-1) - batch.time.item(0)) // self._tick + 1, self.run_ticks)
            by_class["rows"] = (by_class["rows"] * ticks).clip(max=MAX_ROWS_PER_WINDOW)
        picks = _Picks(np.empty(len(batch), np.int64), np.empty(len(batch)), np.empty(len(batch)))
        count = _pick(
            batch.time, weight, classes, self._tick * self.run_ticks, by_class, self._hash_state, picks
        )
        batch.picked, batch.headers = picks.indices[:count].copy(), np.zeros(count, Header)
        _fill_rows(batch.time, batch.high, batch.low, picks, batch.headers)


@kernel
def _pick(
    time: np.ndarray,
    weight: np.ndarray,
    classes: np.ndarray,
    tick: int,
    by_class: np.ndarray,
    hash_state: np.ndarray,
    picks: _Picks,
) -> int:
    """Write the picked entries to `picks`, and return their number.

    A packet's random draw is a hash of its time and of how many packets just before it had the same time, so it
    does not depend on how the input was split. Each class of entries (see `windows/classifier.py`) has its own
    threshold, so that a small watch beside a large one gets its sample too.
    """
    count = begin = as_int64(0)
    last, salt = np.uint64(hash_state[0]), np.uint64(hash_state[1])
    while begin < len(time):
        end = _end_of_run(time, begin, tick)
        _set_thresholds(weight, classes, begin, end, by_class)
        for i in range(np.uint64(begin), np.uint64(end)):
            salt = salt + GOLDEN if np.uint64(time[i]) == last else GOLDEN
            last = np.uint64(time[i])
            own = by_class[np.uint32(classes[i] if len(classes) else 0)]
            draw = mix64(last + salt) >> np.uint64(64 - DRAW_BITS)
            if draw < own["draw_limit"]:  # a cheap test that rules out most unweighted packets
                packets = float(weight[i]) if len(weight) else 1.0
                priority = packets * DRAW_RANGE / (np.int64(draw) + 0.5)
                if priority > own["threshold"]:
                    picks.indices[count], picks.priority[count] = i, priority
                    picks.packets[count] = max(packets, own["threshold"])
                    count += 1
        begin = end
    hash_state[0], hash_state[1] = last, salt
    return count


@inline
def _set_thresholds(
    weight: np.ndarray, classes: np.ndarray, begin: int, end: int, by_class: np.ndarray
) -> None:
    """Give each class the threshold at which its entries from `begin` to `end` yield about its rows."""
    for own in by_class:
        own["threshold"] = np.inf
    for _ in range(THRESHOLD_PASSES if len(weight) else 1):
        for own in by_class:
            own["small"] = own["large"] = 0
        if not len(weight) and not len(classes):
            by_class[0]["small"] = end - begin
        else:
            for i in range(np.uint64(begin), np.uint64(end)):
                own, packets = (
                    by_class[np.uint32(classes[i] if len(classes) else 0)],
                    weight[i] if len(weight) else 1,
                )
                own["large"] += packets > own["threshold"]
                own["small"] += packets * (packets <= own["threshold"])
        for own in by_class:
            own["threshold"] = own["small"] / max(own["rows"] - own["large"], 1)
    for own in by_class:
        own["threshold"] *= THRESHOLD_SLACK
        own["draw_limit"] = (
            DRAW_RANGE if len(weight) or own["threshold"] < 1 else DRAW_RANGE / own["threshold"] + 1
        )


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
        row["dispersion"] = picks.packets[k] - 1
        row["samples"] = row["record_packets"] = 1
