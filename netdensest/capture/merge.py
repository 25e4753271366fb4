"""Several streams of batches as one, in order of time.

A stream is started only when the merge reaches its first packet, so a folder of rotated files holds
one open at a time. A packet is ordered by the earliest time among it and the next few, so that a wild
timestamp does not hold back the rest of its stream.
"""

from collections import deque
from collections.abc import Iterable, Iterator

import numpy as np

from netdensest.capture.batch import Batch

NEVER = 2**63 - 1
LOOKAHEAD = 3


class _Stream:
    def __init__(self, batches: Iterator[Batch]) -> None:
        self.batches, self.has_ended = batches, False
        self.held = Batch.empty()
        self.order = np.empty(0, np.int64)  # never falling; for the held packets whose followers are known

    def read(self) -> Batch:
        """Returns what concerns the batch as a whole."""
        batch = next(self.batches, None)
        self.has_ended = batch is None
        self.held = Batch.join([self.held, batch[:]]) if batch else self.held
        time = np.append(self.held.time, np.full(LOOKAHEAD if self.has_ended else 0, NEVER))
        known = max(0, len(time) - LOOKAHEAD)
        self.order = np.maximum.accumulate(
            np.minimum.reduce([time[i : i + known] for i in range(LOOKAHEAD + 1)])
        )
        return Batch.empty() if batch is None else batch.remarks()

    def take_until(self, limit: int) -> tuple[Batch, np.ndarray]:
        cut = np.searchsorted(self.order, limit, side="right")
        taken = self.held[:cut], self.order[:cut]
        self.held, self.order = self.held[cut:], self.order[cut:]
        return taken


def merge(streams: Iterable[tuple[int, Iterator[Batch]]]) -> Iterator[Batch]:
    """Each stream comes with the time of its first packet."""
    waiting = deque(sorted(streams, key=lambda stream: stream[0]))
    active: list[_Stream] = []
    while waiting or active:
        if not active:
            active.append(_Stream(waiting.popleft()[1]))
        if not waiting and len(active) == 1:
            yield active[0].held
            yield from active.pop().batches
        elif drained := next((stream for stream in active if not len(stream.order)), None):
            if drained.has_ended:
                active.remove(drained)
            else:
                yield drained.read()
        else:
            reach = min(int(stream.order[-1]) for stream in active)
            next_start = waiting[0][0] if waiting else NEVER
            yield _interleave([stream.take_until(min(reach, next_start - 1)) for stream in active])
            if next_start <= reach:
                active.append(_Stream(waiting.popleft()[1]))


def _interleave(parts: list[tuple[Batch, np.ndarray]]) -> Batch:
    joined = Batch.join([batch for batch, _ in parts])
    if len(parts) == 1:
        return joined
    return joined[np.argsort(np.concatenate([order for _, order in parts]), kind="stable")]
