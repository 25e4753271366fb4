"""Counts the talkers of the finest blocks from their windows, and adds those up for the coarser blocks.

It needs no checkpoint: after a restart, the stored blocks are the parts of the unfinished ones.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from netdensest.capture.headers import join_samples
from netdensest.history.archive.talkers import (
    DIMENSIONS,
    MAX_KEYS,
    Table,
    add_tables,
    count_sample,
    decode_table,
    encode_tables,
)
from netdensest.history.archive.tier import StoredBlock
from netdensest.settings.units import HOUR
from netdensest.windows.windower import Window

MAX_OBSERVED_SILENCE = HOUR  # a longer time without packets is taken as a gap between captures
MAX_UNCOUNTED_ROWS = 8192  # of headers, which bounds their memory


class Counted(NamedTuple):
    """The talkers of some time, and the totals that they are a part of. Times are nanoseconds."""

    since: int  # from when the link was observed, which may be before the first packet
    end: int
    unobserved: int  # between those two
    packets: int
    octets: int
    talkers: bytes


class _OpenBlock:
    """The windows of an unfinished block. Their headers are counted many at a time, and are then let go."""

    def __init__(self, since: int) -> None:
        self.since = self.end = since
        self.packets = self.octets = 0
        self._counted: list[list[Table]] = []
        self._samples: list[np.ndarray] = []
        self._rows = self._counted_packets = self._counted_octets = 0

    def add(self, window: Window) -> None:
        self.end = window.start + window.duration
        self.packets += window.sources.packets
        self.octets += window.bytes
        self._samples.append(window.headers)
        self._rows += len(window.headers)
        if self._rows >= MAX_UNCOUNTED_ROWS:
            self._counted += self._count_samples()
            self._samples, self._rows = [], 0
            self._counted_packets, self._counted_octets = self.packets, self.octets

    def tables(self) -> list[Table]:
        """Return a table for each dimension, or none if no header was sampled."""
        parts = self._counted + self._count_samples()
        if len(parts) == 1:
            return parts[0]
        # Together the parts are one sample, so the chance that it misses a key does not add up.
        return [
            add_tables(tables)._replace(max_unlisted=max(table.max_unlisted for table in tables))
            for tables in zip(*parts, strict=True)
        ]

    def _count_samples(self) -> list[list[Table]]:
        totals = self.packets - self._counted_packets, self.octets - self._counted_octets
        return [count_sample(join_samples(self._samples), *totals)] if self._rows else []


class TalkerRollUp:
    """The parts of each tier's unfinished block."""

    def __init__(self, widths: Sequence[int]) -> None:
        self.max_keys = MAX_KEYS
        self._widths = widths  # of each tier
        self._open: _OpenBlock | None = None  # of the finest tier
        self._parts: list[list[Counted]] = [[] for _ in widths]
        self._last_end = 0  # of the last window that this run has seen

    def add_window(self, window: Window) -> None:
        end, silence = window.start + window.duration, window.start - self._last_end
        since = self._last_end if self._last_end and 0 <= silence <= MAX_OBSERVED_SILENCE else window.start
        self._last_end = end
        if self._open and not self._is_same_block(0, self._open.end, end):
            self._open = None  # the clock has stepped back
        self._open = self._open or _OpenBlock(since)
        self._open.add(window)

    def note_stored(self, block: StoredBlock) -> None:
        """Make a block a part of the next tier's. Of several forms of one block, the fullest counts."""
        tier, head = int(block.head["tier"]), block.head
        if not block.talkers:
            return
        fields = "observed_since", "end", "unobserved", "counted_packets", "bytes"
        since, end, unobserved, packets, octets = (int(head[field]) for field in fields)
        counted = Counted(since, end, unobserved, packets, octets, block.talkers)
        if not tier and not self._last_end:  # an earlier run's last block, which may go on in this one
            self._parts[0] = [counted]
        if tier + 1 < len(self._widths):
            parts = [part for part in self._parts[tier + 1] if self._is_same_block(tier + 1, part.end, end)]
            forms = [counted, *(part for part in parts if self._is_same_block(tier, part.end, end))]
            others = [part for part in parts if not self._is_same_block(tier, part.end, end)]
            self._parts[tier + 1] = [*others, max(forms, key=lambda form: form.packets)]

    def count(self, tier: int, end: int, *, is_open: bool) -> Counted | None:
        """Return the talkers of the tier's block that ends at this time, or None if no headers are known."""
        parts = [part for part in self._parts[tier] if self._is_same_block(tier, part.end, end)]
        if not tier and (block := self._open):
            parts = [part for part in parts if part.end <= block.since]
            if tables := block.tables():
                totals = block.packets, block.octets
                parts.append(Counted(block.since, block.end, 0, *totals, self._encoded(tables, *totals)))
            if not is_open:
                self._open, self._parts[0] = None, []
        return self._joined(parts) if len(parts) > 1 else next(iter(parts), None)

    def _is_same_block(self, tier: int, end: int, other_end: int) -> bool:
        return (end - 1) // self._widths[tier] == (other_end - 1) // self._widths[tier]

    def _joined(self, parts: list[Counted]) -> Counted:
        since, end = min(part.since for part in parts), max(part.end for part in parts)
        observed = sum(part.end - part.since - part.unobserved for part in parts)
        totals = sum(part.packets for part in parts), sum(part.octets for part in parts)
        tables = [add_tables(decode_table(part.talkers, each) for part in parts) for each in DIMENSIONS]
        return Counted(since, end, max(end - since - observed, 0), *totals, self._encoded(tables, *totals))

    def _encoded(self, tables: list[Table], packets: int, octets: int) -> bytes:
        return encode_tables([table.heaviest(packets, octets, self.max_keys) for table in tables])
