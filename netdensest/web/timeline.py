"""Builds /api/timeline: columns of rates and distances, in order of time."""

from bisect import bisect
from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from netdensest.render.timeline import Point
from netdensest.settings.units import MILLISECOND, SECOND

Columns = dict[str, list[Any]]


def timeline(points: Sequence[Point], heads: np.ndarray, tick: int, max_points: int) -> Columns:
    """Returns the columns for this run's points and, outside their time, for the blocks with these heads."""
    of_run = _point_columns(points, tick)
    if points:
        heads = heads[
            (heads["end"] <= of_run["time"][0] * SECOND + MILLISECOND)
            | (heads["start"] >= of_run["end"][-1] * SECOND)
        ]
    archived = _block_columns(heads)
    at = bisect(archived["time"], of_run["time"][0]) if points else 0
    return _thinned(
        {name: column[:at] + of_run[name] + column[at:] for name, column in archived.items()}, max_points
    )


def _thinned(columns: Columns, max_points: int) -> Columns:
    """Keeps the busiest point of each run of neighbours, and lets it stand for all their time."""
    count, rates = len(columns["time"]), columns["peak_rate"]
    if count <= max_points:
        return columns
    runs = list(pairwise(np.linspace(0, count, max_points + 1, dtype=int).tolist()))
    busiest = [max(range(*run), key=rates.__getitem__) for run in runs]
    return {name: [column[i] for i in busiest] for name, column in columns.items()} | {
        "time": [columns["time"][first] for first, _ in runs],
        "end": [columns["end"][end - 1] for _, end in runs],
    }


def _block_columns(heads: np.ndarray) -> Columns:
    """Returns the timeline's columns for archived blocks, in which a negative distance means no match."""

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
        "bit_rate": [
            round(rate) or None
            for rate in (8.0 * SECOND * heads["bytes"] / (heads["end"] - heads["start"])).tolist()
        ],
        "distance": if_matched(column("distance", 3)),
        "match_time": if_matched(column("match_time", 3, SECOND)),
        "novelty": column("novelty", 1),
        "episode": [None] * len(heads),
    }


def _point_columns(points: Sequence[Point], width: int) -> Columns:
    """Returns the timeline's columns, with times in seconds since the epoch. `width` is a tick in nanoseconds."""

    def seconds(tick: int) -> float:
        return tick * width // MILLISECOND / 1000

    points = sorted(points, key=lambda point: point.first.window)
    nearest = [point.farthest.nearest for point in points]
    lengths = [abs(p.last.window - p.first.window) * width / SECOND + p.last.seconds for p in points]
    return {
        "time": [seconds(point.first.window) for point in points],
        "end": [round(seconds(point.last.window) + point.last.seconds, 3) for point in points],
        "bit_rate": [round(8 * p.bytes / length) or None for p, length in zip(points, lengths, strict=True)],
        "peak_rate": [round(point.peak_rate, 1) for point in points],
        "least_rate": [round(point.least_rate, 1) for point in points],
        "distance": [match and round(match.distance, 3) for match in nearest],
        "match_time": [match and seconds(match.window) for match in nearest],
        "novelty": [round(point.novelty, 1) for point in points],
        "episode": [point.episodes[0] if point.episodes else None for point in points],
    }
