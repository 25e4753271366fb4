"""Reduces the flow records that a `FlowSpreader` holds, so that they fit in memory. No packet or byte is lost.

The records are entries of a batch, with the columns that the spreader gives them.
"""

import numpy as np

from netdensest.capture.batch import Batch
from netdensest.capture.headers import sampling_threshold, scale_rows, stand_for, take_rows
from netdensest.kernels.hashing import combined

TIME_BITS = 12  # of the key by which records are merged, for each of their first and last intervals


def thin_headers(held: Batch, rows: int, interval: int) -> None:
    """Keep about so many of the headers. A record's chance goes by its packets in one interval."""
    if len(held.picked) <= rows:
        return
    intervals = np.maximum(held.columns["length"][held.picked] / interval, 1)
    weights = held.headers["packets"] / intervals
    thresholds = sampling_threshold(weights, weights.sum(), rows) * intervals
    is_kept = held.headers["priority"] > thresholds
    held.picked = held.picked[is_kept]
    held.headers = stand_for(take_rows(held.headers, is_kept), thresholds[is_kept])


def merged(held: Batch, size: int, now: int, interval: int) -> tuple[Batch, bool]:
    """Return at most about `size` records beside those with a header, and whether sources had to be sampled for that.

    First the records of one source that begin and end in the same intervals are merged. If that leaves too many,
    the small ones are sampled systematically: one record in each so many packets takes over those of its neighbours.
    """
    _forget_emitted(held, now)
    has_header = np.zeros(len(held), bool)
    has_header[held.picked] = True
    keys = combined(held.high, held.low) >> np.uint64(2 * TIME_BITS)
    for shift, time in (
        (64 - TIME_BITS, held.time),
        (64 - 2 * TIME_BITS, held.time + held.columns["length"]),
    ):
        keys |= ((time - now) // interval).clip(0, 2**TIME_BITS - 1).astype(np.uint64) << np.uint64(shift)
    order = np.flatnonzero(~has_header)
    order = order[keys[order].argsort()]
    is_first = np.zeros(len(order), bool)
    for column in (keys, held.high, held.low):
        is_first |= np.diff(column[order], prepend=~column[order[:1]]) != 0
    firsts = np.flatnonzero(is_first)
    rest = _summed(held, order, firsts, firsts)
    if is_sampled := len(rest) > size:
        rest = _sampled(rest, size)
    return Batch.join([held[has_header], rest]), is_sampled


def _forget_emitted(held: Batch, now: int) -> None:
    """Make each record begin at `now` or later, with only the packets that it has yet to emit."""
    whole, emitted, end = held.weights(), held.columns["emitted"], held.time + held.columns["length"]
    scale_rows(held.headers, 1 - emitted[held.picked] / whole[held.picked])
    if held.octets is not None:
        held.octets = held.octets - (held.octets * (emitted / whole)).round().astype(np.int64)
    held.weight, held.time = whole - emitted, np.maximum(held.time, now)
    held.columns |= {"length": np.maximum(end - held.time, 1), "emitted": np.zeros(len(held), np.int64)}


def _summed(records: Batch, order: np.ndarray, starts: np.ndarray, chosen: np.ndarray) -> Batch:
    """Give one chosen record of each group the packets and bytes of all. The groups begin at `starts` in `order`."""
    sums = records[order[chosen]]
    if len(starts):
        sums.weight = np.add.reduceat(records.weights()[order], starts)
        sums.octets = None if records.octets is None else np.add.reduceat(records.octets[order], starts)
    return sums


def _sampled(records: Batch, size: int) -> Batch:
    step = sampling_threshold(records.weights(), records.packets, size)
    is_large = records.weights() >= step
    small = np.flatnonzero(~is_large)
    # A record is chosen if the running sum of the packets reaches a multiple of the step in it.
    chosen = np.flatnonzero(np.diff(records.weights()[small].cumsum() // step, prepend=0))
    chosen = chosen if len(chosen) else np.arange(min(len(small), 1))
    sums = _summed(records, small, np.append(0, chosen[:-1] + 1)[: len(chosen)], chosen)
    if "rate" in sums.columns:  # each is as uncertain as one sampled packet
        sums.columns["rate"] = np.maximum(sums.columns["rate"], step)
    return Batch.join([records[is_large], sums])
