"""Spreads the packets of flow records evenly over time.

An entry with a `span` is spread over that many nanoseconds, beginning `lead` after its arrival. Time is cut into
intervals of one window's width. Whenever one ends, each record that is held emits a piece: an entry with the
packets that have become due.
"""

from dataclasses import replace

import numpy as np

from netdensest.capture.batch import Batch
from netdensest.capture.headers import scale_rows
from netdensest.capture.sampler import MAX_ROWS_PER_WINDOW
from netdensest.kernels.hashing import GOLDEN
from netdensest.windows.clock import MIN_CLOCK_STEP
from netdensest.windows.held_records import merged, thin_headers

MAX_HELD_RECORDS = 4_000_000  # unless a limit on memory allows fewer
HELD_ROWS_PER_WINDOW_ROW = 4  # so many headers may be held for each that a window keeps
# A record whose span and lead are at most an interval divided by this counts at once.
BRIEF_RECORD_DIVISOR = 8


class FlowSpreader:
    """Holds flow records until all their packets have been emitted. Other entries pass through."""

    def __init__(self, interval: int) -> None:
        self.interval = interval
        self.packets = 0  # held and not yet emitted
        self.last_end = 0  # when the last held record ends
        self.max_records = MAX_HELD_RECORDS  # beyond that, they are reduced to half as many
        self.window_rows = MAX_ROWS_PER_WINDOW  # the headers that a window keeps
        self.unspread = 0  # records that gave their packets to others because too many were held
        self.has_sampled = False  # whether some of those others had another source
        self.complete_from = 0  # before this time, flows that are going on may not have been exported yet
        self.first = 0  # when the first record that was ever held began
        self._latest = 0  # the most recent time that it was given
        # Here `time` is when a record begins and `weight` is all its packets. The column "length" is its span, and
        # "emitted" counts the packets that it has emitted.
        self._held: list[Batch] = []
        self._count = self._rows = 0  # of held records, and of their headers
        self._now = 0  # the time up to which pieces have been emitted

    def add(self, batch: Batch) -> Batch:
        """Take a batch, and return its entries that count at once with the pieces that are due, in order of time."""
        if not len(batch):
            return batch
        last = int(batch.time[-1])
        if "span" in batch.columns:
            is_long = (
                np.maximum(batch.columns["span"], batch.columns["lead"])
                > self.interval // BRIEF_RECORD_DIVISOR
            )
            if is_long.any():
                self._hold(batch[is_long])
                batch = replace(batch[~is_long], skipped=batch.skipped)
        self._latest = last
        return _in_order(batch, self.until(last)) if self._held else batch

    def until(self, now: int) -> Batch:
        """Emit the pieces of the intervals that have ended by `now`."""
        if self._held and now < self._now - max(self.interval, MIN_CLOCK_STEP):
            return self.flush()  # the clock has stepped back
        pieces, self._latest = [], now
        while self._held and self._now + self.interval <= now:
            soonest = min(int(each.time.min()) for each in self._held)
            self._now = max(self._now, min(soonest, now - self.interval) // self.interval * self.interval)
            self._now = (self._now // self.interval + 1) * self.interval
            pieces.append(self._pieces(self._now, self._now - 1))
        return Batch.join(pieces)

    def flush(self) -> Batch:
        """Emit everything that is held, in the current interval."""
        return self._pieces(self.last_end + 1, max(self._now, self._latest)) if self._held else Batch.empty()

    def _hold(self, batch: Batch) -> None:
        if not self._held:
            self._now, self.last_end = int(batch.time[0]) // self.interval * self.interval, 0
        span = np.maximum(batch.columns.pop("span"), 1)
        batch.time = batch.time + batch.columns.pop("lead")
        batch.columns |= {"length": span, "emitted": np.zeros(len(batch), np.int64)}
        self.first = self.first or int(batch.time[0])
        is_early = batch.time <= self.first + span
        self.complete_from = max(self.complete_from, self.first + int(span[is_early].max(initial=0)))
        self._held.append(batch)
        self._count, self._rows = self._count + len(batch), self._rows + len(batch.picked)
        self.packets += batch.packets
        self.last_end = max(self.last_end, int((batch.time + span).max()))
        self._limit()

    def _limit(self) -> None:
        """Halve the held headers or records if they are too many."""
        max_rows = HELD_ROWS_PER_WINDOW_ROW * self.window_rows
        if self._rows <= max_rows and self._count - self._rows <= self.max_records:
            return
        held, self._held = Batch.join(self._held), []
        if self._rows > max_rows:
            thin_headers(held, max_rows // 2, self.interval)
        if len(held) - len(held.picked) > self.max_records:
            held, is_sampled = merged(held, self.max_records // 2, self._now, self.interval)
            self.unspread += self._count - len(held)
            self.has_sampled |= is_sampled
        self._keep([held])

    def _keep(self, held: list[Batch]) -> None:
        self._held = held
        self._count, self._rows = sum(map(len, held)), sum(len(each.picked) for each in held)

    def _pieces(self, until: int, time: int) -> Batch:
        """Emit the packets that are due before `until`, with the timestamp `time`.

        Each record rounds with an offset that is a hash of its source, so that records with few packets do not all
        emit them in the same interval.
        """
        held = Batch.join([each for each in self._held if each.time.min() < until])
        self._held = later = [each for each in self._held if each.time.min() >= until]
        if not len(held):
            return Batch.empty()
        whole, before = held.weights(), held.columns["emitted"]
        progress = ((until - held.time) / held.columns["length"]).clip(0, 1)
        phase = (held.low * GOLDEN >> np.uint64(40)) * 2.0**-24
        emitted = np.where(progress < 1, np.minimum(whole * progress + phase, whole).astype(np.int64), whole)
        has_more = emitted > before
        pieces = held[has_more]
        pieces.weight, pieces.time = (emitted - before)[has_more], np.full(len(pieces), time)
        if held.octets is not None:
            sent = (held.octets * (emitted / whole)).round() - (held.octets * (before / whole)).round()
            pieces.octets = sent[has_more].astype(np.int64)
        del pieces.columns["length"], pieces.columns["emitted"]
        scale_rows(pieces.headers, ((emitted - before) / whole)[has_more][pieces.picked])
        held.columns["emitted"] = emitted
        held = held[emitted < whole]
        self._keep([held, *later] if len(held) else later)
        self.packets -= pieces.packets
        return pieces


def _in_order(batch: Batch, pieces: Batch) -> Batch:
    if not len(pieces):
        return batch
    both = Batch.join([pieces, batch])
    return replace(both[np.argsort(both.time, kind="stable")], skipped=batch.skipped)
