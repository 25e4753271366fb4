"""Remembers the last record of each long flow, so that the next one counts only for what is new.

Exporters differ: some send running totals, and some never move a flow's start time. The hash table has a fixed
size. When all the slots that a flow may use are taken, the least recently seen flow is evicted.
"""

from typing import NamedTuple

import numpy as np

from netdensest.capture.flows.counters import DELTAS, PACKETS, TEARDOWN, TOTALS, UPDATE, Counters
from netdensest.kernels.hashing import slot_of
from netdensest.kernels.jit import inline, kernel

SLOTS = 1 << 18
PROBES = 4  # consecutive slots that a flow may use
MIN_LONG_FLOW_SECONDS = 5.0  # a shorter flow has not met an active timeout, so no further record is expected
JITTER_SECONDS = 2.0  # by how much the times of a flow's consecutive records may fail to meet
SAME_START_SECONDS = 1.0  # two start times that differ by less are the same
MAX_IDLE_SECONDS = 1800.0  # a flow that was seen more recently may be going on, so its eviction is counted

Flow = np.dtype(
    [
        ("key", "u8"),  # 0 in an empty slot
        ("last_seen", "f8"),  # when its last record arrived; all times are in seconds
        ("start", "f8"),  # as that record stated it
        ("seconds", "f8"),  # the duration that it stated
        ("span", "f8"),  # the part of that duration which was new
        ("until", "f8"),  # when that record will have been spread
        ("counts", "f8", (4,)),  # the running totals so far, as in `Counters.counts`
    ]
)


class Timing(NamedTuple):
    """The times of some flow records, in seconds."""

    arrival: np.ndarray
    start: np.ndarray  # by the exporter's clock, or NaN
    seconds: np.ndarray  # that the record covers
    lead: np.ndarray  # the delay from its arrival until its flow's previous record has been spread
    continues: np.ndarray  # whether it continues such a record


class LongFlowTable:
    """A fixed-size hash table of the last record of each long flow."""

    def __init__(self) -> None:
        self._flows = np.zeros(SLOTS + PROBES, Flow)

    def reconcile(self, keys: np.ndarray, counters: Counters, timing: Timing) -> int:
        """Turn totals into deltas and durations into the time that is new, in place.

        Returns how many flows were evicted that may still be going on.
        """
        return _reconcile(self._flows, keys, counters, timing)


@kernel
def _reconcile(flows: np.ndarray, keys: np.ndarray, counters: Counters, timing: Timing) -> int:
    evicted = 0
    for i in range(len(keys)):
        flow = flows[_find(flows, keys[i])]
        is_known = flow["key"] == keys[i]
        counter_type = counters.counter_type[i]
        now, start, seconds = timing.arrival[i], timing.start[i], timing.seconds[i]
        is_last = counter_type == TEARDOWN or (counter_type == DELTAS and seconds < MIN_LONG_FLOW_SECONDS)
        if is_last and not is_known:
            continue
        evicted += not is_known and flow["key"] != 0 and now - flow["last_seen"] < MAX_IDLE_SECONDS
        keeps_its_start = (
            is_known and abs(start - flow["start"]) < SAME_START_SECONDS and seconds > flow["seconds"]
        )
        # `not <` differs from `>=`: it also holds if a start is unknown (NaN).
        continues = keeps_its_start or (
            is_known and not start < flow["start"] + flow["seconds"] - JITTER_SECONDS
        )
        if keeps_its_start:
            timing.seconds[i] -= flow["seconds"]
        if counter_type != DELTAS:
            is_new = _totals_to_deltas(
                flow["counts"],
                counters.counts[i],
                counter_type,
                is_known
                and not (counter_type == TOTALS and start > flow["start"] + flow["seconds"] + JITTER_SECONDS),
            )
            if not is_new and not seconds:
                timing.seconds[i] = max(now - flow["last_seen"], 0)
        timing.continues[i] = continues
        if continues:  # a flow's final record comes early, and must not overlap the one before
            timing.lead[i] = max(
                min(flow["until"] - now, max(flow["span"] - timing.seconds[i], 0) + JITTER_SECONDS), 0
            )
        flow["key"] = keys[i] * np.uint64(counter_type != TEARDOWN)  # a teardown frees the slot
        flow["last_seen"] = now
        flow["start"] = start
        flow["seconds"] = seconds
        flow["span"], flow["until"] = timing.seconds[i], now + timing.lead[i] + timing.seconds[i]
    return evicted


@inline
def _totals_to_deltas(before: np.ndarray, counts: np.ndarray, counter_type: int, is_known: bool) -> bool:
    """Turn the totals in `counts` into deltas, update the totals in `before`, and return whether the flow is new.

    A running total that falls belongs to a new flow. A firewall's does not, since only a teardown ends its
    connection.
    """
    is_new = not is_known or (counter_type == TOTALS and counts[PACKETS] < before[PACKETS])
    for column in range(4):
        total, counted = counts[column], 0.0 if is_new else before[column]
        if counter_type == UPDATE:
            before[column] = counted + max(total, 0.0)
            continue
        counts[column] = max(total - counted, min(total, 0.0))  # never negative, but ABSENT stays
        before[column] = max(total, counted)
    return is_new


@inline
def _find(flows: np.ndarray, key: np.uint64) -> int:
    """Return the flow's slot, or else the one that it should take: an empty one, or the least recently seen."""
    home = int(np.int64(slot_of(key, SLOTS)))
    victim = home
    for slot in range(home, home + PROBES):
        if flows[slot]["key"] == key:
            return slot
        if flows[victim]["key"] and (
            not flows[slot]["key"] or flows[slot]["last_seen"] < flows[victim]["last_seen"]
        ):
            victim = slot
    return victim
