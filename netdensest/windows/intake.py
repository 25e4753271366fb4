"""Turns frames into windows. This is the half of the pipeline whose work grows with the number of packets."""

import logging
from collections import Counter, deque
from collections.abc import Iterable, Iterator, Mapping

import numpy as np

from netdensest.capture.batch import Batch, Frames
from netdensest.capture.decode import FrameDecoder
from netdensest.capture.files import Captures
from netdensest.capture.flows.decoder import FlowDecoder
from netdensest.capture.flows.scaling import Scaling
from netdensest.capture.input_checks import InputChecks
from netdensest.capture.input_warnings import InputWarnings
from netdensest.capture.layers.walk import NO_TUNNEL_PORTS, tunnel_ports
from netdensest.capture.logs.interpretation import LogInterpreter
from netdensest.capture.logs.playback import Playback
from netdensest.capture.reader import BUFFER_BYTES
from netdensest.capture.sampler import Sampler
from netdensest.settings import Settings
from netdensest.settings.memory_budget import MemoryBudget
from netdensest.settings.units import SECOND, Automatic
from netdensest.windows.clock import LOOKAHEAD_PACKETS
from netdensest.windows.cutter import Cutter, Event, InputWindow
from netdensest.windows.dispatcher import WatchDispatcher
from netdensest.windows.windower import Window

log = logging.getLogger(__name__)

FLOW_RECORD_WINDOW = 10 * SECOND  # for NetFlow and IPFIX, unless the width is set
FLOW_BUFFER_BYTES = 512 << 10  # of a capture of flow data, which grows severalfold when it is decoded
# A window may wait for so many entries, each of a later window.
MAX_OPEN_COARSE_WINDOWS = 2 * LOOKAHEAD_PACKETS


class Intake:
    """Decodes one input, and cuts it into the windows of each watch.

    Without watches, `cutter` takes everything; with them, `dispatcher` has a `Cutter` for each.
    """

    def __init__(
        self,
        settings: Settings,
        *,
        flows: bool = False,
        spreads: bool = True,
        headers: bool = False,
        watches: bool = False,
        logs_width: bool = False,
    ) -> None:
        """Set up the stages that the settings and these options ask for.

        With `flows`, the frames hold flow datagrams, whose records are spread over time if `spreads` is set. With
        `headers`, each window gets a sample of packet headers. Without `watches`, the input stays whole, whatever
        the settings say. With `logs_width`, a change of the windows' width is logged.
        """
        ports = tunnel_ports(each.parts for each in settings.tunnel_ports)
        is_inner = settings.tunnels == "inner"
        self._frames = FrameDecoder(
            ports if is_inner else NO_TUNNEL_PORTS, Sampler(settings.window) if headers else None
        )
        self._input_checks, self.input_warnings = InputChecks(ports, opens_tunnels=is_inner), InputWarnings()
        self.flows = FlowDecoder(settings, self._frames, spreads=spreads) if flows else None
        self._scaling = self.flows.scaling if self.flows else Scaling(settings)
        self.log_rows: Counter[str] = Counter()  # the rows of flow logs, by what became of them
        # The latest coarse intervals of a flow log.
        self._coarse: deque[tuple[int, int]] = deque(maxlen=MAX_OPEN_COARSE_WINDOWS)
        self.cutter = Cutter(settings)
        self.dispatcher: WatchDispatcher | None = None
        self._record_ticks = FLOW_RECORD_WINDOW // Settings().window
        self._uses_watches, self._logs_width = watches, logs_width
        self.is_wide = False  # whether windows have the width for flow records
        self.complete_between: tuple[int, int] | None = None  # as the latest batch of a flow log has it
        self.reconfigure(settings)

    def reconfigure(self, settings: Settings) -> list[Event]:
        """Apply new settings, and return the last windows of the watches that they remove."""
        self._settings, events = settings, []
        if self.dispatcher:
            events = self.dispatcher.reconfigure(settings)
        if self._uses_watches and settings.has_watches != bool(self.dispatcher):
            events += self.finish()
            self.cutter = Cutter(settings)
            self.dispatcher = WatchDispatcher(settings) if settings.has_watches else None
        self.cutter.reconfigure(settings)
        if self._uses_watches:
            budget = MemoryBudget(settings.memory_limit)
            self.cutter.windower.max_sources, self.cutter.max_rows = budget.window_sources, budget.window_rows
            self.cutter.spreader.max_records = budget.window_sources
        classifier = self.dispatcher.classifier if self.dispatcher else None
        self._frames.classify = classifier
        self._frames.labels = classifier.labels if classifier else frozenset()
        if sampler := self._frames.sampler:
            sampler.wants = (lambda _: None) if self.dispatcher else self.cutter.filter.wants
            sampler.keeps_frames = settings.evidence or any(
                dict(watch.overrides).get("evidence") for watch in settings.watches
            )
        return events

    @property
    def cutters(self) -> Mapping[str | None, Cutter]:
        """The `Cutter` of each watch by name, or the only one under None if there are no watches."""
        return dict(self.dispatcher.cutters.items()) if self.dispatcher else {None: self.cutter}

    @property
    def skipped(self) -> Counter[str]:
        """What is in no window, counted by reason over all watches."""
        counts = [cutter.windower.skipped for cutter in self.cutters.values()]
        return sum(
            map(Counter.copy, counts), self.dispatcher.skipped.copy() if self.dispatcher else Counter()
        )

    def decode(self, data: np.ndarray, frames: Frames) -> Batch:
        if self.flows:
            return self.flows.decode_frames(data, frames)
        batch = self._frames(data, frames)
        batch.input_warnings += self._input_checks(data, frames)
        return batch

    def playback(self, *, is_live: bool = False) -> Playback:
        """Return what turns the records of flow logs into batches for this intake."""
        window = self._settings.window
        interval = window * (self._record_ticks if isinstance(window, Automatic) else 1)
        interpret = LogInterpreter(self._settings, self._scaling, self.log_rows)
        return Playback(self._frames, interpret, interval, is_live=is_live)

    def read(self, captures: Captures) -> Iterator[Batch]:
        return captures.batches(self.decode, self.playback, FLOW_BUFFER_BYTES if self.flows else BUFFER_BYTES)

    def select(self, batch: Batch) -> Batch:
        """Filter and group a batch's sources, for callers that count them without windows."""
        return self.cutter.select(self._observe(batch))

    def add(self, batch: Batch) -> list[Event]:
        return self._marked((self.dispatcher or self.cutter).add(self._observe(batch)))

    def advance(self, now: int) -> list[Event]:
        """Return the windows and silences that are due while a live input pauses.

        The input holds nothing from before `now`, unless that is 0.
        """
        if self.dispatcher:
            return self.dispatcher.advance(now)
        return self.cutter.advance(now) + (self.cutter.report_silence(now) if now else [])

    def interrupt(self) -> list[Event]:
        """Close the open windows, because the system clock has been stepped."""
        events = (self.dispatcher or self.cutter).finish()
        for cutter in self.cutters.values():
            cutter.restart_silence()
        return events

    def finish(self) -> list[Event]:
        if self.flows:
            self.flows.finish()
        return self._marked((self.dispatcher or self.cutter).finish())

    def events(self, batches: Iterable[Batch]) -> Iterator[Event]:
        for batch in batches:
            yield from self.add(batch)
        yield from self.finish()

    def windows(self, batches: Iterable[Batch]) -> Iterator[Window]:
        return (event for event in self.events(batches) if isinstance(event, Window))

    def _observe(self, batch: Batch) -> Batch:
        """Note a batch's warnings and reordering, update the sampler and the window width, and return the batch."""
        self.input_warnings.note(batch.input_warnings)
        self.cutter.windower.allow_disorder(batch.disorder)
        if self._frames.sampler and self.dispatcher:
            self._frames.sampler.watch_rows = self.dispatcher.rows
        if batch.complete_between:
            self.complete_between = batch.complete_between
            self._set_width(is_wide=True)
        elif self.flows and not self.complete_between:
            self._set_width(is_wide=self.flows.is_coarse)
        if batch.coarse_between and batch.coarse_between not in self._coarse:
            self._coarse.append(batch.coarse_between)
        self._note_late_rates()
        return batch

    def _note_late_rates(self) -> None:
        """Restart learning where an exporter has stated its sampling rate late."""
        while self._scaling.changes:
            exporter, time = self._scaling.changes.pop()
            log.info("%s has stated its sampling rate, so what is normal is learned afresh", exporter.name)
            is_split = self._settings.split in ("exporter", "interface")
            for name, cutter in self.cutters.items():
                if not is_split or (name or "").partition("/")[0] == exporter.name:
                    cutter.reset_baseline_at(time)

    def _set_width(self, *, is_wide: bool) -> None:
        if is_wide != self.is_wide and isinstance(self._settings.window, Automatic):
            self.is_wide = is_wide
            reason = (
                "the input is flow records, so windows are 10 s wide"
                if is_wide
                else "enough sFlow is arriving, so windows are narrow again"
            )
            if self._logs_width:
                log.info("%s; --window overrides it", reason)
        self.cutter.widen(ticks := self._record_ticks if self.is_wide else 1)
        if self.complete_between and self._frames.sampler and isinstance(self._settings.window, Automatic):
            self._frames.sampler.run_ticks = ticks  # a log's batches hold whole windows
        if self.dispatcher:
            self.dispatcher.record_ticks = ticks

    def _marked(self, events: list[Event]) -> list[Event]:
        """Mark the windows that a flow log does not fill, and leave out the silences at its edges."""
        if not self.complete_between:
            return events
        since, until = self.complete_between
        marked: list[Event] = []
        for event in events:
            if isinstance(event, Window):
                is_complete = since <= event.start and event.start + event.duration <= until
                marked.append(self._widened(event._replace(is_judged=is_complete)))
            elif isinstance(event, InputWindow):
                marked.append(event._replace(window=self._widened(event.window)))
            elif since <= event.since <= event.until <= until:
                marked.append(event)
        return marked

    def _widened(self, window: Window) -> Window:
        """Give a window of a coarse interval its true length. It is then too unlike the others to be judged."""
        for time, end in self._coarse:
            if window.start <= time < window.start + window.duration < end:
                return window._replace(duration=end - window.start, is_judged=False)
        return window
