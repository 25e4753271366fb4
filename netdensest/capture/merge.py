"""Several streams of batches as one, in order of time.

A stream is started only when the merge reaches its first packet, so a folder of rotated files holds
one open at a time. Packets are ordered by a smoothed time: one wild timestamp must not hold back the
rest of its stream.
"""

from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

import numpy as np

from netdensest.capture.batch import Batch

NEVER = 2**63 - 1


def steady_times(time: np.ndarray) -> np.ndarray:
    """Times that never fall: the running maximum of the medians of three neighbours."""
    if len(time) < 3:
        return np.full_like(time, time.min(initial=NEVER))
    before, middle, after = time[:-2], time[1:-1], time[2:]
    median = np.maximum(np.minimum(before, middle), np.minimum(np.maximum(before, middle), after))
    return np.maximum.accumulate(np.pad(median, 1, mode="edge"))


@dataclass
class _Stream:
    batches: Iterator[Batch]
    held: Batch = field(default_factory=Batch.empty)
    order: np.ndarray = field(default_factory=lambda: np.empty(0, np.int64))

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
        if not waiting and len(active) == 1 and not len(active[0].held):
            yield from active.pop().batches
        elif drained := next((stream for stream in active if not len(stream.held)), None):
            batch = next(drained.batches, None)
            if batch is None:
                active = [stream for stream in active if stream is not drained]
                continue
            drained.held, drained.order = batch[:], steady_times(batch.time)
            if batch.skipped:
                yield Batch.empty(batch.skipped)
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
