"""A period of the memory, with its totals and the time for which the link was observed in it."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np

from netdensest.errors import InputError
from netdensest.history.archive.block_archive import MAX_BLOCK_WIDTHS
from netdensest.history.archive.view import ArchiveView
from netdensest.settings.units import SECOND

# Before a block of format 1; a longer silence counts as not stored.
MAX_FORMAT_1_SILENCE = MAX_BLOCK_WIDTHS[-1]


class Totals(NamedTuple):
    """The traffic of a period. `bytes` is None if it is not known for all of it."""

    seconds: float  # for which the link was observed
    packets: float
    bytes: float | None

    def with_counts(self, packets: float, octets: float) -> "Totals":
        """Return the totals of a part of the traffic, over the same time. Its bytes are unknown if these are."""
        return Totals(self.seconds, packets, self.bytes and octets)

    def amount(self, order: str) -> float:
        """Return the bytes if the order is by bits, and otherwise the packets. Unknown bytes count as 0."""
        return (self.bytes or 0) if order == "bits" else self.packets

    def check_known(self, order: str) -> None:
        """Raise an InputError if the order is by bits, and those are not known."""
        if order == "bits" and self.bytes is None:
            raise InputError("the sizes of these packets are not known; use --order packets")


@dataclass(frozen=True)
class Period:
    """A range of time, widened to the blocks that overlap it and cut to the time that is stored."""

    view: ArchiveView
    since: int
    until: int
    blocks: np.ndarray
    needs: str | None = None  # the time of blocks that have 0 in this column of their head is left out

    @classmethod
    def of(cls, view: ArchiveView, since: int, until: int) -> "Period":
        """Return the period for a range.

        A moment stands for the block that holds it or, between the packets of a thin link, the nearest one.
        """
        starts, ends = view.heads["start"], view.heads["end"]
        blocks = view.between(since, until)
        if since == until:
            gaps = (starts - since).clip(0) + (since + 1 - ends).clip(0)
            blocks = np.array([gaps.argmin()] if gaps.min() <= MAX_BLOCK_WIDTHS[-1] else [], int)
        if not len(blocks):
            return cls(view, since, until, blocks)
        first, last = int(starts[blocks].min()), int(ends[blocks].max())
        if since == until:
            return cls(view, first, last, blocks)
        return cls(view, min(max(since, view.first), first), max(min(until, view.now), last), blocks)

    def only_with(self, column: Literal["counted_packets", "has_conversations"]) -> "Period":
        """Return the part of this period that has targets, services and bits, or the part that has conversations."""
        blocks = self.blocks[self.view.heads[column][self.blocks] > 0]
        needs = self.needs if self.needs == "has_conversations" else column
        return Period(self.view, self.since, self.until, blocks, needs)

    @cached_property
    def totals(self) -> Totals:
        heads = self.view.heads[self.blocks]
        has_bytes = heads["counted_packets"].all() and heads["bytes"].any()
        return Totals(
            self._observed() / SECOND,
            int(packets_of(heads).sum()),
            int(heads["bytes"].sum()) if has_bytes else None,
        )

    def split(self, edges: np.ndarray) -> Iterator["Period"]:
        """Yield the parts between these ascending times that have blocks. A block goes where its middle is."""
        heads = self.view.heads[self.blocks]
        parts = np.searchsorted(edges, heads["start"] // 2 + heads["end"] // 2, "right")
        bounds = [self.since, *edges.clip(self.since, self.until).tolist(), self.until]
        order = np.argsort(parts, kind="stable")
        numbers, firsts = np.unique(parts[order], return_index=True)
        for part, own in zip(numbers.tolist(), np.split(order, firsts[1:]), strict=False):
            since = int(heads["start"][own[0]])
            until = int(heads["end"][own].max())
            # The silence that was observed around its blocks counts too.
            index, all_heads = self.blocks[own], self.view.heads
            if (first := all_heads[index[0]])["counted_packets"]:
                since = min(since, max(int(first["observed_since"]), bounds[part]))
            for following in all_heads[index[-1] + 1 : index[-1] + 2]:
                if 0 < following["observed_since"] <= until:
                    until = max(until, min(int(following["start"]), bounds[part + 1]))
            yield Period(self.view, since, until, index, self.needs)

    def _observed(self) -> float:
        """Return the nanoseconds for which the link was observed. The next block tells of the last silence."""
        all_heads = self.view.heads
        first = max(int(np.searchsorted(all_heads["start"], self.since)) - 2, 0)
        heads = all_heads[first : int(np.searchsorted(all_heads["start"], self.until)) + 1]
        has_details, starts, ends = heads["counted_packets"] > 0, heads["start"], heads["end"]
        earlier_ends = np.append(starts[:1], np.maximum.accumulate(ends)[:-1])
        guessed = np.where(starts - earlier_ends <= MAX_FORMAT_1_SILENCE, earlier_ends, starts)
        sinces = np.where(has_details, heads["observed_since"], guessed)
        sinces[1:] = np.maximum(sinces, np.minimum(earlier_ends, starts))[1:]
        overlaps = (np.minimum(ends, self.until) - np.maximum(sinces, self.since)).clip(0)
        observed = overlaps * (1 - heads["unobserved"] / np.maximum(ends - sinces, 1)).clip(0)
        return float((observed[heads[self.needs] > 0] if self.needs else observed).sum())


def packets_of(heads: np.ndarray) -> np.ndarray:
    """Return the packets that each block's conversations or talkers are a part of."""
    return np.where(heads["counted_packets"] > 0, heads["counted_packets"], heads["packets"])


def rates(totals: Totals) -> tuple[float | None, float | None]:
    """Return the packets and the bits a second, to five digits."""
    if not totals.seconds:
        return None, None
    bits = None if totals.bytes is None else significant(8 * totals.bytes / totals.seconds)
    return significant(totals.packets / totals.seconds), bits


def significant(rate: float) -> float:
    """Round a rate to five significant digits."""
    return float(f"{rate:.5g}")


def upper_bound(packets: float, seconds: float) -> float:
    """Return a rate that is above that of so many packets, and never 0."""
    rate = (packets + 1) / seconds
    digit = 10.0 ** np.floor(np.log10(rate) - 1)
    return float(f"{np.ceil(rate / digit) * digit:.2g}")
