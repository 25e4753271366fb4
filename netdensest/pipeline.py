"""The one place that wires the stages: batches, windows, matches, records."""

import logging
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from copy import deepcopy
from typing import Any

import msgspec
import numpy as np

from netdensest.capture.audit import Audit
from netdensest.capture.batch import Batch, Frames
from netdensest.capture.decode import FrameDecoder
from netdensest.capture.doubts import Doubts
from netdensest.capture.flows.decoder import FlowDecoder
from netdensest.capture.layers.walk import OUTERMOST, tunnel_ports
from netdensest.capture.sampler import ROWS_A_WINDOW, Sampler
from netdensest.episodes.herald import Progress
from netdensest.episodes.lookout import KINDS
from netdensest.episodes.novelty import distance_to_normal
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
from netdensest.settings.options import settings_of
from netdensest.settings.units import SECOND, rfc3339
from netdensest.windows.blocks import MOST_SOURCES, Block, RollUp
from netdensest.windows.cutter import Cutter, Event
from netdensest.windows.router import Router
from netdensest.windows.windower import Window

log = logging.getLogger(__name__)

RECORD_WINDOW = 10 * SECOND  # for NetFlow and IPFIX, unless the width is set


class Intake:
    """Frames to windows: the half of the pipeline whose work grows with the packets."""

    def __init__(
        self,
        settings: Settings,
        *,
        flows: bool = False,
        plays: bool = True,
        headers: bool = False,
        watches: bool = False,
    ) -> None:
        """With `flows`, frames hold flow datagrams. With `headers`, windows get a sample of those. Without `watches`,
        the input stays whole, whatever the settings say."""
        ports, is_inner = (
            tunnel_ports(each.parts for each in settings.tunnel_ports),
            settings.tunnels == "inner",
        )
        self._frames = FrameDecoder(
            ports if is_inner else OUTERMOST, Sampler(settings.window) if headers else None
        )
        self._audit, self.doubts = Audit(ports, opens_tunnels=is_inner), Doubts()
        self.flows = FlowDecoder(settings, self._frames, plays=plays) if flows else None
        self.cutter = Cutter(settings)
        self.router: Router | None = None
        self._record_ticks, self._may_route, self._is_wide = (
            RECORD_WINDOW // Settings().window,
            watches,
            False,
        )
        self.reconfigure(settings)

    def reconfigure(self, settings: Settings) -> list[Event]:
        """Returns the last windows of the watches that are gone."""
        self._settings, events = settings, []
        if self.router:
            events = self.router.reconfigure(settings)
        if self._may_route and settings.has_watches != bool(self.router):
            events += self.finish()
            self.cutter, self.router = Cutter(settings), Router(settings) if settings.has_watches else None
        self.cutter.reconfigure(settings)
        classes = self.router.classes if self.router else None
        self._frames.classify, self._frames.labels = classes, classes.labels if classes else frozenset()
        if sampler := self._frames.sampler:
            sampler.wants = (lambda _: None) if self.router else self.cutter.filter.wants
            sampler.keeps_frames = (
                any(settings_of(settings, name).evidence for name in self.cutters) or settings.evidence
            )
        return events

    @property
    def cutters(self) -> Mapping[str | None, Cutter]:
        """By watch."""
        return dict(self.router.cutters.items()) if self.router else {None: self.cutter}

    @property
    def skipped(self) -> Counter[str]:
        counts = [cutter.windower.skipped for cutter in self.cutters.values()]
        return sum(map(Counter.copy, counts), self.router.skipped.copy() if self.router else Counter())

    def decode(self, data: np.ndarray, frames: Frames) -> Batch:
        if self.flows:
            return self.flows.decode_frames(data, frames)
        batch = self._frames(data, frames)
        batch.doubts += self._audit(data, frames)
        return batch

    def select(self, batch: Batch) -> Batch:
        """For those who count sources without windows."""
        return self.cutter.select(self._noted(batch))

    def add(self, batch: Batch) -> list[Event]:
        return (self.router or self.cutter).add(self._noted(batch))

    def advance(self, now: int) -> list[Event]:
        """A live input has paused, and holds nothing from before `now`, unless that is 0."""
        if self.router:
            return self.router.advance(now)
        return self.cutter.advance(now) + (self.cutter.listen(now) if now else [])

    def finish(self) -> list[Event]:
        if self.flows:
            self.flows.finish()
        return (self.router or self.cutter).finish()

    def events(self, batches: Iterable[Batch]) -> Iterator[Event]:
        for batch in batches:
            yield from self.add(batch)
        yield from self.finish()

    def windows(self, batches: Iterable[Batch]) -> Iterator[Window]:
        return (event for event in self.events(batches) if isinstance(event, Window))

    def _noted(self, batch: Batch) -> Batch:
        self.doubts.note(batch.doubts)
        self.cutter.windower.allow_disorder(batch.disorder)
        if self._frames.sampler:
            self._frames.sampler.rows = self.router.rows if self.router else ROWS_A_WINDOW
        if self.flows:
            self._follow_the_exporters(self.flows)
        return batch

    def _follow_the_exporters(self, flows: FlowDecoder) -> None:
        if flows.is_coarse != self._is_wide and self._settings.window == Settings().window:
            self._is_wide, reason = (
                flows.is_coarse,
                "NetFlow and IPFIX records are late and coarse, so windows are 10 s wide",
            )
            log.info(
                "%s; --window overrides it",
                reason if self._is_wide else "sFlow is ample, so windows are narrow",
            )
        self.cutter.widen(ticks := self._record_ticks if self._is_wide else 1)
        if self.router:
            self.router.record_ticks = ticks
        while flows.scaling.changes:
            exporter, time = flows.scaling.changes.pop()
            log.info("%s has stated its sampling rate, so what is normal is learned afresh", exporter.name)
            is_split = self._settings.split in ("exporter", "interface")
            for name, cutter in self.cutters.items():
                if not is_split or (name or "").partition("/")[0] == exporter.name:
                    cutter.begin_anew(time)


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
        history, tracker, settings = self.history, self.tracker, self.settings
        tracker.reset_wanted |= window.begins_anew
        now, learning = history.clock(window), tracker.is_learning
        candidates = history.candidates(now, settings.min_age)
        match = find_nearest(history, candidates, window, query, settings, history.winners)
        nearest = None
        if match:
            tick, start, clock, *_ = history.entries[match.number].item()
            nearest = Nearest(tick, rfc3339(start), (now - clock) / SECOND, match.distance)
        distance = distance_to_normal(history, match, window, query, settings)
        history.add(window, query)
        block = Block.of(window)
        if window.is_partial:  # it is matched, but to the signals it is a break
            before, blocks, novelty, self.progress = [], [block], 0.0, []
            tracker.known.pulse.interrupt()
        else:
            before = self.roll_up.close_before(block.end)
            blocks = [block, *self.roll_up.add(block)]
            novelty, self.progress = tracker.step(window, distance, before, blocks)
        episodes = [record.episode for record in tracker.open_records]
        record = WindowRecord(
            window=window.tick,
            time=rfc3339(window.start),
            seconds=window.duration / SECOND,
            packets=block.packets,
            sources=len(window.sources),
            operations=match.operations if match else 0,
            nearest=nearest,
            novelty=round(novelty, 2),
            novel=novelty >= tracker.threshold,
            learning=learning,
            episode=max(episodes, default=None),
            patterns=tracker.catalogue.shares(window.sources, window.samples),
            episodes=episodes,
            method=match.method if match else None,
            blind=dict.fromkeys(KINDS, "learning") if window.is_partial else tracker.known.lookout.blind,
            bytes=window.bytes,
            watch=self.watch,
        )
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
        """Keep within this part of the memory that a lone watch may take."""
        self.history.memory_limit, self.tracker.room = history_bytes, room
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

    def _remember(self, record: WindowRecord, before: list[Block], blocks: list[Block]) -> None:
        kept = [self.retrospect.add(block) for block in before]
        self.memory.note(record, blocks[0].start)
        kept += [self.retrospect.add(block) for block in blocks if block.scale in self.memory.scales]
        if any(kept):
            record.lookback = self.retrospect.latest or msgspec.UNSET

    def _news(self) -> list[Record]:
        return [progress.record for progress in self.progress if progress.is_news]
