"""Samples the conversations of the finest blocks from their windows, and joins those for the coarser blocks.

It needs no checkpoint: after a restart, the stored blocks are the parts of the unfinished ones.
"""

from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from netdensest.capture.headers import join_samples
from netdensest.history.archive.conversation_format import (
    BlockNotes,
    HarmlessTraffic,
    StoredConversations,
    encode_conversations,
)
from netdensest.history.archive.conversation_sample import MAX_ROWS, thinned_conversations
from netdensest.history.archive.conversations import conversations_of, merged, scale_to
from netdensest.history.archive.target_peaks import TargetPeaks
from netdensest.history.archive.tier import StoredBlock
from netdensest.settings.units import HOUR
from netdensest.windows.windower import Window

MAX_OBSERVED_SILENCE = HOUR  # a longer time without packets is taken as a gap between captures
MAX_WAITING_HEADERS = 2048  # so many are converted to conversations together
MAX_OPEN_ROWS = 40_000  # that an unfinished block holds; it has fewer unless its windows are very narrow
MAX_HARMLESS = 16  # in a block's notes; the largest are kept


class Counted(NamedTuple):
    """The encoded conversations of some time, and their totals. Times are nanoseconds."""

    since: int  # from when the link was observed, which may be before the first packet
    end: int
    unobserved: int  # between those two
    packets: int
    octets: int
    conversations: bytes


class _OpenBlock:
    """The windows of an unfinished block. Their headers become conversations many at a time, and are then dropped."""

    def __init__(self, since: int) -> None:
        self.since = self.end = since
        self.packets = self.octets = 0
        self.was_learning = False
        self._counted: list[np.ndarray] = []
        self._samples: list[np.ndarray] = []
        self._rows = 0

    def add(self, window: Window) -> None:
        self.end = window.start + window.duration
        self.packets += window.sources.packets
        self.octets += window.bytes
        self._samples.append(window.headers)
        self._rows += len(window.headers)
        if self._rows >= MAX_WAITING_HEADERS:
            self._counted.append(conversations_of(join_samples(self._samples)))
            self._samples, self._rows = [], 0
            if sum(map(len, self._counted)) > MAX_OPEN_ROWS:
                self._counted = [
                    thinned_conversations(merged(self._counted), MAX_OPEN_ROWS // 2, self.end - 1)
                ]

    def conversations(self) -> np.ndarray:
        return merged([*self._counted, conversations_of(join_samples(self._samples))])


class ConversationRollUp:
    """The parts of each tier's unfinished block."""

    def __init__(self, widths: Sequence[int]) -> None:
        self.max_rows = MAX_ROWS
        self.watch_names: Mapping[int, tuple[str, ...]] = {}  # for the headers' column "watches"
        self.peaks: TargetPeaks | None = None  # if set, it is given each finished block of the finest tier
        self._widths = widths  # of each tier
        self._open: _OpenBlock | None = None  # of the finest tier
        self._harmless: list[HarmlessTraffic] = []  # for that block
        self._parts: list[list[Counted]] = [[] for _ in widths]
        self._last_end = 0  # of the last window that this run has seen

    def add_window(self, window: Window, *, is_learning: bool) -> None:
        end, silence = window.start + window.duration, window.start - self._last_end
        since = self._last_end if self._last_end and 0 <= silence <= MAX_OBSERVED_SILENCE else window.start
        self._last_end = end
        if self._open and not self._is_same_block(0, self._open.end, end):
            self._open = None  # the clock has stepped back
        self._open = self._open or _OpenBlock(since)
        self._open.add(window)
        self._open.was_learning |= is_learning

    def note_harmless(self, found: Iterable[HarmlessTraffic]) -> None:
        self._harmless = _largest([*self._harmless, *found])

    def note_stored(self, block: StoredBlock) -> None:
        """Make a block a part of the next tier's.

        A block is stored several times if a checkpoint or a restart falls into it. Of these forms, the fullest counts.
        """
        tier, head = int(block.head["tier"]), block.head
        if not head["has_conversations"] or not block.details:
            return
        fields = "observed_since", "end", "unobserved", "counted_packets", "bytes"
        since, end, unobserved, packets, octets = (int(head[field]) for field in fields)
        counted = Counted(since, end, unobserved, packets, octets, block.details)
        # Before the first window, the blocks are those of an earlier run, and its last may go on in this one.
        if not tier and not self._last_end:
            self._parts[0] = [counted]
        if tier + 1 < len(self._widths):
            parts = [part for part in self._parts[tier + 1] if self._is_same_block(tier + 1, part.end, end)]
            forms = [counted, *(part for part in parts if self._is_same_block(tier, part.end, end))]
            others = [part for part in parts if not self._is_same_block(tier, part.end, end)]
            self._parts[tier + 1] = [*others, max(forms, key=lambda form: form.packets)]

    def count(self, tier: int, end: int, *, is_open: bool, expiry: int = 0) -> Counted | None:
        """Return the conversations of the tier's block that ends at this time, or None if no headers are known.

        `expiry` is the time before which the memory has expired.
        """
        parts = [part for part in self._parts[tier] if self._is_same_block(tier, part.end, end)]
        if not tier and (block := self._open):
            parts = [part for part in parts if part.end <= block.since]
            if len(rows := block.conversations()):
                counted = Counted(block.since, block.end, 0, block.packets, block.octets, b"")
                rows = self._sample(rows, counted, tier)
                notes = BlockNotes(dict(self.watch_names), self._harmless, block.was_learning)
                parts.append(_with_rows(counted, rows, notes))
                if self.peaks and not is_open:
                    self.peaks.add(rows, block.since, block.end, expiry)
            if not is_open:
                self._open, self._parts[0], self._harmless = None, [], []
        return self._joined(parts, tier) if len(parts) > 1 else next(iter(parts), None)

    def _is_same_block(self, tier: int, end: int, other_end: int) -> bool:
        return (end - 1) // self._widths[tier] == (other_end - 1) // self._widths[tier]

    def _joined(self, parts: list[Counted], tier: int) -> Counted:
        since, end = min(part.since for part in parts), max(part.end for part in parts)
        observed = sum(part.end - part.since - part.unobserved for part in parts)
        totals = sum(part.packets for part in parts), sum(part.octets for part in parts)
        counted = Counted(since, end, max(end - since - observed, 0), *totals, b"")
        stored = StoredConversations([part.conversations for part in parts])
        notes = stored.notes()
        joined_notes = BlockNotes(
            {key: names for each in notes for key, names in each.watches.items()},
            _largest([found for each in notes for found in each.harmless]),
            any(each.was_learning for each in notes),
        )
        return _with_rows(counted, self._sample(merged([stored.rows()]), counted, tier), joined_notes)

    def _sample(self, rows: np.ndarray, counted: Counted, tier: int) -> np.ndarray:
        rows = thinned_conversations(rows, self.max_rows, counted.end + tier)
        scale_to(rows, counted.packets, counted.octets)
        return rows


def _with_rows(counted: Counted, rows: np.ndarray, notes: BlockNotes) -> Counted:
    if notes.watches:
        notes.watches = {
            key: notes.watches[key] for key in set(rows["watches"].tolist()) & notes.watches.keys()
        }
    return counted._replace(conversations=encode_conversations(rows, notes))


def _largest(found: list[HarmlessTraffic]) -> list[HarmlessTraffic]:
    ascending = sorted(found, key=lambda each: each.packets_per_second)
    distinct = {(each.side, each.prefix): each for each in ascending}.values()
    return sorted(distinct, key=lambda each: -each.packets_per_second)[:MAX_HARMLESS]
