"""Verdicts to episodes: one start and one end for each event.

Three novel windows in a row start an episode. While it lasts, its windows do not count as normal, or it
would come to match itself. It ends after a spell of calm, judged at half the threshold, or is accepted
as the new normal after a set time.
"""

from collections import deque
from dataclasses import dataclass
from typing import Any

from netdensest.episodes.baseline import Baseline
from netdensest.episodes.episode import Episode
from netdensest.episodes.explain import new_source_share
from netdensest.episodes.novelty import THRESHOLD, Verdict
from netdensest.episodes.signatures import Catalogue, Known
from netdensest.history.history import History
from netdensest.records import EpisodeEnd, EpisodeStart, Reason
from netdensest.settings import Settings
from netdensest.units import SECOND
from netdensest.windows.counts import SourceCounts
from netdensest.windows.prefixes import Grouping

CONFIRMING = 3
CALM_SPELL = 3 * SECOND
EDGE = 2  # windows on either side of an episode that may hold a part of it
MOST_USUAL_WINDOWS, MOST_USUAL_SOURCES, LEAST_USUAL_WINDOWS = 256, 400_000, EDGE + 2
UPDATES_AT = {16, 64, 256, 1024, 4096}  # windows into an episode
LONG_BREAK = 10 * SECOND


@dataclass(frozen=True)
class Progress:
    """An episode as it stands, for whoever stores it."""

    record: EpisodeStart | EpisodeEnd
    signature: SourceCounts
    is_news: bool = True  # if not, only the signature has grown


class Tracker:
    def __init__(self, settings: Settings, history: History) -> None:
        self.settings, self.baseline, self.catalogue = settings, Baseline(), Catalogue()
        self.episode: Episode | None = None
        self.next_number = 1
        self.resumed = -(2**62)  # when normal traffic last began after a break
        self.reset_wanted = False
        self._history, self._grouping = history, Grouping(settings.prefix_v4, settings.prefix_v6)
        self._usual: deque[tuple[int, SourceCounts]] = deque()  # the last normal windows, with their clocks
        self._usual_sources = 0
        self._run: list[Verdict] = []  # novel windows outside an episode; calm ones inside

    @property
    def threshold(self) -> float:
        return THRESHOLD / self.settings.sensitivity

    def step(self, verdict: Verdict) -> Progress | None:
        """Call once the window has joined the history."""
        if self.reset_wanted:
            progress = self._end(self.episode, verdict, "reset") if self.episode else None
            self.baseline, self.reset_wanted, self._run = Baseline(), False, []
            self._history.mark(0, normal=False)
            self._accept([verdict])
            return progress
        if self.episode:
            return self._continue(self.episode, verdict)
        self._run.append(verdict)
        if verdict.score < self.threshold:
            for calm in self._run:
                if calm.distance is not None:
                    self.baseline.learn(calm.window, calm.distance)
            self._accept(self._run)
        elif len(self._run) == CONFIRMING:
            return self._begin()
        return None

    def abandon(self) -> None:
        """Forget the open episode, whose end is on record already."""
        self.episode = None
        self._history.unpin()

    def snapshot(self) -> dict[str, Any]:
        return {
            "baseline": self.baseline.snapshot(),
            "episode": self.episode and self.episode.snapshot(),
            "next_number": self.next_number,
            "resumed": self.resumed,
            "usual": [(clock, sources.snapshot()) for clock, sources in self._usual],
        }

    def restore(self, saved: dict[str, Any]) -> None:
        self.baseline.restore(saved["baseline"])
        self.episode = saved["episode"] and Episode.restored(saved["episode"])
        self.next_number, self.resumed = saved["next_number"], saved["resumed"]
        self._usual = deque((clock, SourceCounts.restored(sources)) for clock, sources in saved["usual"])
        self._usual_sources = sum(len(sources) for _, sources in self._usual)

    def _accept(self, verdicts: list[Verdict]) -> None:
        """Count the latest windows as normal."""
        first, usual = verdicts[0], self._usual
        if (
            usual
            and first.clock - usual[-1][0]
            > max(LONG_BREAK, 2 * first.window.duration) + self.settings.min_age
        ):
            self._resume(first.clock)
        self._history.mark(first.clock, normal=True)
        for verdict in verdicts:
            usual.append((verdict.clock, verdict.window.sources))
            self._usual_sources += len(verdict.window.sources)
        while len(usual) > MOST_USUAL_WINDOWS or (
            self._usual_sources > MOST_USUAL_SOURCES and len(usual) > LEAST_USUAL_WINDOWS
        ):
            self._usual_sources -= len(usual.popleft()[1])
        self._run = []

    def _resume(self, clock: int) -> None:
        self.resumed, self._usual_sources = clock, 0
        self._usual.clear()

    def _begin(self) -> Progress:
        first, self._run, usual = self._run, [], list(self._usual)
        usual = usual[: max(1, len(usual) - EDGE)]
        last_normal = usual[-1][0]
        self._history.mark(last_normal + 1, normal=False)
        self._history.pin_normal(until=last_normal)
        newness = new_source_share(first[-1].window.sources, self._history, until=last_normal)
        before = [sources for _, sources in usual]
        self.episode = Episode.begin(self.next_number, first, before, self._grouping, self.catalogue, newness)
        self.next_number += 1
        return Progress(self.episode.start, self.episode.signature())

    def _continue(self, episode: Episode, verdict: Verdict) -> Progress | None:
        has_traces, bar = episode.leaves_traces(verdict.window.sources), self.threshold / 2
        tolerated = self.threshold if len(self._run) > EDGE and self._run[-1].score < bar else bar  # a blip
        if verdict.score < tolerated and not (has_traces and verdict.score_without_drift >= tolerated):
            self._run.append(verdict)
            spell = verdict.clock + verdict.window.duration - self._run[0].clock
            return (
                self._end(episode, verdict, "calm") if len(self._run) > EDGE and spell >= CALM_SPELL else None
            )
        self._run = []
        episode.extend(verdict)
        if episode.duration >= self.settings.accept_after:
            return self._end(episode, verdict, "accepted")
        return (
            Progress(episode.start, episode.signature(), is_news=False)
            if episode.windows in UPDATES_AT
            else None
        )

    def _end(self, episode: Episode, verdict: Verdict, reason: Reason) -> Progress:
        calm = self._run[EDGE:] if reason == "calm" else []
        signature = episode.signature(after=[verdict.window.sources for verdict in calm])
        record = episode.finish(verdict.window, reason, signature, self._grouping, self.catalogue)
        self.catalogue.remember(Known(signature, None, record.episode, record.began))
        self.abandon()
        self._resume((calm or [verdict])[0].clock)
        self._accept(calm or [verdict])
        return Progress(record, signature)
