"""Plays flow records out: an entry with a `span` becomes pieces, from its `lead` after its arrival on.

It holds each record until its last packet is out, and gives out one piece of each for every cell of time that ends.
"""

from dataclasses import replace

import numpy as np

from netdensest.capture.batch import Batch
from netdensest.capture.headers import chosen
from netdensest.kernels.hashing import GOLDEN
from netdensest.settings.units import SECOND

MOST_RECORDS = 4_000_000
BRIEF = 8  # a record that covers less than a cell divided by this counts at once


class Player:
    def __init__(self, cell: int) -> None:
        self.cell = cell
        self.packets = 0  # that it holds
        self.reach = 0  # the time up to which they last
        self.unspread = 0  # records that counted at once, for want of room
        self.full_at = 0  # before this time, flows that are going on may not have been exported yet
        self._first = self._latest = 0  # of the times that it has seen
        self._held: list[Batch] = []  # `time` is when each begins, `weight` what it has in all
        self._count = self._now = 0  # `_now`: the time up to which pieces are out

    def add(self, batch: Batch) -> Batch:
        """The entries that count at once, and the pieces that are due before the last of them, in order."""
        if not len(batch):
            return batch
        last = int(batch.time[-1])
        if "span" in batch.columns:
            is_long = np.maximum(batch.columns["span"], batch.columns["lead"]) > self.cell // BRIEF
            if self._count > MOST_RECORDS:
                self.unspread += int(is_long.sum())
            elif is_long.any():
                self._hold(batch[is_long])
                batch = replace(batch[~is_long], skipped=batch.skipped)
        self._latest = last
        return _in_order(batch, self.until(last)) if self._held else batch

    def until(self, now: int) -> Batch:
        """The pieces of the cells that have ended."""
        if self._held and now < self._now - max(self.cell, SECOND):
            return self.rest()  # the clock has stepped back
        pieces, self._latest = [], now
        while self._held and self._now + self.cell <= now:
            soonest = min(int(each.time.min()) for each in self._held)
            self._now = max(self._now, min(soonest, now - self.cell) // self.cell * self.cell)
            self._now = (self._now // self.cell + 1) * self.cell
            pieces.append(self._pieces(self._now, self._now - 1))
        return Batch.join(pieces)

    def rest(self) -> Batch:
        """All that it holds, in the cell that has begun."""
        return self._pieces(self.reach + 1, max(self._now, self._latest)) if self._held else Batch.empty()

    def _hold(self, batch: Batch) -> None:
        if not self._held:
            self._now, self.reach = int(batch.time[0]) // self.cell * self.cell, 0
        span = np.maximum(batch.columns.pop("span"), 1)
        batch.time = batch.time + batch.columns.pop("lead")
        batch.columns |= {"length": span, "out": np.zeros(len(batch), np.int64)}
        self._first = self._first or int(batch.time[0])
        is_early = batch.time <= self._first + span
        self.full_at = max(self.full_at, self._first + int(span[is_early].max(initial=0)))
        self._held.append(batch)
        self._count, self.packets = self._count + len(batch), self.packets + batch.packets
        self.reach = max(self.reach, int((batch.time + span).max()))

    def _pieces(self, until: int, time: int) -> Batch:
        """A record's phase is fixed by its source, so that a thin one's packets do not all fall on one cell."""
        held = Batch.join([each for each in self._held if each.time.min() < until])
        later = [each for each in self._held if each.time.min() >= until]
        if not len(held):
            return Batch.empty()
        whole, before = held.weights(), held.columns["out"]
        progress = ((until - held.time) / held.columns["length"]).clip(0, 1)
        phase = (held.low * GOLDEN >> np.uint64(40)) * 2.0**-24
        out = np.where(progress < 1, np.minimum(whole * progress + phase, whole).astype(np.int64), whole)
        has_more = out > before
        pieces = held[has_more]
        pieces.weight, pieces.time = (out - before)[has_more], np.full(len(pieces), time)
        if held.octets is not None:
            sent = (held.octets * (out / whole)).round() - (held.octets * (before / whole)).round()
            pieces.octets = sent[has_more].astype(np.int64)
        del pieces.columns["length"], pieces.columns["out"]
        is_unsent = ~has_more[held.picked]  # a header goes with the first piece
        held.picked, held.headers = held.picked[is_unsent], chosen(held.headers, is_unsent)
        held.columns["out"] = out
        held = held[out < whole]
        self._held = [held] * bool(len(held)) + later
        self._count, self.packets = sum(map(len, self._held)), self.packets - pieces.packets
        return pieces


def _in_order(batch: Batch, pieces: Batch) -> Batch:
    if not len(pieces):
        return batch
    both = Batch.join([pieces, batch])
    return replace(both[np.argsort(both.time, kind="stable")], skipped=batch.skipped)
