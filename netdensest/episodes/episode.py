"""One episode while it lasts: the evidence that it gathers, and the records that describe it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import msgspec

from netdensest.episodes import explain
from netdensest.episodes.novelty import Verdict
from netdensest.episodes.signatures import MOST_SOURCES, Catalogue, gained, gained_share, strongest
from netdensest.records import EpisodeEnd, EpisodeStart, Reason
from netdensest.settings.units import SECOND, parse_time, rfc3339
from netdensest.windows.counts import SourceCounts
from netdensest.windows.prefixes import Grouping
from netdensest.windows.windower import Window

COUNT_ALL_UNTIL, THEN_EVERY = 96, 8  # windows
MOST_PARTS = 8
LEAST_SHARE = 0.04
FOLLOWING = 1 / 16


@dataclass
class Episode:
    start: EpisodeStart
    usual: SourceCounts
    parts: list[SourceCounts]  # the sources that gained, in the windows counted
    packets: int  # in the windows counted
    samples: int
    windows: int
    ended: int  # the end of its last window so far
    duration: int  # of its windows
    peak: float
    depth: float  # see `goes_on`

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
        onset = gained(present, packets, usual, packets / samples)
        prefixes = explain.prefix_grouping(grouping)
        present_prefixes = explain.by_prefix(present, grouping)
        usual_prefixes = explain.by_prefix(usual, grouping)
        surge = packets / len(windows) / (usual.packets / len(before))
        start = EpisodeStart(
            episode=number,
            window=windows[-1].tick,
            time=rfc3339(windows[-1].start),
            began=rfc3339(windows[0].start),
            share=gained_share(onset, packets, usual, packets / samples),
            gained_sources=len(onset),
            sampling_rate=max(1, min(int(present.counts.min()), packets // samples)),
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
            parts=[gained(present, packets, usual)],
            packets=packets,
            samples=samples,
            windows=len(windows),
            ended=windows[-1].start + windows[-1].duration,
            duration=sum(window.duration for window in windows),
            peak=max(verdict.score for verdict in first),
            depth=_depth(onset.packets / packets),
        )

    def goes_on(self, window: Window) -> bool:
        """Whether the gain is still there, which needs no knowledge of drift.

        Drift wears the usual sources' share down slowly, while the end of the event restores at once
        what its start took away. On a logarithmic scale those two steps are equally high.
        """
        sources, step = window.sources, _depth(self.start.share)
        gain = gained(sources, sources.packets, self.usual, sources.packets / window.samples)
        depth = _depth(gain.packets / sources.packets)
        if self.start.share < LEAST_SHARE or depth < self.depth - step / 2:
            return False
        self.depth += (depth - self.depth) * FOLLOWING
        return True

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
            end.share = gained_share(signature, self.packets, self.usual, self.packets / self.samples)
            end.gained_sources = len(signature)
            end.top_sources = explain.rises(signature, self.packets, self.usual, grouping)
            end.top_prefixes = explain.as_prefixes(
                explain.rises(explain.by_prefix(signature, grouping), self.packets, usual_prefixes, prefixes)
            )
            end.resembles = (
                catalogue.resemblance(signature, self.samples * end.share, end.episode) or end.resembles
            )
        return end

    def snapshot(self) -> dict[str, Any]:
        parts = [part.snapshot() for part in self.parts]
        return vars(self) | {
            "start": msgspec.to_builtins(self.start),
            "usual": self.usual.snapshot(),
            "parts": parts,
        }

    @classmethod
    def restored(cls, saved: dict[str, Any]) -> "Episode":
        episode = cls(**saved)
        episode.start = msgspec.convert(saved["start"], EpisodeStart)
        episode.usual = SourceCounts.restored(saved["usual"])
        episode.parts = list(map(SourceCounts.restored, saved["parts"]))
        return episode


def ended(start: EpisodeStart, tick: int, now: int, end: int, peak: float, reason: Reason) -> EpisodeEnd:
    seconds = max(0, end - parse_time(start.began)) / SECOND
    inherited: dict[str, Any] = msgspec.structs.asdict(start) | {"window": tick, "time": rfc3339(now)}
    return EpisodeEnd(
        **inherited, ended=rfc3339(end), seconds=seconds, peak_novelty=round(peak, 2), reason=reason
    )


def _depth(gained_share: float) -> float:
    return -math.log(max(1 - gained_share, 0.01))
