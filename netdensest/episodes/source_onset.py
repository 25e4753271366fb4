"""From a source signal's alarm to an episode: when it began, and which sources it concerns."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from netdensest.capture.headers import NO_HEADERS
from netdensest.describe.attribution import BackgroundArrivals
from netdensest.detect.recent import RecentWindows, WindowStats, change_point
from netdensest.detect.signals.signal import SourceAlarm
from netdensest.detect.source_signals import SOURCE_KINDS, SourceSignals
from netdensest.detect.source_table import SourceTable
from netdensest.episodes.activity import NewSourceActivity
from netdensest.episodes.constants import (
    FIRST_WINDOW_SHARE,
    MAX_HEAVY_SOURCES,
    MAX_OPEN_EPISODES,
    MIN_CROWD_EXCESS_SOURCES,
    MIN_CROWD_EXCESS_VARIANCES,
    MIN_SHIFT_CHANGE_SAMPLES,
    MIN_SHIFT_CHANGE_SHARE,
    SAME_ONSET_SECONDS,
    SHIFT_ALLOWED_FACTOR,
    SHIFT_ONE_SIDED_FACTOR,
    SHIFT_RATE_FACTOR,
)
from netdensest.episodes.episode import Episode
from netdensest.episodes.selector import RATE_SECONDS, rates
from netdensest.episodes.source_selector import SourceSelector
from netdensest.settings.units import SECOND
from netdensest.windows.blocks import Block
from netdensest.windows.counts import SourceCounts


def episode_for(
    alarm: SourceAlarm, episodes: Sequence[Episode], recent: RecentWindows, signals: SourceSignals
) -> Episode | None:
    """Return the open episode that began at the same moment, or else a new one, or None if the alarm adds nothing."""
    reported_until = max((episode.selector.ended for episode in episodes if not episode.is_open), default=0)
    unreported = [stats for stats in recent.last(alarm.seconds) if stats.now > reported_until]
    evidence = _from_onset(alarm, unreported, signals) if unreported else []
    if not evidence or not (usual := signals.usual_block(evidence[0].block.start)):
        return None
    if alarm.kind == "loss" and _came_with_a_crowd(alarm.missing, episodes, signals.source_table):
        return None
    others = [episode for episode in episodes if episode.is_open]
    if alarm.kind == "shift":
        alarm = _with_sources(alarm, evidence, usual)

    episode = _same_event(alarm, evidence, recent, others) or _opened(alarm, evidence[0], usual)
    selector = episode.selector
    if not isinstance(selector, SourceSelector):
        return None
    # The most specific alarm gives the kind.
    if SOURCE_KINDS.index(alarm.kind) < SOURCE_KINDS.index(episode.kind):
        episode.kind, episode.why = alarm.kind, alarm.why
    selector.follows_missing = episode.kind in ("loss", "shift")
    _add_sources(selector, alarm, evidence, signals)
    if not episode.record or recent.reaches(selector.began):
        later = [other.selector for other in others if other.selector.began > selector.began]
        windows = [stats for stats in recent.windows if stats.now > selector.began]
        episode.ended_at = windows[selector.recount(windows, later, signals.source_table)].block.end
        if headers := episode.headers:  # the packets of the added sources are collected from the start too
            headers.selected, headers.until = NO_HEADERS, selector.began
        episode.peak_novelty = max(episode.peak_novelty, *(stats.novelty for stats in windows))
    for other in others:
        if isinstance(other.selector, SourceSelector) and other.selector.began < selector.began:
            other.selector.release(selector.candidates.keys)
    return episode


def silence_episode(why: str, began: float, began_at: int, usual: Block) -> Episode:
    """Return a loss of all the sources of a usual block."""
    missing = rates(usual.sources, (usual.end - usual.start) / SECOND)
    selector = SourceSelector(began, began, missing=missing, alarmed=began, follows_missing=True)
    return Episode("loss", why, selector, began_at, began_at, usual.sources, block_rate(usual))


def block_rate(block: Block) -> float:
    """Return the block's packets per `RATE_SECONDS`."""
    return block.packets * RATE_SECONDS * SECOND / (block.end - block.start)


def _came_with_a_crowd(missing: SourceCounts, episodes: Sequence[Episode], table: SourceTable) -> bool:
    """Whether most of these sources were new as a crowd began. The onset of a ramp leaves its first ones out."""
    since, is_theirs = table.entries_of(missing.keys)["since"], np.zeros(len(missing), bool)
    for episode in episodes:
        if episode.selector.has_new_sources:
            is_theirs |= np.abs(since - episode.selector.began) <= SAME_ONSET_SECONDS
    return 2 * int(is_theirs.sum()) > len(missing)


def _same_event(
    alarm: SourceAlarm, evidence: Sequence[WindowStats], recent: RecentWindows, episodes: list[Episode]
) -> Episode | None:
    """Return the open episode that began with the alarm's evidence or, if too many are open, the latest."""
    first, began = evidence[0], evidence[0].now
    if first is recent.windows[0]:  # the onset may lie before the windows at hand
        began = min(began, evidence[-1].now - alarm.seconds)
    leeway = max(SAME_ONSET_SECONDS, alarm.seconds / 2, 2 * first.seconds)
    for episode in reversed(episodes):
        selector = episode.selector
        alarmed = selector.alarmed if isinstance(selector, SourceSelector) else selector.began
        if began <= alarmed + leeway or len(episodes) >= MAX_OPEN_EPISODES:
            return episode
    return None


def _from_onset(
    alarm: SourceAlarm, windows: Sequence[WindowStats], signals: SourceSignals
) -> Sequence[WindowStats]:
    """Return those of the windows that lie from the alarm's onset on."""
    seconds = np.array([stats.seconds for stats in windows])
    if alarm.kind == "crowd":
        excess = np.array([stats.new_sources for stats in windows]) - signals.new_sources_per_second * seconds
        return windows[change_point(excess, seconds) :]
    if alarm.kind == "shift":
        return windows[change_point(np.array([stats.novelty for stats in windows]) * seconds, seconds) :]
    sources, normal = (
        (alarm.gainers, alarm.allowed) if alarm.kind == "heavy" else (alarm.missing, alarm.missing)
    )
    packets = np.array([stats.block.sources.counts_of(sources.keys).sum() for stats in windows])
    excess = packets - normal.counts_of(sources.keys).sum() / alarm.seconds * seconds
    return windows[change_point(excess if alarm.kind == "heavy" else -excess, seconds) :]


def _opened(alarm: SourceAlarm, first: WindowStats, usual: Block) -> Episode:
    block = first.block
    began = first.now - (block.end - block.start) / SECOND * FIRST_WINDOW_SHARE
    selector = SourceSelector(began, first.now, alarmed=first.now)
    return Episode(alarm.kind, alarm.why, selector, block.start, block.end, usual.sources, block_rate(usual))


def _with_sources(alarm: SourceAlarm, evidence: Sequence[WindowStats], usual: Block) -> SourceAlarm:
    """Give a shift's alarm the sources whose rates changed severalfold, since the distance names none."""
    present = SourceCounts.sum([stats.block.sources for stats in evidence])
    seconds = sum(stats.seconds for stats in evidence)
    scaling = seconds * SECOND / (usual.end - usual.start)
    due = usual.sources.with_counts(np.ceil(usual.sources.counts * scaling).astype(np.int64))
    min_change = MIN_SHIFT_CHANGE_SAMPLES * usual.packets / usual.samples

    def far_above(high: SourceCounts, low: SourceCounts) -> SourceCounts:
        excess = np.maximum(high.counts - SHIFT_RATE_FACTOR * low.counts_of(high.keys), 0)
        return high.take(excess > max(MIN_SHIFT_CHANGE_SHARE * excess.max(), min_change))

    gainers, missing = far_above(present, due), far_above(due, present)
    kind = alarm.kind
    if missing.packets > SHIFT_ONE_SIDED_FACTOR * gainers.packets:
        kind = "loss"
    elif gainers.packets > SHIFT_ONE_SIDED_FACTOR * missing.packets and len(gainers) < MAX_HEAVY_SOURCES:
        kind = "heavy"
    allowed = due.with_counts(SHIFT_ALLOWED_FACTOR * due.counts)
    return replace(alarm, kind=kind, seconds=seconds, gainers=gainers, allowed=allowed, missing=missing)


def _add_sources(
    selector: SourceSelector, alarm: SourceAlarm, evidence: Sequence[WindowStats], signals: SourceSignals
) -> None:
    """Add the alarm's sources to the selector. After a crowd's alarm, every new source is a candidate."""
    selector.alarmed = max(selector.alarmed, evidence[0].now)
    selector.lost_sources = max(selector.lost_sources, alarm.lost_sources)
    gainers = alarm.gainers.without(selector.allowed.keys)
    allowed = gainers.with_counts(np.maximum(alarm.allowed.counts_of(gainers.keys), 1))
    selector.allowed = SourceCounts.sum([selector.allowed, rates(allowed, alarm.seconds)])
    missing = rates(alarm.missing.without(selector.missing.keys), alarm.seconds)
    selector.missing = SourceCounts.sum([selector.missing, missing])
    if alarm.kind != "crowd":
        return
    seconds, usual = sum(stats.seconds for stats in evidence), signals.new_sources_per_second
    excess = max(
        sum(stats.new_sources for stats in evidence) - usual * seconds,
        MIN_CROWD_EXCESS_SOURCES,
        (MIN_CROWD_EXCESS_VARIANCES * usual * seconds) ** 0.5,
    )
    crowd = NewSourceActivity(usual_rate=usual, excess_rate=excess / seconds, active_at=evidence[-1].now)
    for stats in evidence:
        crowd.add(stats.new_sources, stats.seconds)
    selector.new_source_activity = crowd
    selector.background = selector.background or BackgroundArrivals.before(
        selector.began, signals.source_table, usual
    )
    signals.discard_new_sources()
