"""From an alarm to an episode: when it began, and whom it concerns."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from netdensest.episodes.blame import Blame, Visitors
from netdensest.episodes.episode import PER, Episode, Exhibit, rates
from netdensest.episodes.lookout import KINDS, Lookout
from netdensest.episodes.recent import Recent, Sighting, onset
from netdensest.episodes.signals.signal import Alarm
from netdensest.episodes.tuning import FEW, LEAST_SHARE, RARE, SAME_ONSET
from netdensest.episodes.vigil import Inflow, Presence
from netdensest.settings.units import SECOND
from netdensest.windows.blocks import Block
from netdensest.windows.counts import NOBODY, SourceCounts

MOST_OPEN = 8  # episodes; further alarms join the latest


def episode_for(
    alarm: Alarm, episodes: Sequence[Episode], recent: Recent, lookout: Lookout
) -> Episode | None:
    """The open episode that began at the same moment, or else a new one; None if the alarm is no news."""
    told = max((episode.ended for episode in episodes if not episode.is_open), default=0)
    untold = [sighting for sighting in recent.last(alarm.seconds) if sighting.now > told]
    evidence = _evidence_of(alarm, untold, lookout) if untold else []
    if not evidence or not (usual := lookout.usual(evidence[0].block.start)):
        return None
    others = [episode for episode in episodes if episode.is_open]
    if alarm.kind == "shift":
        alarm = _with_parties(alarm, evidence, usual)
    if alarm.kind == "loss" and any(episode.left_at(evidence[0].now) for episode in others):
        lookout.forget_regulars()  # they were attackers that had escaped suspicion
        return None

    episode = _same_event(alarm, evidence, recent, others) or _opened(alarm, evidence[0], usual)
    _take_up(episode, alarm, evidence, lookout)
    if not episode.record or recent.reaches(episode.began):
        later = [other for other in others if other.began > episode.began]
        _reconsider(episode, [s for s in recent.sightings if s.now > episode.began], later, lookout)
    for other in others:
        if other.began < episode.began:
            other.release(episode)
    return episode


def _same_event(
    alarm: Alarm, evidence: Sequence[Sighting], recent: Recent, episodes: list[Episode]
) -> Episode | None:
    first, began = evidence[0], evidence[0].now
    if first is recent.sightings[0]:  # the onset may lie before the windows at hand
        began = min(began, evidence[-1].now - alarm.seconds)
    leeway = max(SAME_ONSET, alarm.seconds / 2, 2 * first.seconds)
    for episode in reversed(episodes):
        is_more_of_it = alarm.kind == "crowd" and episode.is_mostly_spoofed
        if is_more_of_it or began <= episode.alarmed + leeway or len(episodes) >= MOST_OPEN:
            return episode
    return None


def _evidence_of(alarm: Alarm, sightings: Sequence[Sighting], lookout: Lookout) -> Sequence[Sighting]:
    """Those of the windows that are from the alarm's onset on."""
    seconds = np.array([sighting.seconds for sighting in sightings])
    if alarm.kind == "crowd":
        arrivals = np.array([sighting.arrivals for sighting in sightings])
        usual_arrivals = lookout.arrival_rate * seconds
        first = onset(arrivals - usual_arrivals, seconds)
        is_foretaste = arrivals - usual_arrivals > RARE * np.sqrt(usual_arrivals + RARE)  # a part of a window
        return sightings[first - (first > 0 and bool(is_foretaste[first - 1])) :]
    if alarm.kind == "shift":
        return sightings[onset(np.array([sighting.novelty for sighting in sightings]) * seconds, seconds) :]
    sources, usual = (
        (alarm.gainers, alarm.ceilings) if alarm.kind == "heavy" else (alarm.missing, alarm.missing)
    )
    packets = np.array([sighting.block.sources.counts_of(sources.keys).sum() for sighting in sightings])
    excess = packets - usual.counts_of(sources.keys).sum() / alarm.seconds * seconds
    return sightings[onset(excess if alarm.kind == "heavy" else -excess, seconds) :]


def _opened(alarm: Alarm, first: Sighting, usual: Block) -> Episode:
    seconds = (first.block.end - first.block.start) / SECOND
    return Episode(
        kind=alarm.kind,
        why=alarm.why,
        began=first.now - seconds * (1 - 1e-6),  # not quite the last window's end, whatever the rounding
        began_at=first.block.start,
        ended=first.now,
        ended_at=first.block.end,
        alarmed=first.now,
        usual=usual.sources,
        usual_rate=usual.packets * PER * SECOND / (usual.end - usual.start),
    )


def _with_parties(alarm: Alarm, evidence: Sequence[Sighting], usual: Block) -> Alarm:
    """The distance names nobody, so a shift's parties are the sources whose rates changed severalfold."""
    present = SourceCounts.sum([sighting.block.sources for sighting in evidence])
    seconds, sample = sum(sighting.seconds for sighting in evidence), usual.packets / usual.samples
    scaling = seconds * SECOND / (usual.end - usual.start)
    due = usual.sources.with_counts(np.ceil(usual.sources.counts * scaling).astype(np.int64))

    def far_above(high: SourceCounts, low: SourceCounts) -> SourceCounts:
        excess = np.maximum(high.counts - RARE * low.counts_of(high.keys), 0)
        return high.take(excess > max(LEAST_SHARE * excess.max(), FEW / RARE * sample))

    gainers, missing = far_above(present, due), far_above(due, present)
    kind = alarm.kind
    if missing.packets > RARE * gainers.packets:
        kind = "loss"
    elif gainers.packets > RARE * missing.packets and len(gainers) < FEW:
        kind = "heavy"
    ceilings = due.with_counts(2 * due.counts)
    return replace(alarm, kind=kind, seconds=seconds, gainers=gainers, ceilings=ceilings, missing=missing)


def _take_up(episode: Episode, alarm: Alarm, evidence: Sequence[Sighting], lookout: Lookout) -> None:
    """Make the alarm's parties the episode's. The most telling alarm gives it its kind."""
    if KINDS.index(alarm.kind) < KINDS.index(episode.kind):
        episode.kind, episode.why = alarm.kind, alarm.why
    episode.alarmed = max(episode.alarmed, evidence[0].now)
    episode.lost = max(episode.lost, alarm.lost)
    gainers = alarm.gainers.without(episode.ceilings.keys)
    ceilings = gainers.with_counts(np.maximum(alarm.ceilings.counts_of(gainers.keys), 1))
    episode.ceilings = SourceCounts.sum([episode.ceilings, rates(ceilings, alarm.seconds)])
    missing = rates(alarm.missing.without(episode.missing.keys), alarm.seconds)
    episode.missing = SourceCounts.sum([episode.missing, missing])
    if alarm.kind == "crowd":
        seconds, usual = sum(sighting.seconds for sighting in evidence), lookout.arrival_rate
        excess = max(
            sum(sighting.arrivals for sighting in evidence) - usual * seconds,
            FEW,
            (FEW * usual * seconds) ** 0.5,
        )
        episode.inflow = Inflow(usual=usual, excess=excess / seconds, seen_at=evidence[-1].now)
        for sighting in evidence:
            episode.inflow.note(sighting.arrivals, sighting.seconds)
        episode.visitors = episode.visitors or Visitors.before(episode.began, lookout.roster, usual)
        for scale in lookout.scales:
            scale.discount_crowd()


def _reconsider(
    episode: Episode, sightings: Sequence[Sighting], later: list[Episode], lookout: Lookout
) -> None:
    """Gather the evidence anew, now that the parties have changed, and find how long it has lasted."""
    episode.evidence, episode.unlisted = Exhibit(NOBODY, NOBODY, 0, 0, 0), 0
    episode.unreviewed, episode.lull, episode.blame, episode.presence = [], [], Blame(), Presence()
    for sighting in sightings:
        episode.gather(sighting, later)
    exhibits = episode.lull
    episode.extend(sightings[-1], 0)
    episode.review(lookout.roster)
    last = max(
        (i for i, s in enumerate(sightings) if episode.is_in(s, s.arrivals)), default=len(sightings) - 1
    )
    episode.peak = max(episode.peak, *(sighting.novelty for sighting in sightings))
    if last + 1 < len(sightings):
        episode.evidence, episode.unlisted = Exhibit(NOBODY, NOBODY, 0, 0, 0), 0
        episode.unreviewed, episode.lull = exhibits[: last + 1], exhibits[last + 1 :]
        episode.ended, episode.ended_at = sightings[last].now, sightings[last].block.end
        episode.review(lookout.roster)
