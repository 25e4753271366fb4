"""The archive stores summaries of past traffic in three tiers.

It keeps blocks of a few seconds for an hour, blocks of about a minute for a day, and blocks of several minutes for
as long as `remember` says.
"""

import math
import sys
import threading
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from netdensest.history.archive.conversation_roll_up import ConversationRollUp
from netdensest.history.archive.retention_clock import RetentionClock
from netdensest.history.archive.summary import RESOLUTION, BlockSummary
from netdensest.history.archive.tier import INITIAL_ROWS, INITIAL_ROWS_PER_WATCH, BlockHead, StoredBlock, Tier
from netdensest.records import Nearest
from netdensest.settings import Settings
from netdensest.settings.units import DAY, HOUR, MINUTE, SECOND
from netdensest.windows.blocks import Block
from netdensest.windows.windower import Window

# The widest block of each tier, in nanoseconds. A tier takes the widest scale within its limit.
MAX_BLOCK_WIDTHS = MINUTE // 4, 2 * MINUTE, 10 * MINUTE
TIER_SPANS = HOUR + 10 * MINUTE, DAY + HOUR  # how far each tier reaches back; the last uses `remember`
MIN_BLOCKS = 4  # a tier with no more is not thinned
SPARE_BLOCKS = 2  # a tier may hold this many more than fill its span, for the partial ones at both ends


def roll_up_widths(tick: int, scales: Sequence[int]) -> list[int]:
    """Return the widths, in nanoseconds, of the blocks that windows are rolled up into.

    They are the signals' `scales` (in ticks) after the first, and one more if the last tier can take wider
    blocks.
    """
    widths = [ticks * tick for ticks in scales[1:]]
    widest = MAX_BLOCK_WIDTHS[-1] // widths[-1] * widths[-1]
    return [*widths, widest] if widest > widths[-1] else widths


def tier_scales(tick: int, widths: Sequence[int]) -> list[int]:
    """Return the scale of each tier's blocks, given the `roll_up_widths`. Scale 0 is a single window."""
    return [max(sum(width <= widest for width in (tick, *widths)) - 1, 0) for widest in MAX_BLOCK_WIDTHS]


@dataclass(slots=True)
class Extremes:
    """The extreme values among the windows of a block that is still filling."""

    peak_rate: float = 0.0  # packets a second
    min_rate: float = math.inf
    novelty: float = 0.0
    distance: float = -1.0  # the largest distance of a window to its match; -1 if none had one
    match_time: int = 0  # when that match began

    def add(
        self, peak_rate: float, min_rate: float, novelty: float, distance: float, match_time: int
    ) -> None:
        if peak_rate > self.peak_rate:
            self.peak_rate = peak_rate
        if min_rate < self.min_rate:
            self.min_rate = min_rate
        if novelty > self.novelty:
            self.novelty = novelty
        if distance > self.distance:
            self.distance, self.match_time = distance, match_time


class BlockArchive:
    """The summaries of one watch's past blocks, in tiers. Other threads may read it while they hold `lock`."""

    def __init__(self, settings: Settings, widths: Sequence[int]) -> None:
        """Make an empty archive for blocks of the `widths` that `roll_up_widths` returns."""
        self.settings, self.retention_clock, self.lock = settings, RetentionClock(), threading.Lock()
        by_scale = [settings.window, *widths]
        self.scales = tier_scales(settings.window, widths)
        self.tiers = [
            Tier(by_scale[scale], INITIAL_ROWS_PER_WATCH if settings.has_watches else INITIAL_ROWS)
            for scale in self.scales
        ]
        self.unsaved: list[StoredBlock] | None = None  # not yet written; None until a writer sets a list
        self._extremes = [Extremes() for _ in self.tiers]
        self.conversations = ConversationRollUp([tier.width for tier in self.tiers])
        self.resolution = RESOLUTION  # of new summaries; lower when watches share the memory limit
        self.max_bytes = sys.maxsize  # beyond it, a tier keeps only every second block in memory, and so on
        self.strides = [1] * len(self.tiers)
        self._serial = 0  # of the next block

    @property
    def nbytes(self) -> int:
        return sum(tier.nbytes for tier in self.tiers)

    def observe_window(self, window: Window, novelty: float = 0.0, nearest: Nearest | None = None) -> None:
        """Take a window into account in the retention clock and in its block's extremes.

        Call this for each window, before adding the blocks that it completes.
        """
        self.retention_clock.observe(window.start)
        rate = window.sources.packets / (window.duration / SECOND)
        match = (nearest.distance, nearest.window * self.settings.window) if nearest else (-1.0, 0)
        self._extremes[0].add(rate, rate, novelty, *match)

    def add(self, block: Block, *, is_open: bool = False) -> list[tuple[int, BlockSummary]]:
        """Store a block in the tiers of its scale, and return a tier's index and the summary for each.

        An open block is one that is still filling. It is replaced when it is complete.
        """
        numbers = [number for number, scale in enumerate(self.scales) if scale == block.scale]
        summary = BlockSummary.of(block.sources, self.resolution) if numbers else None
        return [(number, self._keep(number, block, summary, is_open)) for number in numbers if summary]

    def restore(self, entries: Iterable[StoredBlock]) -> None:
        """Load stored blocks. Those made with other prefix lengths are not comparable, and are left out."""
        last, lengths = None, (self.settings.prefix_v4, self.settings.prefix_v6)
        with self.lock:
            for entry in entries:
                if last is None or entry.head["serial"] > last["serial"]:
                    last = entry.head.copy()
                if (entry.head["prefix_v4"], entry.head["prefix_v6"]) == lengths:
                    if self._add(number := int(entry.head["tier"]), replace(entry, details=b"")):
                        self.conversations.note_stored(entry)
                    if number < len(TIER_SPANS):
                        self._expire(number)
        if last is not None:
            self._serial = int(last["serial"]) + 1
            self.retention_clock = RetentionClock(int(last["trusted"]), int(last["held"]), int(last["end"]))

    def expiry(self, tier: int) -> int:
        """Return the time before which a block of this tier must have ended to expire."""
        span = min([*TIER_SPANS, self.settings.remember][tier], self.settings.remember)
        return (self.retention_clock.trusted or 0) - span

    def _keep(self, number: int, block: Block, summary: BlockSummary, is_open: bool) -> BlockSummary:
        """Store a block in the tier `number`, and pass its extremes on to the next tier."""
        extremes, settings, retention_clock = self._extremes[number], self.settings, self.retention_clock
        rate = block.packets * 1e9 / (block.end - block.start)
        statistics = (
            extremes.peak_rate or rate,
            min(extremes.min_rate, extremes.peak_rate or rate),
            extremes.novelty,
            extremes.distance,
            extremes.match_time,
        )
        if number + 1 < len(self.tiers):
            self._extremes[number + 1].add(*statistics)
        if not is_open:
            self._extremes[number] = Extremes()
        identity = (
            number,
            settings.prefix_v4,
            settings.prefix_v6,
            settings.window,
            self._serial,
            block.start,
            block.end,
            block.packets,
        )
        clock = retention_clock.trusted or block.end, retention_clock.ahead_for
        counted = self.conversations.count(
            number, block.end, is_open=is_open, expiry=self.expiry(len(self.tiers) - 1)
        )
        totals = (counted.since, counted.unobserved, counted.packets, counted.octets) if counted else (0,) * 4
        head = np.array((*identity, *clock, *statistics, *totals, bool(counted)), BlockHead)
        entry = StoredBlock.of(head, summary, counted.conversations if counted else b"")
        self.conversations.note_stored(entry)
        with self.lock:
            # Conversations that are written to disk are read from there.
            if self._add(number, entry if self.unsaved is None else replace(entry, details=b"")):
                self._serial += 1
                if self.unsaved is not None:
                    self.unsaved.append(entry)
            self._expire(number)
        return summary

    def _add(self, number: int, entry: StoredBlock) -> bool:
        """Hold a block in memory unless its tier's stride skips it. Return False if a fuller one has its time."""
        tier = self.tiers[number]
        if (int(entry.head["end"]) - 1) // tier.width % self.strides[number]:
            return True
        is_kept = tier.add(entry)
        while self.nbytes > self.max_bytes:
            number = max(range(len(self.tiers)), key=lambda each: self.tiers[each].nbytes)
            tier, live = self.tiers[number], self.tiers[number].live()
            if len(live) <= MIN_BLOCKS:
                break
            self.strides[number] *= 2
            tier.drop(live[(tier.heads["end"][live] - 1) // tier.width % self.strides[number] > 0])
        return is_kept

    def _expire(self, number: int) -> None:
        """Drop a tier's expired blocks.

        The finer tiers are also limited in their number of blocks, since the retention clock may stand still
        for a day.
        """
        tier = self.tiers[number]
        live = tier.live()
        is_expired = tier.heads["end"][live] < self.expiry(number)
        if number < len(TIER_SPANS):
            is_expired[: -(TIER_SPANS[number] // tier.width + SPARE_BLOCKS)] = True
        if is_expired.any():
            tier.drop(live[is_expired])
