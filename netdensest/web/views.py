"""The JSON behind the page. The daemon's API and the report hold the same documents."""

from bisect import bisect
from collections.abc import Sequence
from typing import Any

import msgspec
import numpy as np

from netdensest.episodes.signatures import Known
from netdensest.episodes.tuning import LEARNING, NOVEL
from netdensest.history.memory.memory import Memory
from netdensest.history.memory.survey import Survey
from netdensest.outputs import story, traffic
from netdensest.outputs.digest import Digest
from netdensest.outputs.sight import blind_spots
from netdensest.outputs.summary import advice, verdict
from netdensest.outputs.text import printable, time_of_day
from netdensest.outputs.timeline import Point
from netdensest.pipeline import Analysis
from netdensest.records import EpisodeRecord, Lookback
from netdensest.settings.units import MILLISECOND, SECOND, spoken
from netdensest.windows.counts import largest
from netdensest.windows.prefixes import Grouping

NOTABLE_SILENCE = 12  # seconds; a thin window may take 10 to close


def status(analysis: Analysis, digest: Digest, problem: str | None, silence: float) -> dict[str, Any]:
    """`silence` is the seconds for which a daemon has had no window."""
    open_episodes, learned = analysis.tracker.open_records, analysis.tracker.learning_progress
    lookbacks, settings = analysis.retrospect.latest, analysis.settings
    last = digest.recent[-1] if digest.recent else None
    state, sentence = _state(problem, digest, open_episodes, story.telling(lookbacks))
    worst, blind = _worst(open_episodes), last.blind if last else {}
    if last and not problem and not worst and silence > NOTABLE_SILENCE + last.seconds:
        state, sentence = "waiting", f"No traffic for {spoken(round(silence))}. Before that: {sentence}"
    return {
        "state": state,
        "sentence": printable(sentence),
        "severity": worst and ("minor" if worst.expected else worst.severity),
        "blind": blind,
        "blind_spots": f"It cannot see {blind_spots(blind)}." if blind and state != "learning" else "",
        "verdict": verdict(digest) if last else "",
        "learning_progress": learned[0],
        "scales_ready": learned[1],
        "lookback": lookbacks,
        "looking_back": story.looking_back(lookbacks),
        "novel_from": NOVEL / settings.sensitivity,
        "packets": digest.packets,
        "windows": digest.windows,
        "typical_distance": digest.distance_quantile(0.5) if digest.matched else None,
        "advice": list(advice(digest, settings)),
        "last_window": last,
    }


def timeline(points: Sequence[Point], memory: Memory) -> dict[str, list[Any]]:
    """Columns, in order of time: this run's points, and the memory's blocks for other times."""
    own = _of_points(points, memory.settings.window)
    with memory.lock:
        survey = Survey(memory)
    heads = survey.heads[: survey.present]
    if points:
        heads = heads[
            (heads["end"] <= own["time"][0] * SECOND + MILLISECOND)
            | (heads["start"] >= own["end"][-1] * SECOND)
        ]
    remembered = _of_blocks(heads)
    at = bisect(remembered["time"], own["time"][0]) if points else 0
    return {name: column[:at] + own[name] + column[at:] for name, column in remembered.items()}


def _of_blocks(heads: np.ndarray) -> dict[str, list[Any]]:
    def column(name: str, digits: int, unit: int = 1) -> list[Any]:
        return (heads[name].astype(float) / unit).round(digits).tolist()

    def if_matched(values: list[Any]) -> list[Any]:
        return [
            value if distance >= 0 else None
            for value, distance in zip(values, heads["distance"], strict=True)
        ]

    return {
        "time": column("start", 3, SECOND),
        "end": column("end", 3, SECOND),
        "peak_rate": column("peak_rate", 1),
        "least_rate": column("least_rate", 1),
        "distance": if_matched(column("distance", 3)),
        "match_time": if_matched(column("match_time", 3, SECOND)),
        "novelty": column("novelty", 1),
        "episode": [None] * len(heads),
    }


def _of_points(points: Sequence[Point], width: int) -> dict[str, list[Any]]:
    """Times are seconds since the epoch."""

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
        "novelty": [round(point.novelty, 1) for point in points],
        "episode": [point.episodes[0] if point.episodes else None for point in points],
    }


def episodes(
    records: Sequence[EpisodeRecord], patterns: Sequence[Known], grouping: Grouping
) -> dict[str, Any]:
    names = {pattern.episode: pattern.name for pattern in patterns}
    return {
        "episodes": [
            msgspec.to_builtins(record)
            | {
                "name": names.get(record.episode),
                "text": story.story(record),
                "headline": traffic.headline(record),
                "tables": traffic.what_tables(record),
                "looking_back": story.looking_back(record.lookback),
            }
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


def _state(
    problem: str | None,
    digest: Digest,
    episodes: Sequence[EpisodeRecord],
    lookback: Lookback | None,
) -> tuple[str, str]:
    if problem:
        return "waiting", f"{problem[0].upper()}{problem[1:]}."
    if worst := _worst(episodes):
        others = f", and {len(episodes) - 1} more" if len(episodes) > 1 else ""
        kind = worst.kind + ", expected" * worst.expected
        since = f"{worst.severity} episode ({kind}) since {time_of_day(worst.began)}{others}"
        what = traffic.headline(worst)
        return "episode", f"In a {since}: " + (
            f"{what}." if what else f"{worst.why}. {story.likeness(worst)}"
        )
    if not digest.recent:
        return "waiting", "No traffic has been seen."
    last = digest.recent[-1]
    if last.learning or not last.nearest:
        return "learning", f"Learning what is normal here, which takes {LEARNING} windows."
    if not digest.is_judging:
        return "learning", "No verdict yet: the signals are warming up."
    if lookback:
        return "normal", f"Normal, and {story.most_like(lookback)}."
    return (
        "normal",
        f"Normal, and most like {time_of_day(last.nearest.time)}, {spoken(last.nearest.age_seconds)} earlier.",
    )


def _worst(episodes: Sequence[EpisodeRecord]) -> EpisodeRecord | None:
    return max(
        episodes,
        key=lambda record: (not record.expected, record.severity == "major", record.episode),
        default=None,
    )
