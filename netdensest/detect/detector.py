"""The one entry point of detection: a step goes in, and alarms come out."""

from bisect import bisect_right
from collections.abc import Iterator, Sequence
from statistics import median_high
from typing import NamedTuple, Protocol

from netdensest.detect.constants import NOVEL_SPREADS, SCALE_TICKS
from netdensest.detect.floods.detector import FloodAlarm, Span
from netdensest.detect.floods.keys import FloodKey
from netdensest.detect.link import LinkModel
from netdensest.detect.recent import WindowStats
from netdensest.detect.scale import Exclusion
from netdensest.detect.signals.signal import SourceAlarm
from netdensest.detect.step import Step, StepWindow
from netdensest.history.history import History
from netdensest.settings import Settings
from netdensest.settings.units import SECOND, format_duration
from netdensest.windows.blocks import Block, joined
from netdensest.windows.windower import Window


class SilenceAlarm(NamedTuple):
    """A report that a live link has sent nothing for far longer than it usually pauses."""

    why: str
    began: float  # in seconds of traffic
    began_at: int  # in nanoseconds since the epoch
    usual: Block  # from before it


class FloodAlarms(NamedTuple):
    """The flood alarms of one span. They are given together, since one attack may have several targets."""

    alarms: list[FloodAlarm]
    span: Span  # with the floods that are open already


Alarm = SourceAlarm | FloodAlarms | SilenceAlarm


class ReportedTraffic(Protocol):
    """The traffic that earlier alarms have reported. The detector leaves it out of what it judges and learns."""

    @property
    def is_open(self) -> bool:
        """Whether any of it is still being followed."""

    @property
    def is_calm(self) -> bool:
        """Whether the link's present traffic may serve as a sample of normal traffic all the same."""

    @property
    def active_until(self) -> float:
        """The traffic time at which the part that is being followed was last seen, or -1."""

    def flood_keys(self) -> list[FloodKey]:
        """Return the targets and vectors that belong to it."""

    def exclusions(self) -> Sequence[Exclusion]:
        """Return the sources that belong to it."""

    def pass_time(self, now: float, gap_until: int | None = None) -> None:
        """Move to this traffic time. If a gap lies before it, `gap_until` is the time since the epoch."""

    def follow(self, stats: WindowStats) -> tuple[int, int]:
        """Count its part of a window, and return how many new and repeating sources it leaves unexplained."""


class Detector:
    """Runs the signals on one watch's traffic, and learns its `link` and which windows of the `history` are normal."""

    def __init__(self, link: LinkModel, history: History, settings: Settings) -> None:
        self.settings = settings
        self._link, self._history = link, history
        self._was_silent = False

    @property
    def novel_from(self) -> float:
        """The novelty from which a window is novel."""
        return NOVEL_SPREADS / self.settings.sensitivity

    def new_step(self, first: Window) -> Step:
        """Return an empty step for this window. It ends with the flood signal's part, so that no flood waits for it.

        It is a single window until the finest scale has all the readings that it needs, and on a link whose windows
        are irregular. There the steps would be so unequal that no threshold would suit them all.
        """
        link = self._link
        if link.novelty.is_learning or not link.signals.scales[0].is_trusted or not link.clock.is_regular:
            return Step(0)
        return Step(link.floods.seconds_left * SECOND - abs(first.start - (link.clock.last_end or 0)))

    def score(self, each: StepWindow) -> None:
        """Give a new window its novelty."""
        if each.distance:
            each.novelty = self._link.novelty.score(each.distance.value, each.window.samples)

    def shown_novelty(self, each: StepWindow, reported: ReportedTraffic) -> float:
        """Return a record's novelty. It is 0 in an episode's pauses, and where no recent window is normal."""
        if reported.is_open:
            return each.novelty if reported.active_until == self._link.clock.now else 0.0
        return each.novelty if each.distance and each.distance.is_fresh else 0.0

    def judge(self, step: Step, reported: ReportedTraffic) -> Iterator[Alarm]:
        """Yield the step's alarms, and learn the rest of its traffic. Its windows must be the history's newest.

        The caller is to act on each alarm before it takes the next, so that `reported` is up to date. The buffers
        and the open episodes take each window by itself, so an episode's times are right to a window.
        """
        link, windows, settings = self._link, step.windows, self.settings
        clock, ends, is_open = link.clock, list[float](), reported.is_open
        self._was_silent = False
        for each in windows:
            window, earlier = each.window, clock.now
            had_gap = link.advance(window, settings.window, is_calm=not is_open)
            for block in each.closed_before:
                yield from self._source_alarms(block, reported)
                is_open = reported.is_open
            if is_open or not ends:
                reported.pass_time(clock.now - window.duration / SECOND, each.block.end if had_gap else None)
            stats = link.add(each, clock.now - earlier, not is_open or reported.is_calm)
            ends.append(clock.now)
            if is_open or stats.new_sources or stats.repeating_sources:
                link.signals.count_new_sources(*reported.follow(stats))
            if span := link.floods.add(window, stats.seconds, settings):
                yield from self._flood_alarms(span, reported)
            if each is windows[-1]:
                distance = None if (was_open := reported.is_open) else self._distance(windows)
                step_block = joined([each.block for each in windows], 0)
                yield from self._source_alarms(step_block, reported, distance)
            for block in each.completed:
                yield from self._source_alarms(block, reported)
            if is_open or span or each.completed:
                is_open = reported.is_open
        reported.pass_time(clock.now)
        link.trim(windows, self._history.budget_share)
        self._learn_windows(windows, bisect_right(ends, reported.active_until), was_open=was_open)

    def wait(self, since: int, until: int, *, may_alarm: bool) -> SilenceAlarm | None:
        """Count the time for which a live link has sent nothing. Return an alarm when that first is unusual."""
        link, seconds = self._link, (until - since) / SECOND
        link.clock.wait(seconds)
        was_silent, self._was_silent = self._was_silent, may_alarm and link.clock.is_silent
        usual = link.signals.usual_block(since)
        if was_silent or not self._was_silent or not usual or link.novelty.is_learning:
            return None
        longest = format_duration(link.clock.intervals.p99)
        why = f"no packet at all for {format_duration(seconds)}; usually {longest} at most"
        return SilenceAlarm(why, link.clock.now - seconds, since, usual)

    def relearn(self) -> None:
        """Forget all that has been learned."""
        self._link.replace_with(LinkModel())
        self._history.forget_normal()

    def _learn_windows(self, windows: list[StepWindow], unusual: int, *, was_open: bool) -> None:
        """Learn the distances of a step's windows, and mark them normal. The first so many are `unusual`."""
        novelty, novel_from, is_normal = self._link.novelty, self.novel_from, [False] * unusual
        novelty.windows += len(windows)
        for each in windows[unusual:]:
            if each.distance and each.distance.is_fresh:
                novelty.learn(each.distance.value, each.window.samples)
                # A novel window is not normal, or a short burst would hide a later attack like it.
                is_normal.append(was_open or each.novelty < novel_from)
            else:
                is_normal.append(True)
        self._history.mark_newest(is_normal)

    def _distance(self, windows: list[StepWindow]) -> float | None:
        """Return the distance that the signal for the mix reads, which is corrected for windows of few samples."""
        novelty = self._link.novelty
        distances = [
            each.distance.value / novelty.noise_factor(each.window.samples)
            for each in windows
            if each.distance and each.distance.is_fresh
        ]
        return median_high(distances) if distances else None

    def _source_alarms(
        self, block: Block, reported: ReportedTraffic, distance: float | None = None
    ) -> list[SourceAlarm]:
        if block.scale >= len(SCALE_TICKS):  # only the archive has such wide ones
            return []
        sensitivity = None if self._link.novelty.is_learning else self.settings.sensitivity
        return self._link.signals.judge(block, reported.exclusions(), distance, sensitivity)

    def _flood_alarms(self, whole: Span, reported: ReportedTraffic) -> Iterator[FloodAlarms]:
        """Yield the alarms of the part of a span that is not reported yet, and then learn what is left of it."""
        floods, taken = self._link.floods, reported.flood_keys()
        span = whole.without(taken)
        readings = span.readings(with_host_totals=self.settings.has_host_limits)
        alarms, calm_readings = floods.alarms(span, readings, self.settings)
        if due := floods.due(alarms):
            yield FloodAlarms(due, whole)
        if reported.flood_keys() != taken:
            span = whole.without(reported.flood_keys())
            readings = span.readings()
            calm_readings = span.without([alarm.key for alarm in alarms]).readings()
        floods.learn(span, readings, calm_readings, self._history.budget_share)
