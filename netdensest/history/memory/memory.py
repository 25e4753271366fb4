"""The pyramid: blocks of seconds for an hour, of a minute or so for a day, and of minutes for weeks."""

import math
import threading
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from netdensest.history.memory.calendar import Calendar
from netdensest.history.memory.summary import RESOLUTION, Summary
from netdensest.history.memory.tier import FEW_ROWS, FIRST_ROWS, Entry, Head, Tier
from netdensest.records import WindowRecord
from netdensest.settings import Settings
from netdensest.settings.units import DAY, HOUR, MINUTE
from netdensest.windows.blocks import Block

WIDEST_BLOCKS = MINUTE // 4, 2 * MINUTE, 10 * MINUTE  # of each tier
SPANS = HOUR + 10 * MINUTE, DAY + HOUR  # of all but the last


def roll_up_widths(tick: int, scales: Sequence[int]) -> list[int]:
    """Those of the signals' `scales` above windows, and one more if the last tier can be wider than they are."""
    widths = [ticks * tick for ticks in scales[1:]]
    widest = WIDEST_BLOCKS[-1] // widths[-1] * widths[-1]
    return [*widths, widest] if widest > widths[-1] else widths


@dataclass(slots=True)
class Extremes:
    """Of the windows in a block that is filling."""

    peak_rate: float = 0.0
    least_rate: float = math.inf
    novelty: float = 0.0
    distance: float = -1.0
    match_time: int = 0

    def add(
        self, peak_rate: float, least_rate: float, novelty: float, distance: float, match_time: int
    ) -> None:
        if peak_rate > self.peak_rate:
            self.peak_rate = peak_rate
        if least_rate < self.least_rate:
            self.least_rate = least_rate
        if novelty > self.novelty:
            self.novelty = novelty
        if distance > self.distance:
            self.distance, self.match_time = distance, match_time


class Memory:
    """Other threads may read it while they hold `lock`."""

    def __init__(self, settings: Settings, widths: Sequence[int]) -> None:
        """`widths` are those of the roll-up."""
        self.settings, self.calendar, self.lock = settings, Calendar(), threading.Lock()
        by_scale = [settings.window, *widths]
        self.scales = [max(sum(width <= widest for width in by_scale) - 1, 0) for widest in WIDEST_BLOCKS]
        self.tiers = [
            Tier(by_scale[scale], FEW_ROWS if settings.has_watches else FIRST_ROWS) for scale in self.scales
        ]
        self.unsaved: list[Entry] | None = None  # collects the new entries, for whoever stores them
        self._extremes = [Extremes() for _ in self.tiers]
        self.resolution, self._serial = RESOLUTION, 0

    def note(self, record: WindowRecord, start: int) -> None:
        """Call for each window, before the blocks that it completes."""
        self.calendar.see(start)
        rate, nearest = record.packets / record.seconds, record.nearest
        match = (nearest.distance, nearest.window * self.settings.window) if nearest else (-1.0, 0)
        self._extremes[0].add(rate, rate, record.novelty, *match)

    def add(self, block: Block, *, is_open: bool = False) -> list[tuple[int, Summary]]:
        """Keep it in the tiers of its scale, which are returned. An open block is replaced when it is complete."""
        numbers = [number for number, scale in enumerate(self.scales) if scale == block.scale]
        summary = Summary.of(block.sources, self.resolution) if numbers else None
        return [(number, self._keep(number, block, summary, is_open)) for number in numbers if summary]

    def restore(self, entries: Iterable[Entry]) -> None:
        """Those made with other prefix lengths do not compare, and are left out."""
        last, lengths = None, (self.settings.prefix_v4, self.settings.prefix_v6)
        with self.lock:
            for entry in entries:
                if last is None or entry.head["serial"] > last["serial"]:
                    last = entry.head.copy()
                if (entry.head["prefix_v4"], entry.head["prefix_v6"]) == lengths:
                    self.tiers[number := int(entry.head["tier"])].add(entry)
                    if number < len(SPANS):
                        self._expire(number)
        if last is not None:
            self._serial = int(last["serial"]) + 1
            self.calendar = Calendar(int(last["trusted"]), int(last["held"]), int(last["end"]))

    def horizon(self, tier: int) -> int:
        """What ended before this is past that tier's span."""
        span = min([*SPANS, self.settings.remember][tier], self.settings.remember)
        return (self.calendar.trusted or 0) - span

    def _keep(self, number: int, block: Block, summary: Summary, is_open: bool) -> Summary:
        seen, settings, calendar = self._extremes[number], self.settings, self.calendar
        rate = block.packets * 1e9 / (block.end - block.start)
        marks = (
            seen.peak_rate or rate,
            min(seen.least_rate, seen.peak_rate or rate),
            seen.novelty,
            seen.distance,
            seen.match_time,
        )
        if number + 1 < len(self.tiers):
            self._extremes[number + 1].add(*marks)
        if not is_open:
            self._extremes[number] = Extremes()
        place = (
            number,
            settings.prefix_v4,
            settings.prefix_v6,
            settings.window,
            self._serial,
            block.start,
            block.end,
            block.packets,
        )
        entry = Entry.of(
            np.array((*place, calendar.trusted or block.end, calendar.held, *marks), Head), summary
        )
        with self.lock:
            if self.tiers[number].add(entry):
                self._serial += 1
                if self.unsaved is not None:
                    self.unsaved.append(entry)
            self._expire(number)
        return summary

    def _expire(self, number: int) -> None:
        """A finer tier is also bounded in blocks, since the calendar may stand still for a day."""
        tier = self.tiers[number]
        live = tier.live()
        is_over = tier.heads["end"][live] < self.horizon(number)
        if number < len(SPANS):
            is_over[: -(SPANS[number] // tier.width + 2)] = True
        if is_over.any():
            tier.drop(live[is_over])
