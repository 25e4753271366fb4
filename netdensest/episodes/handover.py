"""A busy sender that changes its address moves the distance as much as a fair-sized attack, but is no news."""

import numpy as np

from netdensest.history.store import Store
from netdensest.windows.counts import SourceCounts, largest

WITNESSES = 8  # normal windows
BUSIEST = 32  # sources
LARGEST_HANDOVER = 0.1  # of the packets


def handover(present: SourceCounts, store: Store, normal: np.ndarray) -> float:
    """The share of packets that may have passed from one steady source, now silent, to one new source.

    `normal` are the numbers of the normal windows, newest first.
    """
    witnesses, (old_keys, old_counts) = normal[:WITNESSES], store.window(normal[0])
    busy_now, busy_before = largest(present.counts, BUSIEST), np.sort(old_keys[largest(old_counts, BUSIEST)])
    is_new = ~store.probabilities(witnesses, present.keys[busy_now]).any(axis=0)
    before = store.probabilities(witnesses, busy_before)
    has_left = before.all(axis=0) & (present.shares_of(busy_before) == 0)
    arrived = present.counts[busy_now[is_new]].max(initial=0) / present.packets
    return float(min(arrived, before.mean(axis=0)[has_left].max(initial=0), LARGEST_HANDOVER))
