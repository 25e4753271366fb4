"""Spreads each flow's packets evenly from its start to its end, as a piece for each interval that has any of them."""

from typing import NamedTuple

import numpy as np

from netdensest.capture.logs.records import time_order
from netdensest.kernels.hashing import GOLDEN
from netdensest.kernels.jit import as_int64, inline, kernel


class Pieces(NamedTuple):
    """Parts of flows, as parallel arrays."""

    flow: np.ndarray  # an index into the flows
    time: np.ndarray  # within both its interval and its flow
    packets: np.ndarray


@kernel
def max_pieces(flows: np.ndarray, begin: int, end: int, interval: int) -> int:
    """Return an upper bound on the number of pieces between two times."""
    count = as_int64(0)
    for flow in flows:
        first, last = max(flow["start"], begin) - begin, min(flow["end"], end - 1) - begin
        count += min(max(last // interval + 1 - first // interval, 0), flow["packets"])
    return count


def pieces_of(flows: np.ndarray, begin: int, end: int, interval: int) -> Pieces:
    """Return the pieces between two times in order of time. The first interval starts at `begin`."""
    pieces = Pieces(*np.empty((3, max_pieces(flows, begin, end, interval)), np.int64))
    order = time_order(pieces.time[: _fill(flows, begin, end, interval, pieces)])
    return Pieces(*(column[order] for column in pieces))


@kernel
def _fill(flows: np.ndarray, begin: int, end: int, interval: int, pieces: Pieces) -> int:
    count = as_int64(0)
    for i in range(len(flows)):
        start, stop, packets = flows[i]["start"], flows[i]["end"], flows[i]["packets"]
        # Each flow rounds with an offset of its own, so that small ones do not all send in the same interval.
        phase = as_int64((flows[i]["low"] + np.uint64(start)) * GOLDEN >> np.uint64(40)) * 2.0**-24
        opens = begin + max(start - begin, 0) // interval * interval
        sent = _sent_before(opens, start, stop, packets, phase)
        while opens < end and sent < packets:
            before, sent = sent, _sent_before(opens + interval, start, stop, packets, phase)
            if sent > before:
                pieces.flow[count], pieces.packets[count] = i, sent - before
                pieces.time[count] = (
                    start if opens <= start else min(opens + as_int64(phase * interval), stop)
                )
                count += 1
            opens += interval
    return count


@inline
def _sent_before(time: int, start: int, end: int, packets: int, phase: float) -> int:
    if time > end or time <= start:
        return packets * (time > end)
    return min(as_int64(packets * ((time - start) / (end - start)) + phase), packets)
