"""Answers `search` of the memory. Every block is measured, which takes less time than loading it."""

from typing import Any

import numpy as np

from netdensest.history.archive.lookback import LOOKBACK_DECIMALS, is_similar, spread_evenly
from netdensest.history.archive.view import ArchiveView
from netdensest.query.traffic import TrafficRef
from netdensest.records import Lookback
from netdensest.settings.time_words import span_in_words
from netdensest.settings.units import MINUTE, SECOND, rfc3339

# A neighbouring block or window extends a moment if its distance is within this of the moment's best.
MOMENT_DISTANCE_TOLERANCE = 0.1
UNRELATED_DISTANCE = 0.9995  # a block this far away would be printed as 1.000, and is no match
MAX_MOMENT_BLOCKS = 6  # blocks on either side of its nearest


def search_blocks(view: ArchiveView, query: TrafficRef, top: int, apart: int) -> dict[str, Any]:
    """Returns the `top` nearest moments, at least `apart` nanoseconds from each other, as a JSON document.

    A moment is a block with the adjacent blocks that are about as near. The query's own time is never a match.
    """
    distances, starts, ends = (
        view.distances(query.summary, np.arange(len(view.heads))),
        view.heads["start"],
        view.heads["end"],
    )
    is_candidate = (distances < UNRELATED_DISTANCE) & ((ends <= query.since) | (starts >= query.until))
    matches = list[dict[str, Any]]()
    max_gap = apart + (ends - starts)
    while len(matches) < top and is_candidate.any():
        first = last = best = int(np.flatnonzero(is_candidate)[distances[is_candidate].argmin()])
        is_alike = is_candidate & (
            distances <= distances[best] + MOMENT_DISTANCE_TOLERANCE * (1 - distances[best])
        )
        while (
            first > max(best - MAX_MOMENT_BLOCKS, 0)
            and is_alike[first - 1]
            and starts[first] - ends[first - 1] <= max_gap[first]
        ):
            first -= 1
        while (
            last < min(best + MAX_MOMENT_BLOCKS, len(ends) - 1)
            and is_alike[last + 1]
            and starts[last + 1] - ends[last] <= max_gap[last]
        ):
            last += 1
        is_candidate &= (ends < starts[first] - apart) | (starts > ends[last] + apart)
        matches.append(
            {
                "time": rfc3339(int(starts[best])),
                "seconds": int(ends[best] - starts[best]) / SECOND,
                "age_seconds": (view.now - int(starts[best])) / SECOND,
                "distance": round(float(distances[best]), 4),
                "is_similar": is_block_similar(view, best, float(distances[best])),
                "since": rfc3339(int(starts[first])),
                "until": rfc3339(int(ends[last])),
            }
        )
    memory = span_in_words(int(starts[0]), view.now)
    return {"query": query.label, "matches": matches, "blocks": len(starts), "memory": memory}


def look_back_from(view: ArchiveView, blocks: np.ndarray) -> Lookback | None:
    """Return the earlier block that is nearest to the mixture of these, if there is one at least a minute older."""
    since = int(view.heads["start"][blocks].min())
    earlier, query = (
        np.flatnonzero(view.heads["end"] <= since - MINUTE)[::-1],
        view.mixture(spread_evenly(blocks)),
    )
    if not len(earlier) or not query:
        return None
    distances = view.distances(query, earlier).round(LOOKBACK_DECIMALS)
    best, distance = int(earlier[distances.argmin()]), float(distances.min())
    start, end = int(view.heads["start"][best]), int(view.heads["end"][best])
    seconds, age_seconds = (end - start) / SECOND, (since - start) / SECOND
    return Lookback(
        "1m", rfc3339(start), seconds, age_seconds, distance, is_block_similar(view, best, distance)
    )


def is_block_similar(view: ArchiveView, index: int, distance: float) -> bool:
    """Apply `is_similar` to a block of a view."""

    def distances_to_others() -> np.ndarray:
        summary, others = view.mixture(np.array([index])), np.delete(np.arange(len(view.heads)), index)
        return view.distances(summary, spread_evenly(others)) if summary else np.empty(0)

    return is_similar(distance, distances_to_others)
