"""Frames to windows: the half of the pipeline whose work grows with the packets."""

import logging
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping

import numpy as np

from netdensest.capture.audit import Audit
from netdensest.capture.batch import Batch, Frames
from netdensest.capture.decode import FrameDecoder
from netdensest.capture.doubts import Doubts
from netdensest.capture.flows.decoder import FlowDecoder
from netdensest.capture.layers.walk import OUTERMOST, tunnel_ports
from netdensest.capture.sampler import ROWS_A_WINDOW, Sampler
from netdensest.settings import Settings
from netdensest.settings.options import settings_of
from netdensest.settings.units import SECOND
from netdensest.windows.cutter import Cutter, Event
from netdensest.windows.router import Router
from netdensest.windows.windower import Window

log = logging.getLogger(__name__)

RECORD_WINDOW = 10 * SECOND  # for NetFlow and IPFIX, unless the width is set


class Intake:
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
        ports = tunnel_ports(each.parts for each in settings.tunnel_ports)
        is_inner = settings.tunnels == "inner"
        self._frames = FrameDecoder(
            ports if is_inner else OUTERMOST, Sampler(settings.window) if headers else None
        )
        self._audit, self.doubts = Audit(ports, opens_tunnels=is_inner), Doubts()
        self.flows = FlowDecoder(settings, self._frames, plays=plays) if flows else None
        self.cutter = Cutter(settings)
        self.router: Router | None = None
        self._record_ticks = RECORD_WINDOW // Settings().window
        self._may_route = watches
        self._is_wide = False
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
            self._is_wide = flows.is_coarse
            reason = "NetFlow and IPFIX records are late and coarse, so windows are 10 s wide"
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
