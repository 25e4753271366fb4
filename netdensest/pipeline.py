"""The one place that wires the stages: batches, windows, matches, records."""

import io
import logging
from collections.abc import Iterable, Iterator
from copy import deepcopy
from typing import Any, cast

import msgspec
import numpy as np

from netdensest.capture.audit import Audit
from netdensest.capture.batch import Batch, Frames
from netdensest.capture.decode import FrameDecoder
from netdensest.capture.doubts import Doubts
from netdensest.capture.flows.decoder import FlowDecoder
from netdensest.capture.layers.kinds import LINK, RAW
from netdensest.capture.layers.walk import OUTERMOST, tunnel_ports
from netdensest.capture.reader import Reader
from netdensest.capture.sampler import Sampler
from netdensest.capture.synthetic import Backbone, spoofed, write_pcap
from netdensest.episodes.herald import Progress
from netdensest.episodes.lookout import KINDS
from netdensest.episodes.novelty import distance_to_normal
from netdensest.episodes.tracker import Knowledge, Tracker
from netdensest.episodes.tuning import LEARNING, SCALES
from netdensest.history.history import History
from netdensest.history.matcher import check_pace, find_nearest
from netdensest.history.memory.lookback import Retrospect, warm_up_tiers
from netdensest.history.memory.memory import Memory, roll_up_widths
from netdensest.history.query import Query
from netdensest.records import Nearest, Record, WindowRecord
from netdensest.settings import Settings
from netdensest.settings.addresses import Prefix
from netdensest.settings.units import SECOND, rfc3339
from netdensest.windows.blocks import Block, RollUp
from netdensest.windows.counts import SourceCounts
from netdensest.windows.cutter import Cutter
from netdensest.windows.windower import Window

log = logging.getLogger(__name__)

RECORD_WINDOW = 10 * SECOND  # for NetFlow and IPFIX, unless the width is set


class Intake:
    """Frames to windows: the half of the pipeline whose work grows with the packets."""

    def __init__(
        self, settings: Settings, *, flows: bool = False, plays: bool = True, headers: bool = False
    ) -> None:
        """With `flows`, frames are taken to hold flow datagrams. With `headers`, windows get a sample of those."""
        self.doubts, self.cutter = Doubts(), Cutter(settings)
        ports, is_inner = (
            tunnel_ports(each.parts for each in settings.tunnel_ports),
            settings.tunnels == "inner",
        )
        self._frames = FrameDecoder(
            ports if is_inner else OUTERMOST, Sampler(settings.window) if headers else None
        )
        self._audit = Audit(ports, opens_tunnels=is_inner)
        self.flows = FlowDecoder(settings, self._frames, plays=plays) if flows else None
        self._record_ticks = RECORD_WINDOW // settings.window if settings.window == Settings().window else 1
        self.reconfigure(settings)

    def reconfigure(self, settings: Settings) -> None:
        self.cutter.reconfigure(settings)
        if sampler := self._frames.sampler:
            sampler.wants, sampler.keeps_frames = self.cutter.filter.wants, settings.evidence

    def decode(self, data: np.ndarray, frames: Frames) -> Batch:
        if self.flows:
            return self.flows.decode_frames(data, frames)
        batch = self._frames(data, frames)
        batch.doubts += self._audit(data, frames)
        return batch

    def select(self, batch: Batch) -> Batch:
        """For those who count sources without windows."""
        return self.cutter.select(self._noted(batch))

    def add(self, batch: Batch) -> list[Window]:
        windows = self.cutter.add(self._noted(batch))
        if self.flows and (changed_at := self.flows.scaling.changed_at):
            for place, window in enumerate(windows):
                if window.start + window.duration > changed_at:
                    self.flows.scaling.changed_at, windows[place] = None, window._replace(begins_anew=True)
                    break
        return windows

    def finish(self) -> list[Window]:
        if self.flows:
            self.flows.finish()
        return self.cutter.finish()

    def windows(self, batches: Iterable[Batch]) -> Iterator[Window]:
        for batch in batches:
            yield from self.add(batch)
        yield from self.finish()

    def _noted(self, batch: Batch) -> Batch:
        self.doubts.note(batch.doubts)
        self.cutter.windower.allow_disorder(batch.disorder)
        ticks = self._record_ticks if self.flows and self.flows.is_coarse else 1
        if ticks != self.cutter.windower.least_ticks:
            reason = "NetFlow and IPFIX records are late and coarse, so windows are 10 s wide"
            log.info(
                "%s; --window overrides it", reason if ticks > 1 else "sFlow is ample, so windows are narrow"
            )
            self.cutter.widen(ticks)
        return batch


def roll_up_for(settings: Settings) -> RollUp:
    """One serves the signals and the memory."""
    return RollUp(roll_up_widths(settings.window, SCALES))


class Analysis:
    """Windows to records. It does no I/O and never reads the wall clock."""

    def __init__(self, settings: Settings) -> None:
        self.history = History(settings.history, settings.memory_limit, settings.long_history)
        self.roll_up = roll_up_for(settings)
        self.memory = Memory(settings, self.roll_up.widths)
        self.retrospect = Retrospect(self.memory)
        self.tracker = Tracker(settings, self.history, self.memory)
        self.progress: list[Progress] = []  # of episodes, in the last step
        self.reconfigure(settings)

    def process(self, window: Window, query: Query) -> list[Record]:
        """The window's record, and after it those of the episodes that it started, raised or ended."""
        history, tracker, settings = self.history, self.tracker, self.settings
        if window.begins_anew:
            log.info("an exporter has stated its sampling rate, so what is normal is learned afresh")
            tracker.reset_wanted = True
        now, learning = history.clock(window), tracker.is_learning
        candidates = history.candidates(now, settings.min_age)
        match = find_nearest(history, candidates, window, query, settings)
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


def warm_up() -> None:
    """Compile or load the kernels now, on a little synthetic traffic, rather than while packets wait."""
    settings = Settings(finalists=1, history=8, ignore=(Prefix("0.0.0.0/8"),))
    intake, analysis, capture = Intake(settings, headers=True), Analysis(settings), io.BytesIO()
    calm = map(Backbone(50).packets, range(LEARNING + 8))
    write_pcap(capture, [*calm, *[spoofed(20_000, np.random.default_rng(0))] * 12])
    capture.seek(0)
    batches = Reader(cast(io.RawIOBase, capture), "synthetic traffic").batches(intake.decode)
    for window in intake.windows(batches):
        analysis.process(window, Query(window.sources))
    analysis.remember_open_blocks()
    odd = Frames(np.zeros(1, np.int64), *np.array([[0], [40], [RAW - LINK], [40]], np.int32))  # for the walk
    Intake(settings).decode(np.frombuffer(bytearray(b"\x60" * 40), np.uint8), odd)
    warm_up_tiers()
    SourceCounts.of([window.sources.as_batch()])  # the path of IPv6 and of weights
    Analysis(settings).restore(analysis.snapshot())
