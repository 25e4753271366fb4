"""Merges several streams of batches into one, in order of time.

A stream is started only when the merge reaches its first packet, so a folder of rotated files holds one open at a
time. A packet's sort key is the earliest time among it and the next few, so that one timestamp far in the future
does not hold back the rest of its stream.
"""

from collections import deque
from collections.abc import Iterable, Iterator

import numpy as np

from netdensest.capture.batch import Batch

NEVER = 2**63 - 1  # later than any packet's time
LOOKAHEAD = 3  # packets; up to this many in a row may have timestamps far in the future


class _Stream:
    """One input of the merge, with the packets that have been read from it but not yet passed on."""

    def __init__(self, batches: Iterator[Batch]) -> None:
        self.batches, self.has_ended = batches, False
        self.held = Batch.empty()
        # Non-decreasing. The last LOOKAHEAD held packets have no key until more are read or the stream ends.
        self.sort_keys = np.empty(0, np.int64)

    def read(self) -> Batch:
        """Append the next batch's packets to `held`, and return that batch without its entries."""
        batch = next(self.batches, None)
        self.has_ended = batch is None
        self.held = Batch.join([self.held, batch[:]]) if batch else self.held
        time = np.append(self.held.time, np.full(LOOKAHEAD if self.has_ended else 0, NEVER))
        known = max(0, len(time) - LOOKAHEAD)
        self.sort_keys = np.maximum.accumulate(
            np.minimum.reduce([time[i : i + known] for i in range(LOOKAHEAD + 1)])
        )
        return Batch.empty() if batch is None else batch.without_entries()

    def take_until(self, limit: int) -> tuple[Batch, np.ndarray]:
        """Remove and return the held packets whose sort key is at most `limit`, and their keys."""
        cut = np.searchsorted(self.sort_keys, limit, side="right")
        taken = self.held[:cut], self.sort_keys[:cut]
        self.held, self.sort_keys = self.held[cut:], self.sort_keys[cut:]
        return taken


def merge(streams: Iterable[tuple[int, Iterator[Batch]]]) -> Iterator[Batch]:
    """Merge streams, each given as the time of its first packet and its batches."""
    waiting = deque(sorted(streams, key=lambda stream: stream[0]))
    active: list[_Stream] = []
    while waiting or active:
        if not active:
            active.append(_Stream(waiting.popleft()[1]))
        if not waiting and len(active) == 1:
            yield active[0].held
            yield from active.pop().batches
        elif drained := next((stream for stream in active if not len(stream.sort_keys)), None):
            if drained.has_ended:
                active.remove(drained)
            else:
                yield drained.read()
        else:
            known_until = min(int(stream.sort_keys[-1]) for stream in active)
            next_start = waiting[0][0] if waiting else NEVER
            yield _interleave([stream.take_until(min(known_until, next_start - 1)) for stream in active])
            if next_start <= known_until:
                active.append(_Stream(waiting.popleft()[1]))


def _interleave(parts: list[tuple[Batch, np.ndarray]]) -> Batch:
    joined = Batch.join([batch for batch, _ in parts])
    if len(parts) == 1:
        return joined
    return joined[np.argsort(np.concatenate([sort_keys for _, sort_keys in parts]), kind="stable")]
