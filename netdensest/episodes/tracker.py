"""The life cycle: alarms start episodes, their own sources keep them open, and a lull ends them."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from netdensest.episodes.episode import MOST_UNREVIEWED, Episode
from netdensest.episodes.explain import new_source_share
from netdensest.episodes.herald import Herald, Progress
from netdensest.episodes.lookout import KINDS, Lookout
from netdensest.episodes.novelty import Distance, Novelty
from netdensest.episodes.opening import episode_for
from netdensest.episodes.pulse import Pulse
from netdensest.episodes.recent import Recent, Sighting
from netdensest.episodes.roster import FEWEST_SLOTS, MOST_SLOTS
from netdensest.episodes.severity import is_major
from netdensest.episodes.signatures import Catalogue
from netdensest.episodes.tuning import FEW, LEARNING, MANY, NOVEL, SCALES, SETTLING
from netdensest.episodes.what.dossier import FILED_EVERY
from netdensest.episodes.what.trail import Trail
from netdensest.episodes.what.witness import Atlas, Witness
from netdensest.history.history import History
from netdensest.history.memory.lookback import look_back
from netdensest.history.memory.memory import Memory
from netdensest.history.memory.summary import Summary
from netdensest.records import EpisodeStart, Reason
from netdensest.settings import Settings
from netdensest.settings.units import SECOND, spoken
from netdensest.windows.blocks import Block
from netdensest.windows.counts import SourceCounts
from netdensest.windows.prefixes import Grouping
from netdensest.windows.windower import Window

STAGE = 256  # windows


def _stage(windows: int) -> int:
    """An episode's record is renewed each time its evidence doubles, and then at each STAGE."""
    return min(windows, STAGE).bit_length() + windows // STAGE


@dataclass
class Knowledge:
    """All that a tracker keeps across a restart."""

    pulse: Pulse = field(default_factory=Pulse)
    novelty: Novelty = field(default_factory=Novelty)
    lookout: Lookout = field(default_factory=Lookout)
    recent: Recent = field(default_factory=Recent)
    trail: Trail = field(default_factory=Trail)
    episodes: list[Episode] = field(default_factory=list)  # open, or still in some coarse block
    next_number: int = 1


class Tracker:
    def __init__(
        self, settings: Settings, history: History, memory: Memory, catalogue: Catalogue, watch: str | None
    ) -> None:
        self.settings, self.known, self.catalogue = settings, Knowledge(), catalogue
        self.reset_wanted = False
        self.atlas: Atlas | None = None
        self._history, self._memory = history, memory
        grouping = Grouping(settings.prefix_v4, settings.prefix_v6)
        self._herald = Herald(grouping, self.catalogue, lambda episode: self._witness.testify(episode), watch)

    @property
    def _witness(self) -> Witness:
        return Witness(self.settings, self.known.trail, self.known.lookout.roster, self.atlas)

    @property
    def threshold(self) -> float:
        return NOVEL / self.settings.sensitivity

    @property
    def is_learning(self) -> bool:
        return self.known.novelty.is_learning

    @property
    def is_blind(self) -> bool:
        return len(self.known.lookout.blind) == len(KINDS)

    @property
    def learning_progress(self) -> tuple[float, int]:
        """The part of the first learning that is done, and how many scales have limits."""
        ready = sum(scale.arrivals.limit.is_known for scale in self.known.lookout.scales)
        return min(self.known.novelty.windows / LEARNING, 1.0), 0 if self.is_learning else ready

    @property
    def open(self) -> list[Episode]:
        return [episode for episode in self.known.episodes if episode.closed_at is None]

    @property
    def open_records(self) -> list[EpisodeStart]:
        return [episode.record for episode in self.open if episode.record]

    def step(
        self, window: Window, distance: Distance | None, before: Sequence[Block], blocks: Sequence[Block]
    ) -> tuple[float, list[Progress]]:
        """The window's novelty, and what became of episodes. Call once it has joined the history.

        `before` are the blocks that closed without it; `blocks` are its own and those that it completes.
        """
        self._herald.turn_to(window.tick, window.start)
        if self.reset_wanted:
            self._reset()
        known, earlier = self.known, self.known.pulse.now
        if pause := known.pulse.beat(window, learn=not self.open):
            self._rest_after(pause)
            known.recent = Recent()
        now = known.pulse.now
        for block in before:
            self._judge(block)
        if pause:  # after a step back of the clock, every block would seem to hold the episodes that are over
            known.episodes = [e for e in known.episodes if (e.closed_at or 0) <= blocks[0].end]
        self._end_those_over(now - window.duration / SECOND)

        novelty = known.novelty.score(distance.value, window.samples) if distance else 0.0
        known.lookout.roster.most = max(int(MOST_SLOTS * min(2 * self._history.room, 1)), 2 * FEWEST_SLOTS)
        seen = known.lookout.roster.visit(window.sources, now)
        known.trail.add(window, now, now - earlier, is_calm=not self.open, room=self._history.room)
        self._follow(Sighting(blocks[0], now, now - earlier, *seen, novelty))
        fresh = distance.value if distance and distance.is_fresh else None
        judged = None if fresh is None or self.open else fresh / known.novelty.noise(window.samples)
        self._judge(blocks[0], judged)
        for block in blocks[1:]:
            self._judge(block)
        self._end_those_over(now)

        known.novelty.windows += 1
        if any(episode.ended == now for episode in self.open):
            return novelty, self._herald.progress
        if fresh is not None:
            known.novelty.learn(fresh, window.samples)
        if judged is None or novelty < self.threshold:  # else a blip would hide the real thing later
            self._history.mark_newest_normal()
        return 0.0 if judged is None else novelty, self._herald.progress

    def silence(self, since: int, until: int) -> list[Progress]:
        """A live link has sent nothing between these times."""
        self._herald.turn_to(until // self.settings.window, until)
        pulse, seconds = self.known.pulse, (until - since) / SECOND
        was_silent, usual = pulse.is_silent, self.known.lookout.usual(since)
        pulse.wait(seconds)
        if pulse.is_silent and not was_silent and usual and not self.is_learning:
            why = f"no packet at all for {spoken(seconds)}; usually {spoken(pulse.waits.extreme)} at most"
            self._announce(Episode.of_silence(why, pulse.now - seconds, since, usual))
        for episode in self.open:
            if episode.kind == "loss" and pulse.is_silent:
                episode.ended, episode.ended_at = pulse.now, until
        self._end_those_over(pulse.now)
        return self._herald.progress

    def retire(self) -> list[Progress]:
        """Its watch is gone, so its episodes can be followed no further."""
        self._herald.turn_to(self._herald.tick, self._herald.time)
        for episode in self.open:
            self._herald.end(episode, "interrupted")
            self._close(episode)
        return self._herald.progress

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
        self.known.recent.add(sighting, self._history.room)
        arrivals, later = sighting.arrivals, list[Episode]()
        for episode in reversed(self.open):
            episode.gather(sighting, later)
            explained = episode.inflow.explained(arrivals) if episode.inflow else 0
            if episode.is_in(sighting, arrivals):
                episode.extend(sighting, arrivals)
            elif episode.kind == "loss" and len(episode.lull) == 1 and episode.lost >= MANY:
                self._rest_after(episode.seconds)  # a part of the link is back from a break
            if self.known.novelty.windows % FILED_EVERY == 0:
                self._witness.follow(episode)
            if episode.is_due_for_review:
                windows = episode.evidence.windows
                episode.review(self.known.lookout.roster, leave=SETTLING)
                self._announce(episode)
                if _stage(windows) < _stage(episode.evidence.windows):
                    self._herald.keep_up(episode)
            arrivals -= explained
            later.append(episode)
        self.known.lookout.count(arrivals, sighting.stayers)

    def _judge(self, block: Block, distance: float | None = None) -> None:
        if block.scale >= len(SCALES):  # only the memory has such wide ones
            return
        known = self.known
        sensitivity = None if self.is_learning else self.settings.sensitivity
        for alarm in known.lookout.judge(block, known.episodes, distance, sensitivity):
            if episode := episode_for(alarm, known.episodes, known.recent, known.lookout):
                self._announce(episode)

    def _announce(self, episode: Episode) -> None:
        """If it is new, or has become major."""
        known, history = self.known, self._history
        self._place_in_time(episode)
        if episode.record:
            if episode.record.severity == "minor" and is_major(episode, known.lookout):
                self._herald.raise_to_major(episode)
            return
        last_normal = history.mark_abnormal(known.pulse.now - episode.began)
        if not self.open:
            history.pin_normal(until=last_normal)
        newness = 0.0
        if not episode.is_silence:
            newness = new_source_share(known.recent.sightings[-1].block.sources, history, last_normal)
        number = max(known.next_number, self.catalogue.next_number)
        known.next_number = self.catalogue.next_number = number + 1
        self._herald.start(episode, number, "major" if is_major(episode, known.lookout) else "minor", newness)
        known.episodes.append(episode)

    def _place_in_time(self, episode: Episode) -> None:
        """Whether it is a routine, and what its traffic so far is most like."""
        if episode.is_silence:
            return
        followed = episode.blame.followed
        if len(followed) and (
            not episode.record or episode.kind == "heavy" or episode.evidence.windows < FEW
        ):
            episode.recurs = self.catalogue.recurrence(
                followed, followed.packets / episode.sample, episode.began_at
            )
        own = [s.block for s in self.known.recent.sightings if episode.began < s.now <= episode.ended]
        if own and (not episode.record or episode.evidence.windows < MOST_UNREVIEWED):
            traffic = SourceCounts.sum([block.thinned().sources for block in own])
            episode.lookback = look_back(self._memory, Summary.of(traffic), episode.began_at)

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
        self._herald.end(episode, reason)
        self._close(episode)
        if episode.record and episode.record.severity == "minor" and not episode.recurs:
            lookout.get_used_to(episode)
        if reason == "calm":  # its sources are a crowd again if they return
            lookout.roster.forget(episode.blame.followed.keys)
        else:
            self.known.episodes.remove(episode)
            lookout.accept(episode)
            if episode.is_mostly_spoofed:  # the usual distance is another now
                self.known.novelty = Novelty(self.known.novelty.windows)

    def _close(self, episode: Episode) -> None:
        episode.closed_at, episode.lull, episode.dossier = self._herald.time, [], None
        if not self.open:
            self._history.unpin()
