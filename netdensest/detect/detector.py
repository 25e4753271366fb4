"""The one entry point of detection: a step goes in, and alarms come out."""

from collections.abc import Iterator, Sequence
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
from netdensest.windows.blocks import Block


class SilenceAlarm(NamedTuple):
    """A report that a live link has sent nothing for far longer than it usually pauses."""

    why: str
    began: float  # in seconds of traffic
    began_at: int  # in nanoseconds since the epoch
    usual: Block  # from before it


Alarm = SourceAlarm | FloodAlarm | SilenceAlarm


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

    def judge(self, step: Step, reported: ReportedTraffic) -> Iterator[Alarm]:
        """Yield the step's alarms, and learn the rest of its traffic. Its windows must be the history's newest.

        The caller is to act on each alarm before it takes the next, so that `reported` is up to date.
        """
        [each] = step
        link, window = self._link, each.window
        self._was_silent = False
        earlier = link.clock.now
        had_gap = link.advance(window, self.settings.window, is_calm=not reported.is_open)
        for block in each.closed_before:
            yield from self._source_alarms(block, reported)
        reported.pass_time(link.clock.now - window.duration / SECOND, each.block.end if had_gap else None)
        each.novelty = link.novelty.score(each.distance.value, window.samples) if each.distance else 0.0
        stats = link.add(
            window,
            each.block,
            link.clock.now - earlier,
            each.novelty,
            self._history.budget_share,
            is_calm=reported.is_calm,
        )
        link.signals.count_new_sources(*reported.follow(stats))
        if span := link.floods.add(window, stats.seconds, self.settings):
            yield from self._flood_alarms(span, reported)
        distance = None if reported.is_open else self._judged_distance(each)
        yield from self._source_alarms(each.block, reported, distance)
        for block in each.completed:
            yield from self._source_alarms(block, reported)
        reported.pass_time(link.clock.now)
        link.novelty.windows += 1
        if reported.active_until == link.clock.now:
            return
        if each.distance and each.distance.is_fresh:
            link.novelty.learn(each.distance.value, window.samples)
        if distance is None:
            each.novelty = 0.0
        if each.novelty < self.novel_from:  # or a short burst would hide a later attack like it
            self._history.mark_newest_normal()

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

    def _judged_distance(self, each: StepWindow) -> float | None:
        """Return the distance that the signal for the mix reads, which is corrected for a window of few samples."""
        if not each.distance or not each.distance.is_fresh:
            return None
        return each.distance.value / self._link.novelty.noise_factor(each.window.samples)

    def _source_alarms(
        self, block: Block, reported: ReportedTraffic, distance: float | None = None
    ) -> list[SourceAlarm]:
        if block.scale >= len(SCALE_TICKS):  # only the archive has such wide ones
            return []
        sensitivity = None if self._link.novelty.is_learning else self.settings.sensitivity
        return self._link.signals.judge(block, reported.exclusions(), distance, sensitivity)

    def _flood_alarms(self, whole: Span, reported: ReportedTraffic) -> Iterator[FloodAlarm]:
        """Yield the alarms of the part of a span that is not reported yet, and then learn what is left of it."""
        floods, taken = self._link.floods, reported.flood_keys()
        span = whole.without(taken)
        readings = span.readings(with_host_totals=self.settings.has_host_limits)
        yield from floods.alarms(span, readings, self.settings)
        if reported.flood_keys() != taken:
            span = whole.without(reported.flood_keys())
            readings = span.readings()
        floods.learn(span, readings, self._history.budget_share)
