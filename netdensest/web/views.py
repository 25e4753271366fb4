"""The JSON behind the page. The daemon's API and the report hold the same three documents."""

from collections.abc import Mapping, Sequence
from typing import Any

import msgspec

from netdensest.episodes.baseline import LEARNING
from netdensest.episodes.signatures import Known
from netdensest.outputs import story
from netdensest.outputs.digest import Digest
from netdensest.outputs.summary import advice
from netdensest.outputs.text import printable, time_of_day
from netdensest.outputs.timeline import Point
from netdensest.records import EpisodeRecord, WindowRecord
from netdensest.settings import Settings
from netdensest.settings.units import MILLISECOND, spoken
from netdensest.windows.counts import largest
from netdensest.windows.prefixes import Grouping

NOTABLE_SILENCE = 12  # seconds; a thin window may take 10 to close


def status(
    name: str,
    problem: str | None,
    digest: Digest,
    skipped: Mapping[str, int],
    episode: EpisodeRecord | None,
    settings: Settings,
    silence: float = 0,
) -> dict[str, Any]:
    """`silence` is the seconds for which a daemon has had no window."""
    last = digest.recent[-1] if digest.recent else None
    state, sentence = _state(problem, last, episode)
    if last and not problem and silence > NOTABLE_SILENCE + last.seconds:
        state, sentence = "waiting", f"No traffic for {spoken(round(silence))}. Before that: {sentence}"
    return {
        "input": printable(name),
        "state": state,
        "sentence": printable(sentence),
        "packets": digest.packets,
        "windows": digest.windows,
        "skipped": skipped,
        "typical_distance": digest.distance_quantile(0.5) if digest.matched else None,
        "advice": list(advice(digest, settings)),
        "last_window": last,
    }


def timeline(points: Sequence[Point], width: int) -> dict[str, list[Any]]:
    """Columns, in order of time. Times are seconds since the epoch."""

    def seconds(tick: int) -> float:
        return tick * width // MILLISECOND / 1000

    points = sorted(points, key=lambda point: point.first.window)
    nearest = [point.farthest.nearest for point in points]
    return {
        "time": [seconds(point.first.window) for point in points],
        "end": [round(seconds(point.last.window) + point.last.seconds, 3) for point in points],
        "peak_rate": [round(point.peak_rate, 1) for point in points],
        "least_rate": [round(point.least_rate, 1) for point in points],
        "distance": [match and round(match.distance, 3) for match in nearest],
        "match_time": [match and seconds(match.window) for match in nearest],
        "episode": [point.episode for point in points],
    }


def episodes(
    records: Sequence[EpisodeRecord], patterns: Sequence[Known], grouping: Grouping
) -> dict[str, Any]:
    names = {pattern.episode: pattern.name for pattern in patterns}
    return {
        "episodes": [
            msgspec.to_builtins(record) | {"name": names.get(record.episode), "text": story.story(record)}
            for record in records
        ],
        "patterns": [
            {
                "name": pattern.name,
                "episode": pattern.episode,
                "sources": len(pattern.sources),
                "top_sources": [
                    {
                        "source": grouping.name(pattern.sources.address(i)),
                        "share": int(pattern.sources.counts[i]) / pattern.sources.packets,
                    }
                    for i in largest(pattern.sources.counts, 10)
                ],
            }
            for pattern in patterns
        ],
    }


def _state(problem: str | None, last: WindowRecord | None, episode: EpisodeRecord | None) -> tuple[str, str]:
    if problem:
        return "waiting", f"{problem[0].upper()}{problem[1:]}."
    if not last:
        return "waiting", "No traffic has been seen."
    if episode:
        return (
            "episode",
            f"In an episode since {time_of_day(episode.began)}, which {story.likeness(episode).removeprefix('It ')}",
        )
    if last.learning or not last.nearest:
        return "learning", f"Learning what is normal here, which takes {LEARNING} windows."
    return (
        "normal",
        f"Normal, and most like {time_of_day(last.nearest.time)}, {spoken(last.nearest.age_seconds)} earlier.",
    )
