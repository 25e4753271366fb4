"""What earlier releases stored, in today's shape."""

from typing import Any

import msgspec
import numpy as np

from netdensest.episodes.blame import blame_gainers
from netdensest.episodes.episode import PER, Episode, Exhibit, rates
from netdensest.episodes.tracker import Knowledge
from netdensest.episodes.tuning import FEW, MOST_READINGS
from netdensest.pipeline import roll_up_for
from netdensest.records import EpisodeStart
from netdensest.settings import Settings
from netdensest.settings.units import SECOND, parse_time
from netdensest.windows.blocks import Block
from netdensest.windows.counts import NOBODY, SourceCounts

UNREAD_WINDOWS = 30  # the first ones, whose distances format 1 did not keep


def upgraded_record(fields: dict[str, Any]) -> dict[str, Any]:
    """A record of format 1 has no verdict. Every episode was announced then, so each counts as major."""
    if "kind" in fields:
        return fields
    if sum(lost["usual_share"] - lost["share"] for lost in fields["lost_sources"]) > max(
        fields["share"], 0.1
    ):
        kind = "loss"
    else:
        kind = "crowd" if fields["gained_sources"] >= FEW else "heavy" if fields["top_sources"] else "shift"
    why = "the mix of sources was far from every normal one"
    return fields | {"kind": kind, "severity": "major", "why": why, "named_share": fields["share"]}


def upgraded_checkpoint(state: dict[str, Any], version: int, settings: Settings) -> dict[str, Any]:
    if version == 1 and "analysis" in state:
        analysis = state["analysis"]
        roll_up = roll_up_for(settings)
        known = _knowledge(analysis["tracker"], analysis["history"]["entries"], settings.window)
        analysis |= {"roll_up": roll_up, "tracker": known}
    return state


def _knowledge(tracker: dict[str, Any], history: np.ndarray, tick: int) -> Knowledge:
    """The distances go on as they were, and the other signals start from the last normal windows."""
    known = Knowledge(next_number=tracker["next_number"])
    known.novelty.windows, scale = tracker["baseline"]["windows"], known.lookout.scales[0]
    for distance, _, _, samples in tracker["baseline"]["recent"][
        : max(known.novelty.windows - UNREAD_WINDOWS, 0)
    ]:
        known.novelty.learn(distance, samples)
        scale.shift.limit.learn(distance)
    waits = np.diff(history["clock"][-MOST_READINGS:])
    for wait in waits:
        known.pulse.waits.learn(wait / SECOND)
    width = int(np.median(waits)) if len(waits) else tick
    known.pulse.last_end = int(history["start"][-1]) + tick if len(history) else None
    for clock, saved in tracker["usual"]:
        sources = SourceCounts.restored(saved)
        known.pulse.now += width / SECOND
        known.lookout.count(*known.lookout.roster.visit(sources, known.pulse.now)[1:])
        samples = max(sources.packets // int(sources.counts.min()), 1)
        known.lookout.judge(Block(0, clock, clock + width, sources, sources.packets, samples), [], None, None)
    for coarser in known.lookout.scales[1:]:
        coarser.discount_crowd()
    if saved := tracker["episode"]:
        known.pulse.now += saved["duration"] / SECOND
        known.episodes.append(_episode(saved, known.pulse.now, len(tracker["usual"]) * width / SECOND))
    return known


def _episode(saved: dict[str, Any], now: float, usual_seconds: float) -> Episode:
    """It goes on for as long as its busiest sources do."""
    record = msgspec.convert(upgraded_record(saved["start"]), EpisodeStart)
    gained, usual = SourceCounts.sum(list(map(SourceCounts.restored, saved["parts"]))), saved["usual"]
    order = np.argsort(-gained.counts, kind="stable")
    needed = np.searchsorted(np.cumsum(gained.counts[order]), record.share * saved["packets"]) + 1
    gained, usual = gained.take(np.sort(order[:needed])), SourceCounts.restored(usual)
    seconds = max(usual_seconds, saved["duration"] / SECOND / saved["windows"])
    return Episode(
        kind=record.kind,
        why=record.why,
        began=now - saved["duration"] / SECOND,
        began_at=parse_time(record.began),
        ended=now,
        ended_at=saved["ended"],
        alarmed=now,
        usual=usual,
        usual_rate=usual.packets * PER / seconds,
        record=record,
        peak=saved["peak"],
        ceilings=rates(gained.with_counts(2 * usual.counts_of(gained.keys) + 1), seconds),
        evidence=Exhibit(gained, NOBODY, saved["packets"], saved["samples"], saved["windows"]),
        blame=blame_gainers(gained),
    )
