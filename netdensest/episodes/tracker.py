"""Verdicts to episodes: one start and one end for each event.

A run of elevated windows starts an episode: three that average the threshold, or eight that come near
it. While it lasts, its windows do not count as normal, or it would come to match itself. It ends after
a spell of calm, or is accepted as the new normal after a set time.
"""

from dataclasses import dataclass
from statistics import fmean
from typing import Any

from netdensest.episodes.baseline import Baseline
from netdensest.episodes.episode import Episode
from netdensest.episodes.explain import new_source_share
from netdensest.episodes.novelty import THRESHOLD, Normality, Verdict, judge
from netdensest.episodes.signatures import Catalogue, Known
from netdensest.episodes.usual import Usual
from netdensest.history.history import History
from netdensest.history.matcher import Match
from netdensest.history.query import Query
from netdensest.records import EpisodeEnd, EpisodeStart, Reason
from netdensest.settings import Settings
from netdensest.settings.units import SECOND
from netdensest.windows.counts import SourceCounts
from netdensest.windows.prefixes import Grouping
from netdensest.windows.windower import Window

ELEVATED = 0.5  # of the threshold
CONFIRMING = 3
SUSTAINED, SUSTAINED_LEVEL = 8, 0.7
CALM_SPELL = 3 * SECOND
EDGE = 2  # windows on either side of an episode that may hold a part of it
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
        self.usual = Usual()
        self.episode: Episode | None = None
        self.next_number = 1
        self.resumed = -(2**62)  # when normal traffic last began after a break
        self.reset_wanted = False
        self._history, self._grouping = history, Grouping(settings.prefix_v4, settings.prefix_v6)
        self._run: list[Verdict] = []  # elevated windows outside an episode; calm ones inside

    @property
    def threshold(self) -> float:
        return THRESHOLD / self.settings.sensitivity

    def judge(self, window: Window, query: Query, match: Match | None) -> Verdict:
        """Call before the window joins the history."""
        return judge(
            window,
            query,
            match,
            Normality(self._history, self.baseline, self.usual, self.resumed),
            self.settings,
        )

    def step(self, verdict: Verdict) -> Progress | None:
        """Call once the window has joined the history."""
        if self.reset_wanted:
            progress = self._end(self.episode, verdict, "reset") if self.episode else None
            self.baseline, self.reset_wanted, self._run = Baseline(), False, []
            self._history.forget_normal()
            self._resume(verdict.clock)
            self._accept([verdict])
            return progress
        if self.episode:
            return self._continue(self.episode, verdict)
        self._run.append(verdict)
        scores = [past.score / self.threshold for past in self._run]
        if scores[-1] >= ELEVATED:
            is_clear = len(scores) >= CONFIRMING and fmean(scores[-CONFIRMING:]) >= 1
            is_sustained = len(scores) >= SUSTAINED and fmean(scores[-SUSTAINED:]) >= SUSTAINED_LEVEL
            if is_clear or is_sustained:
                return self._begin()
            if len(scores) < 2 * SUSTAINED:
                return None
        for past in self._run:
            if past.reading:
                self.baseline.learn(past.reading)
        # A blip stays abnormal, or it would hide the real thing later.
        self._accept([past for past in self._run if past.score < self.threshold])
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
            "usual": self.usual.snapshot(),
        }

    def restore(self, saved: dict[str, Any]) -> None:
        self.baseline.restore(saved["baseline"])
        self.episode = saved["episode"] and Episode.restored(saved["episode"])
        self.next_number, self.resumed = saved["next_number"], saved["resumed"]
        self.usual.restore(saved["usual"])

    def _accept(self, verdicts: list[Verdict]) -> None:
        """Count these of the latest windows as normal."""
        self._run = []
        if not verdicts:
            return
        first, last_normal = verdicts[0], self.usual.last_clock
        longest_gap = max(LONG_BREAK, 2 * first.window.duration) + self.settings.min_age
        if last_normal is not None and first.clock - last_normal > longest_gap:
            self._resume(first.clock)
        for verdict in verdicts:
            self._history.mark(verdict.clock, verdict.clock, normal=True)
            self.usual.add(verdict.clock, verdict.window.sources)

    def _resume(self, clock: int) -> None:
        self.resumed, self.usual = clock, Usual()

    def _begin(self) -> Progress:
        first, self._run, usual = self._run, [], list(self.usual.windows)
        usual = usual[: max(1, len(usual) - EDGE)]
        last_normal = usual[-1][0]
        self._history.mark(last_normal + 1, first[-1].clock, normal=False)
        self._history.pin_normal(until=last_normal)
        newness = new_source_share(first[-1].window.sources, self._history, until=last_normal)
        before = [sources for _, sources in usual]
        self.episode = Episode.begin(self.next_number, first, before, self._grouping, self.catalogue, newness)
        self.next_number += 1
        return Progress(self.episode.start, self.episode.signature())

    def _continue(self, episode: Episode, verdict: Verdict) -> Progress | None:
        goes_on, bar = episode.goes_on(verdict.window), self.threshold * ELEVATED
        tolerated = self.threshold if len(self._run) > EDGE and self._run[-1].score < bar else bar  # a blip
        if verdict.score < tolerated and not (goes_on and verdict.score_without_drift >= tolerated):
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
