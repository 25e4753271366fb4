"""One episode while it lasts: the evidence that it gathers, and the records that describe it."""

from collections.abc import Sequence
from dataclasses import dataclass, field, fields
from typing import Any

import msgspec
import numpy as np

from netdensest.episodes import explain
from netdensest.episodes.novelty import Verdict
from netdensest.episodes.signatures import MOST_SOURCES, Catalogue, gained, gained_share, strongest
from netdensest.records import EpisodeEnd, EpisodeStart, Reason
from netdensest.units import SECOND, parse_time, rfc3339
from netdensest.windows.counts import SourceCounts
from netdensest.windows.prefixes import Grouping
from netdensest.windows.windower import Window

COUNT_ALL_UNTIL, THEN_EVERY = 96, 8  # windows
MOST_PARTS = 8
GAUGING_WINDOWS = 5
LEAST_TRACE = 0.04
FADED = 0.5


@dataclass
class Episode:
    """Besides its novelty, two *traces* show that it goes on, and they do not fade as normal traffic
    drifts: the share of the sources that began it, and the share of sources absent a window earlier."""

    start: EpisodeStart
    usual: SourceCounts
    onset: SourceCounts  # the sources that gained in the first windows
    previous: SourceCounts
    parts: list[SourceCounts]  # the sources that gained, in the windows counted
    packets: int  # in the windows counted
    samples: int
    windows: int
    ended: int  # the end of its last window so far
    duration: int  # of its windows
    peak: float
    usual_traces: list[float]
    gauges: list[list[float]] = field(default_factory=list)

    @classmethod
    def begin(
        cls,
        number: int,
        first: Sequence[Verdict],
        before: Sequence[SourceCounts],
        grouping: Grouping,
        catalogue: Catalogue,
        newness: float,
    ) -> "Episode":
        windows = [verdict.window for verdict in first]
        present, usual = SourceCounts.sum([window.sources for window in windows]), SourceCounts.sum(before)
        samples, packets = sum(window.samples for window in windows), present.packets
        onset, prefixes = (
            gained(present, packets, usual, packets / samples),
            explain.prefix_grouping(grouping),
        )
        present_prefixes, usual_prefixes = (
            explain.by_prefix(present, grouping),
            explain.by_prefix(usual, grouping),
        )
        surge = packets / len(windows) / (usual.packets / len(before))
        start = EpisodeStart(
            episode=number,
            window=windows[-1].tick,
            time=rfc3339(windows[-1].start),
            began=rfc3339(windows[0].start),
            share=gained_share(onset, packets, usual, packets / samples),
            gained_sources=len(onset),
            top_sources=explain.rises(present, packets, usual, grouping),
            top_prefixes=explain.as_prefixes(
                explain.rises(present_prefixes, packets, usual_prefixes, prefixes)
            ),
            lost_sources=explain.falls(present, samples, surge, usual, grouping),
            lost_prefixes=explain.as_prefixes(
                explain.falls(present_prefixes, samples, surge, usual_prefixes, prefixes)
            ),
            new_source_share=newness,
            resembles=catalogue.resemblance(onset, samples * onset.packets / packets, number),
        )
        return cls(
            start=start,
            usual=usual,
            onset=onset,
            previous=windows[-1].sources,
            parts=[gained(present, packets, usual)],
            packets=packets,
            samples=samples,
            windows=len(windows),
            ended=windows[-1].start + windows[-1].duration,
            duration=sum(window.duration for window in windows),
            peak=max(verdict.score for verdict in first),
            usual_traces=[
                _share_from(usual, onset),
                1 - _share_from(before[-1], before[-2]) if len(before) > 1 else 1,
            ],
        )

    def leaves_traces(self, sources: SourceCounts) -> bool:
        """Call for every window. The first few gauge the traces; later ones are held against them."""
        traces = (
            np.array([_share_from(sources, self.onset), 1 - _share_from(sources, self.previous)])
            - self.usual_traces
        )
        self.previous = sources
        if len(self.gauges) < GAUGING_WINDOWS:
            self.gauges.append(traces.tolist())
            return False
        levels = np.median(self.gauges, axis=0)
        clearer = levels.argmax()  # the fainter one may be no more than ordinary newcomers
        return bool(levels[clearer] >= LEAST_TRACE and traces[clearer] >= FADED * levels[clearer])

    def extend(self, verdict: Verdict) -> None:
        window = verdict.window
        self.windows, self.duration = self.windows + 1, self.duration + window.duration
        self.ended, self.peak = window.start + window.duration, max(self.peak, verdict.score)
        if self.windows <= COUNT_ALL_UNTIL or self.windows % THEN_EVERY == 0:
            self.parts.append(gained(window.sources, window.sources.packets, self.usual))
            self.packets, self.samples = self.packets + window.sources.packets, self.samples + window.samples
        if len(self.parts) > MOST_PARTS:
            self.parts = [strongest(SourceCounts.sum(self.parts), 4 * MOST_SOURCES)]

    def signature(self, after: Sequence[SourceCounts] = ()) -> SourceCounts:
        """The sources that gained, less those that stayed on `after` it: they were only newcomers."""
        sources = gained(SourceCounts.sum(self.parts), self.packets, self.usual, self.packets / self.samples)
        return strongest(gained(sources, self.packets, SourceCounts.sum(after)) if after else sources)

    def finish(
        self,
        window: Window,
        reason: Reason,
        signature: SourceCounts,
        grouping: Grouping,
        catalogue: Catalogue,
    ) -> EpisodeEnd:
        """The end record: the start's, with what the whole episode has shown of those who gained."""
        usual_prefixes, prefixes = explain.by_prefix(self.usual, grouping), explain.prefix_grouping(grouping)
        end = ended(self.start, window.tick, window.start, self.ended, self.peak, reason)
        if signature.packets / self.packets >= self.start.share / 2:  # else the sources were too many to keep
            end.share, end.gained_sources = (
                gained_share(signature, self.packets, self.usual, self.packets / self.samples),
                len(signature),
            )
            end.top_sources = explain.rises(signature, self.packets, self.usual, grouping)
            end.top_prefixes = explain.as_prefixes(
                explain.rises(explain.by_prefix(signature, grouping), self.packets, usual_prefixes, prefixes)
            )
            end.resembles = (
                catalogue.resemblance(signature, self.samples * end.share, end.episode) or end.resembles
            )
        return end

    def snapshot(self) -> dict[str, Any]:
        saved = {item.name: getattr(self, item.name) for item in fields(self)}
        saved |= {name: saved[name].snapshot() for name in ("usual", "onset", "previous")}
        return saved | {
            "start": msgspec.to_builtins(self.start),
            "parts": [part.snapshot() for part in self.parts],
            "gauges": list(self.gauges),
        }

    @classmethod
    def restored(cls, saved: dict[str, Any]) -> "Episode":
        found: dict[str, Any] = saved | {
            name: SourceCounts.restored(saved[name]) for name in ("usual", "onset", "previous")
        }
        found["start"] = msgspec.convert(saved["start"], EpisodeStart)
        found["parts"] = list(map(SourceCounts.restored, saved["parts"]))
        return cls(**found)


def ended(start: EpisodeStart, tick: int, now: int, end: int, peak: float, reason: Reason) -> EpisodeEnd:
    seconds = max(0, end - parse_time(start.began)) / SECOND
    inherited: dict[str, Any] = msgspec.structs.asdict(start) | {"window": tick, "time": rfc3339(now)}
    return EpisodeEnd(
        **inherited, ended=rfc3339(end), seconds=seconds, peak_novelty=round(peak, 2), reason=reason
    )


def _share_from(window: SourceCounts, sources: SourceCounts) -> float:
    return float(window.shares_of(sources.keys).sum())
