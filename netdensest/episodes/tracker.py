"""The life cycle: alarms start episodes, their own sources keep them open, and a lull ends them.

An alarm starts an episode unless one began at the same moment. Each episode is announced once, once more if it
turns out to be major, and at its end.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import msgspec

from netdensest.episodes.describe import ending, findings, gained_share, lost_share
from netdensest.episodes.episode import Episode
from netdensest.episodes.explain import new_source_share
from netdensest.episodes.lookout import Lookout
from netdensest.episodes.novelty import Distance, Novelty
from netdensest.episodes.opening import evidence_of, opened, reconsider, take_up, with_parties
from netdensest.episodes.pulse import Pulse
from netdensest.episodes.recent import Recent, Sighting
from netdensest.episodes.severity import is_major
from netdensest.episodes.signals.signal import Alarm
from netdensest.episodes.signatures import Catalogue, Known, strongest
from netdensest.episodes.tuning import MANY, NOVEL, SAME_ONSET, SCALES, SETTLING
from netdensest.history.history import History
from netdensest.records import AnyEpisodeRecord, EpisodeStart, EpisodeUpdate, Reason
from netdensest.settings import Settings
from netdensest.settings.units import SECOND, rfc3339, spoken
from netdensest.windows.blocks import Block
from netdensest.windows.counts import SourceCounts
from netdensest.windows.prefixes import Grouping
from netdensest.windows.windower import Window

MOST_OPEN = 8  # further alarms join the latest episode


@dataclass(frozen=True)
class Progress:
    """An episode as it stands, for whoever stores it."""

    record: AnyEpisodeRecord
    signature: SourceCounts
    named: SourceCounts
    is_news: bool = True  # if not, only the lists of sources have grown


@dataclass
class Knowledge:
    """All that a tracker keeps across a restart."""

    pulse: Pulse = field(default_factory=Pulse)
    novelty: Novelty = field(default_factory=Novelty)
    lookout: Lookout = field(default_factory=Lookout)
    recent: Recent = field(default_factory=Recent)
    episodes: list[Episode] = field(
        default_factory=list
    )  # the open ones, and those that coarse blocks still hold
    next_number: int = 1


class Tracker:
    def __init__(self, settings: Settings, history: History) -> None:
        self.settings, self.known, self.catalogue = settings, Knowledge(), Catalogue()
        self.reset_wanted = False
        self._history, self._grouping = history, Grouping(settings.prefix_v4, settings.prefix_v6)
        self._progress: list[Progress] = []
        self._tick = self._time = 0  # at which things are being decided

    @property
    def threshold(self) -> float:
        return NOVEL / self.settings.sensitivity

    @property
    def is_learning(self) -> bool:
        return self.known.novelty.is_learning

    @property
    def open(self) -> list[Episode]:
        return [episode for episode in self.known.episodes if episode.is_open]

    @property
    def open_records(self) -> list[EpisodeStart]:
        return [episode.record for episode in self.open if episode.record]

    def step(
        self, window: Window, distance: Distance | None, before: Sequence[Block], blocks: Sequence[Block]
    ) -> tuple[float, list[Progress]]:
        """The window's novelty, and what became of episodes. Call once it has joined the history.

        `before` are the blocks that closed without it; `blocks` are its own and those that it completes.
        """
        self._tick, self._time, self._progress = window.tick, window.start, []
        if self.reset_wanted:
            self._reset()
        known, earlier = self.known, self.known.pulse.now
        if pause := known.pulse.beat(window, learn=not self.open):
            self._rest_after(pause)
            known.recent = Recent()
        for block in before:
            self._judge(block, None)
        self._end_those_over(known.pulse.now - window.duration / SECOND)

        novelty = known.novelty.score(distance.value, window.samples) if distance else 0.0
        now = known.pulse.now
        sighting = Sighting(
            blocks[0], now, now - earlier, *known.lookout.roster.visit(window.sources, now), novelty
        )
        known.recent.add(sighting)
        self._follow(sighting)
        is_judged = distance and distance.is_fresh and not self.open
        for block in blocks:
            is_own = distance and is_judged and not block.scale
            self._judge(
                block, distance.value / known.novelty.noise(window.samples) if distance and is_own else None
            )
        self._end_those_over(now)

        is_amid = any(episode.ended == now for episode in self.open)
        if distance and distance.is_fresh and not is_amid:
            known.novelty.learn(distance.value, window.samples)
        known.novelty.windows += 1
        if not is_amid and not (
            is_judged and novelty >= self.threshold
        ):  # a blip would hide the real thing later
            self._history.mark_newest_normal()
        return novelty if is_judged or is_amid else 0.0, self._progress

    def silence(self, since: int, until: int) -> list[Progress]:
        """A live link has sent nothing between these times."""
        self._tick, self._time, self._progress = until // self.settings.window, until, []
        pulse, seconds = self.known.pulse, (until - since) / SECOND
        was_told, usual = pulse.wait(pulse.quiet), self.known.lookout.usual(since)
        if pulse.wait(seconds) and not was_told and usual and not self.is_learning:
            why = f"no packet at all for {spoken(seconds)}; usually {spoken(pulse.waits.extreme)} at most"
            self._announce(self._add(Episode.of_silence(why, pulse.now - seconds, since, usual)))
        for episode in self.open:
            if episode.kind == "loss":
                episode.ended, episode.ended_at = pulse.now, until
        self._end_those_over(pulse.now)
        return self._progress

    def abandon(self, number: int) -> None:
        """Forget an open episode, whose end is on record already."""
        for episode in self.open:
            if episode.record and episode.record.episode == number:
                self._close(episode)

    def _reset(self) -> None:
        for episode in self.open:
            self._end(episode, "reset")
        self.known, self.reset_wanted = Knowledge(next_number=self.known.next_number), False
        self._history.forget_normal()

    def _rest_after(self, pause: float) -> None:
        """What changed during a break shows all at once, at each scale for which the break was long."""
        ticks = SCALES[1] * pause * SECOND / self.settings.window
        self.known.lookout.rest(sum(scale < ticks for scale in SCALES))

    def _follow(self, sighting: Sighting) -> None:
        """Each open episode takes its part of the window, the latest first."""
        arrivals, later = sighting.arrivals, list[Episode]()
        for episode in reversed(self.open):
            episode.gather(sighting, later)
            explained = episode.inflow.explained(arrivals) if episode.inflow else 0
            if episode.is_in(sighting, arrivals):
                episode.extend(sighting, arrivals)
            elif episode.kind == "loss" and len(episode.lull) == 1 and episode.lost >= MANY:
                self._rest_after(episode.seconds)  # a part of the link is back from a break
            if episode.is_due_for_review:
                windows = episode.evidence.windows
                episode.review(self.known.lookout.roster, leave=SETTLING)
                self._announce(
                    episode, is_worth_storing=windows.bit_length() < episode.evidence.windows.bit_length()
                )
            arrivals -= explained
            later.append(episode)
        self.known.lookout.count(arrivals, sighting.stayers)

    def _judge(self, block: Block, distance: float | None) -> None:
        known = self.known
        sensitivity = None if self.is_learning else self.settings.sensitivity
        alarms = known.lookout.judge(block, known.episodes, distance, sensitivity)
        if alarms:
            for episode in dict.fromkeys(filter(None, map(self._take_up, alarms))):
                self._announce(episode)

    def _take_up(self, alarm: Alarm) -> Episode | None:
        lookout, recent = self.known.lookout, self.known.recent
        told = max((episode.ended for episode in self.known.episodes if not episode.is_open), default=0)
        untold = [sighting for sighting in recent.last(alarm.seconds) if sighting.now > told]
        if not untold:
            return None
        evidence = evidence_of(alarm, untold, lookout)
        usual = lookout.usual(evidence[0].block.start)
        if not usual:
            return None
        if alarm.kind == "shift":
            alarm = with_parties(alarm, evidence, usual)
        if alarm.kind == "loss" and any(episode.left_at(evidence[0].now) for episode in self.open):
            lookout.forget_regulars()  # they were attackers that had escaped suspicion
            return None
        episode = self._same_event(alarm, evidence, recent) or self._add(opened(alarm, evidence[0], usual))
        take_up(episode, alarm, evidence, lookout)
        earlier = [other for other in self.open if other.began < episode.began]
        if not episode.record or recent.sightings[0].now <= episode.began + recent.sightings[0].seconds:
            later = [other for other in self.open if other.began > episode.began]
            reconsider(episode, [s for s in recent.sightings if s.now > episode.began], later, lookout)
        for other in earlier:
            other.release(episode)
        return episode

    def _same_event(self, alarm: Alarm, evidence: Sequence[Sighting], recent: Recent) -> Episode | None:
        first = evidence[0]
        onset = (
            first.now
            if first is not recent.sightings[0]
            else min(first.now, evidence[-1].now - alarm.seconds)
        )
        leeway = max(SAME_ONSET, alarm.seconds / 2, 2 * first.seconds)
        for episode in reversed(self.open):
            is_more_of_it = alarm.kind == "crowd" and episode.is_mostly_spoofed
            if is_more_of_it or onset <= episode.alarmed + leeway or len(self.open) >= MOST_OPEN:
                return episode
        return None

    def _add(self, episode: Episode) -> Episode:
        last_normal = self._history.mark_abnormal(self.known.pulse.now - episode.began)
        if not self.open:
            self._history.pin_normal(until=last_normal)
        self.known.episodes.append(episode)
        return episode

    def _announce(self, episode: Episode, *, is_worth_storing: bool = False) -> None:
        last = episode.record
        has_grown = (not last or last.severity == "minor") and is_major(episode, self.known.lookout)
        if last and not has_grown:
            if is_worth_storing:
                self._report(episode, last, is_news=False)
            return
        episode.record = EpisodeStart(**self._fields(episode, severity="major" if has_grown else "minor"))
        self._report(
            episode, EpisodeUpdate(**msgspec.structs.asdict(episode.record)) if last else episode.record
        )

    def _fields(self, episode: Episode, **changes: str) -> dict[str, Any]:
        if last := episode.record:
            fields = msgspec.structs.asdict(last)
        else:
            fields = {"episode": self.known.next_number, "resembles": None}
            fields["new_source_share"] = self._newness(episode)
            self.known.next_number += 1
        found = findings(episode, fields["episode"], self._grouping, self.catalogue)
        found["resembles"] = found["resembles"] or fields["resembles"]
        return fields | found | changes | {"window": self._tick, "time": rfc3339(self._time)}

    def _newness(self, episode: Episode) -> float:
        if not episode.evidence.packets:
            return 0.0
        until = self._history.seconds_ago(self.known.pulse.now - episode.began)
        return new_source_share(self.known.recent.sightings[-1].block.sources, self._history, until)

    def _report(self, episode: Episode, record: AnyEpisodeRecord, *, is_news: bool = True) -> None:
        blame = episode.blame
        self._progress.append(Progress(record, strongest(blame.followed), strongest(blame.named), is_news))

    def _end_those_over(self, now: float) -> None:
        known = self.known
        for episode in known.episodes[:]:
            if not episode.is_open:
                if now - episode.ended > SETTLING * SCALES[-1] * self.settings.window / SECOND:
                    known.episodes.remove(episode)
            elif now - episode.ended >= episode.hold:
                self._end(episode, "calm")
            elif episode.seconds * SECOND >= self.settings.accept_after:
                self._end(episode, "accepted")

    def _end(self, episode: Episode, reason: Reason) -> None:
        lookout = self.known.lookout
        episode.review(lookout.roster, is_over=reason == "calm")
        self._announce(episode)
        last = EpisodeStart(**self._fields(episode))
        self._report(episode, ending(last, rfc3339(episode.ended_at), episode.seconds, episode.peak, reason))
        self.catalogue.remember(Known(self._progress[-1].signature, None, last.episode, last.began))
        if last.severity == "minor":
            lookout.get_used_to(episode, max(gained_share(episode), lost_share(episode)))
        self._close(episode)
        if reason == "calm":
            lookout.roster.forget(
                episode.blame.followed.keys
            )  # so that they are a crowd again if they return
        else:
            self.known.episodes.remove(episode)
            lookout.accept(episode)
            if episode.is_mostly_spoofed:  # the usual distance is another now
                self.known.novelty = Novelty(self.known.novelty.windows)

    def _close(self, episode: Episode) -> None:
        episode.closed_at, episode.lull = self._time, []
        if not self.open:
            self._history.unpin()
