"""What the last record of each long flow said, so that the next one counts only for what is new.

Exporters differ: some send running totals, and some never move a flow's start. The table is of a fixed size, and
when the few slots of a flow are all taken, the one that was heard of longest ago gives way.
"""

from typing import NamedTuple

import numpy as np

from netdensest.capture.flows.counters import DELTAS, TEARDOWN, TOTALS, Counters
from netdensest.kernels.hashing import slot_of
from netdensest.kernels.jit import inline, kernel

SLOTS, PROBES = 1 << 18, 4
LONG = 5.0  # seconds; a shorter flow has not met an active timeout
JITTER = 2.0  # seconds
EXPECTED_BACK = 1800.0  # seconds for which a flow may go on unheard

Flow = np.dtype(
    [
        ("key", "u8"),
        ("heard", "f8"),
        ("start", "f8"),
        ("seconds", "f8"),
        ("span", "f8"),
        ("until", "f8"),
        ("counts", "f8", (4,)),
    ]
)


class Timing(NamedTuple):
    """All in seconds."""

    arrival: np.ndarray
    start: np.ndarray  # by the exporter's clock, or NaN
    seconds: np.ndarray  # that the record covers
    lead: np.ndarray  # from its arrival until its flow's last record has been played out
    goes_on: np.ndarray  # whether there was such a record


class Continuity:
    def __init__(self) -> None:
        self._flows = np.zeros(SLOTS + PROBES, Flow)

    def reconcile(self, keys: np.ndarray, counters: Counters, timing: Timing) -> int:
        """Make totals into deltas, and durations into the time that is new. Returns how many flows were pushed out."""
        return _reconcile(self._flows, keys, counters, timing)


@kernel
def _reconcile(flows: np.ndarray, keys: np.ndarray, counters: Counters, timing: Timing) -> int:
    evicted = 0
    for i in range(len(keys)):
        flow, manner, now = flows[_find(flows, keys[i])], counters.manner[i], timing.arrival[i]
        start, seconds, is_known = timing.start[i], timing.seconds[i], flow["key"] == keys[i]
        if not is_known and manner == DELTAS and seconds < LONG:
            continue
        evicted += not is_known and flow["key"] != 0 and now - flow["heard"] < EXPECTED_BACK
        keeps_its_start = is_known and abs(start - flow["start"]) < JITTER / 2 and seconds > flow["seconds"]
        goes_on = keeps_its_start or (is_known and not start < flow["start"] + flow["seconds"] - JITTER)
        if keeps_its_start:
            timing.seconds[i] -= flow["seconds"]
        if manner != DELTAS:
            is_new = _take_the_difference(
                flow["counts"],
                counters.counts[i],
                manner,
                is_known and not (manner == TOTALS and start > flow["start"] + flow["seconds"] + JITTER),
            )
            if not is_new and not seconds:
                timing.seconds[i] = max(now - flow["heard"], 0)
        timing.goes_on[i] = goes_on
        if goes_on:  # the last record of a flow comes early, and must not overlap the one before
            timing.lead[i] = max(
                min(flow["until"] - now, max(flow["span"] - timing.seconds[i], 0) + JITTER), 0
            )
        flow["key"] = keys[i] * np.uint64(manner != TEARDOWN)
        flow["heard"] = now
        flow["start"] = start
        flow["seconds"] = seconds
        flow["span"], flow["until"] = timing.seconds[i], now + timing.lead[i] + timing.seconds[i]
    return evicted


@inline
def _take_the_difference(before: np.ndarray, counts: np.ndarray, manner: int, is_known: bool) -> bool:
    """Returns whether the flow is new. A total that falls has begun again, unless a firewall has yet to end it."""
    is_new = not is_known or (manner == TOTALS and counts[0] < before[0])
    for column in range(4):
        total, counted = counts[column], 0.0 if is_new else before[column]
        counts[column], before[column] = max(total - counted, min(total, 0.0)), max(total, counted)
    return is_new


@inline
def _find(flows: np.ndarray, key: np.uint64) -> int:
    """The flow's slot, or else the one that it should take."""
    home = int(np.int64(slot_of(key, SLOTS)))
    weakest = home
    for place in range(home, home + PROBES):
        if flows[place]["key"] == key:
            return place
        if flows[weakest]["key"] and (
            not flows[place]["key"] or flows[place]["heard"] < flows[weakest]["heard"]
        ):
            weakest = place
    return weakest
