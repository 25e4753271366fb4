"""What becomes of a window, which `windows/intake.py` has made of the input.

Window ──▶ match ──▶ store ──▶ roll up ──▶ judge ──▶ remember ──▶ Records
           history   history   windows     episodes  memory
"""

from copy import deepcopy
from typing import Any

import msgspec

from netdensest.episodes.herald import Progress
from netdensest.episodes.lookout import KINDS
from netdensest.episodes.novelty import Distance, distance_to_normal
from netdensest.episodes.signatures import Catalogue
from netdensest.episodes.tracker import Knowledge, Tracker
from netdensest.episodes.tuning import SCALES
from netdensest.history.history import History
from netdensest.history.matcher import check_pace, find_nearest
from netdensest.history.memory.lookback import Retrospect
from netdensest.history.memory.memory import Memory, roll_up_widths
from netdensest.history.memory.summary import RESOLUTION
from netdensest.history.query import Query
from netdensest.records import Nearest, Record, WindowRecord
from netdensest.settings import Settings
from netdensest.settings.units import SECOND, rfc3339
from netdensest.windows.blocks import MOST_SOURCES, Block, RollUp
from netdensest.windows.windower import Window


def roll_up_for(settings: Settings) -> RollUp:
    """One serves the signals and the memory."""
    return RollUp(roll_up_widths(settings.window, SCALES))


class Analysis:
    """Windows to records. It does no I/O and never reads the wall clock."""

    def __init__(
        self, settings: Settings, catalogue: Catalogue | None = None, watch: str | None = None
    ) -> None:
        self.watch = watch
        self.history = History(settings.history, settings.memory_limit, settings.long_history)
        self.roll_up = roll_up_for(settings)
        self.memory = Memory(settings, self.roll_up.widths)
        self.retrospect = Retrospect(self.memory)
        self.tracker = Tracker(settings, self.history, self.memory, catalogue or Catalogue(), watch)
        self.progress: list[Progress] = []  # of episodes, in the last step
        self.reconfigure(settings)

    def process(self, window: Window, query: Query) -> list[Record]:
        """The window's record, and after it those of the episodes that it started, raised or ended."""
        self.tracker.reset_wanted |= window.begins_anew
        record, distance = self._match(window, query)
        self.history.add(window, query)
        before, blocks = self._roll_up(window)
        self._judge(record, window, distance, before, blocks)
        self._remember(record, before, blocks)
        return [record, *self._news()]

    def remember_open_blocks(self) -> None:
        """So that a stop leaves no gap. Each is replaced once it is complete."""
        for block in self.roll_up.open_blocks():
            self.retrospect.add(block, is_open=True)

    def silence(self, since: int, until: int) -> list[Record]:
        """A live link has sent nothing between these times."""
        self.progress = self.tracker.silence(since, until)
        return self._news()

    def retire(self) -> list[Record]:
        self.progress = self.tracker.retire()
        return self._news()

    def fit(self, room: float, history_bytes: int) -> None:
        """Keep within this part of what a lone watch may take."""
        self.history.memory_limit, self.history.room = history_bytes, room
        self.roll_up.most = max(int(MOST_SOURCES * room), MOST_SOURCES // 32)
        self.memory.resolution = max(int(RESOLUTION * room), RESOLUTION // 32)

    def reconfigure(self, settings: Settings) -> None:
        check_pace(settings)
        self.settings = self.tracker.settings = self.memory.settings = settings
        self.history.memory_limit = settings.memory_limit

    def snapshot(self) -> dict[str, Any]:
        return {
            "history": self.history.snapshot(),
            **deepcopy({"roll_up": self.roll_up, "tracker": self.tracker.known}),
        }

    def restore(self, saved: dict[str, Any]) -> None:
        self.history.restore(saved["history"])
        self.roll_up = msgspec.convert(saved["roll_up"], RollUp, from_attributes=True)
        self.tracker.known = msgspec.convert(saved["tracker"], Knowledge, from_attributes=True)

    def _match(self, window: Window, query: Query) -> tuple[WindowRecord, Distance | None]:
        """The record so far, and the distance to the nearest normal window."""
        history, settings, now = self.history, self.settings, self.history.clock(window)
        candidates = history.candidates(now, settings.min_age)
        match = find_nearest(history, candidates, window, query, settings, history.winners)
        nearest = None
        if match:
            tick, start, clock, *_ = history.entries[match.number].item()
            nearest = Nearest(tick, rfc3339(start), (now - clock) / SECOND, match.distance)
        record = WindowRecord(
            window=window.tick,
            time=rfc3339(window.start),
            seconds=window.duration / SECOND,
            packets=window.sources.packets,
            sources=len(window.sources),
            operations=match.operations if match else 0,
            nearest=nearest,
            method=match.method if match else None,
            patterns=self.tracker.catalogue.shares(window.sources, window.samples),
            bytes=window.bytes,
            watch=self.watch,
        )
        return record, distance_to_normal(history, match, window, query, settings)

    def _roll_up(self, window: Window) -> tuple[list[Block], list[Block]]:
        """The blocks that close before the window; and its own, with those that it completes."""
        block = Block.of(window)
        if window.is_partial:
            return [], [block]
        return self.roll_up.close_before(block.end), [block, *self.roll_up.add(block)]

    def _judge(
        self,
        record: WindowRecord,
        window: Window,
        distance: Distance | None,
        before: list[Block],
        blocks: list[Block],
    ) -> None:
        tracker, novelty, record.learning = self.tracker, 0.0, self.tracker.is_learning
        if window.is_partial:  # to the signals, it is a break
            tracker.known.pulse.interrupt()
            self.progress, record.blind = [], dict.fromkeys(KINDS, "learning")
        else:
            novelty, self.progress = tracker.step(window, distance, before, blocks)
            record.blind = tracker.known.lookout.blind
        record.novelty, record.novel = round(novelty, 2), novelty >= tracker.threshold
        record.episodes = [each.episode for each in tracker.open_records]
        record.episode = max(record.episodes, default=None)

    def _remember(self, record: WindowRecord, before: list[Block], blocks: list[Block]) -> None:
        kept = [self.retrospect.add(block) for block in before]
        self.memory.note(record, blocks[0].start)
        kept += [self.retrospect.add(block) for block in blocks if block.scale in self.memory.scales]
        if any(kept):
            record.lookback = self.retrospect.latest or msgspec.UNSET

    def _news(self) -> list[Record]:
        return [progress.record for progress in self.progress if progress.is_news]
