"""Converts what earlier releases stored to the present formats."""

from typing import Any

import msgspec
import numpy as np

from netdensest.describe.attribution import attribute_to_gainers
from netdensest.detect.constants import MAX_READINGS
from netdensest.detect.link import LinkModel
from netdensest.episodes.constants import MAX_HEAVY_SOURCES
from netdensest.episodes.episode import Episode
from netdensest.episodes.selector import RATE_SECONDS, SourceTotals, rates
from netdensest.episodes.severity import Verdict
from netdensest.episodes.source_selector import SourceSelector
from netdensest.episodes.tracker import TrackerState
from netdensest.pipeline import roll_up_for
from netdensest.records import EpisodeStart
from netdensest.settings import Settings
from netdensest.settings.units import SECOND, parse_time
from netdensest.windows.blocks import Block
from netdensest.windows.counts import NO_SOURCES, SourceCounts

UNREAD_WINDOWS = 30  # the first ones, whose distances format 1 did not keep
MIN_LOST_SHARE = 0.1  # of the packets, for a record of format 1 to count as a loss
EARLIER_REASON = "It was graded by an earlier release, which judged only the sources"
LINK_NAMES = "pulse", "novelty", "lookout", "recent", "trail"  # which format 2 kept in the tracker
SELECTOR_NAMES = (  # which format 2 kept in the episode
    "began", "ended", "alarmed", "ceilings", "missing", "lost", "visitors", "inflow", "presence", "absence",
    "evidence", "unlisted", "unreviewed", "lull", "blame", "crest",
)  # fmt: skip


def upgraded_record(fields: dict[str, Any]) -> dict[str, Any]:
    """Give a record of format 1 a kind and a severity. Every episode was announced then, so each is major."""
    if "kind" in fields:
        return fields
    lost_share = sum(lost["usual_share"] - lost["share"] for lost in fields["lost_sources"])
    if lost_share > max(fields["share"], MIN_LOST_SHARE):
        kind = "loss"
    elif fields["gained_sources"] >= MAX_HEAVY_SOURCES:
        kind = "crowd"
    else:
        kind = "heavy" if fields["top_sources"] else "shift"
    why = "the mix of sources was far from every normal one"
    return fields | {"kind": kind, "severity": "major", "why": why, "named_share": fields["share"]}


def upgraded_checkpoint(state: dict[str, Any], version: int, settings: Settings) -> dict[str, Any]:
    """Return a checkpoint of any version as the present schema reads it. The flood signal starts to learn."""
    analysis = state.get("analysis")
    if analysis and version == 1:
        link, tracker = _from_format_1(analysis["tracker"], analysis["history"]["entries"], settings.window)
        analysis |= {"roll_up": roll_up_for(settings), "link": link, "tracker": tracker}
    elif analysis and version == 2:
        stored = analysis["tracker"]
        analysis["link"] = {name: stored.pop(name) for name in LINK_NAMES}
        for episode in stored["episodes"]:
            episode["selector"] = {name: episode.pop(name) for name in SELECTOR_NAMES}
            episode["selector"]["follows_missing"] = episode["kind"] in ("loss", "shift")
            episode["verdict"] = Verdict(episode["record"]["severity"] == "major", EARLIER_REASON)
            episode["announced"] = episode["record"]
    elif analysis and version == 3:
        analysis["link"] = analysis["tracker"].pop("link")
    return state


def _source_counts(saved: dict[str, np.ndarray]) -> SourceCounts:
    return SourceCounts(saved["keys"], saved["counts"], saved["ipv6"])


def _from_format_1(tracker: dict[str, Any], history: np.ndarray, tick: int) -> tuple[LinkModel, TrackerState]:
    """Build a link's model and a tracker's state from the tracker of format 1.

    The distances go on as they were, and the other signals start from the last normal windows.
    """
    link, state = LinkModel(), TrackerState(next_number=tracker["next_number"])
    link.novelty.windows, scale = tracker["baseline"]["windows"], link.signals.scales[0]
    kept_windows = max(link.novelty.windows - UNREAD_WINDOWS, 0)
    for distance, _, _, samples in tracker["baseline"]["recent"][:kept_windows]:
        link.novelty.learn(distance, samples)
        scale.shift.threshold.learn(distance)
    intervals = np.diff(history["clock"][-MAX_READINGS:])
    for wait in intervals:
        link.clock.intervals.learn(wait / SECOND)
    width = int(np.median(intervals)) if len(intervals) else tick
    link.clock.last_end = int(history["start"][-1]) + tick if len(history) else None
    for clock, saved in tracker["usual"]:
        sources = _source_counts(saved)
        link.clock.now += width / SECOND
        link.signals.count_new_sources(*link.signals.source_table.add(sources, link.clock.now)[1:])
        samples = max(sources.packets // int(sources.counts.min()), 1)
        link.signals.judge(Block(0, clock, clock + width, sources, sources.packets, samples), [], None, None)
    for coarser in link.signals.scales[1:]:
        coarser.discard_new_sources()
    if saved := tracker["episode"]:
        link.clock.now += saved["duration"] / SECOND
        state.episodes.append(_episode(saved, link.clock.now, len(tracker["usual"]) * width / SECOND))
    return link, state


def _episode(saved: dict[str, Any], now: float, usual_seconds: float) -> Episode:
    """Build the open episode of format 1. It goes on for as long as its busiest sources do."""
    record = msgspec.convert(upgraded_record(saved["start"]), EpisodeStart)
    gained, usual = SourceCounts.sum(list(map(_source_counts, saved["parts"]))), saved["usual"]
    order = np.argsort(-gained.counts, kind="stable")
    needed = np.searchsorted(np.cumsum(gained.counts[order]), record.share * saved["packets"]) + 1
    gained, usual = gained.take(np.sort(order[:needed])), _source_counts(usual)
    seconds = max(usual_seconds, saved["duration"] / SECOND / saved["windows"])
    began = now - saved["duration"] / SECOND
    selector = SourceSelector(
        began=began,
        ended=now,
        alarmed=now,
        allowed=rates(gained.with_counts(2 * usual.counts_of(gained.keys) + 1), seconds),
        evidence=SourceTotals(gained, NO_SOURCES, saved["packets"], saved["samples"], saved["windows"]),
        attribution=attribute_to_gainers(gained),
    )
    usual_rate = usual.packets * RATE_SECONDS / seconds
    episode = Episode(
        record.kind, record.why, selector, parse_time(record.began), saved["ended"], usual, usual_rate
    )
    episode.record = episode.announced = record
    episode.verdict, episode.peak_novelty = Verdict(True, EARLIER_REASON), saved["peak"]
    return episode
