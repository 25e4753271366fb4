"""Searches the daemon's block archive. Every block is measured, which takes less time than loading it."""

from typing import Any

import numpy as np
from rich.console import Console

from netdensest.history.archive.lookback import is_block_similar
from netdensest.history.archive.view import ArchiveView
from netdensest.render.episode_tables import plain_table
from netdensest.render.text import (
    date_and_time,
    span_in_words,
    weekday,
    zone_name,
)
from netdensest.search.moments import MOMENT_DISTANCE_TOLERANCE
from netdensest.search.traffic_ref import TrafficRef
from netdensest.settings.units import SECOND, format_count, format_duration, rfc3339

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


def print_block_matches(console: Console, answer: dict[str, Any]) -> None:
    console.print(
        f"Looked for {answer['query']}.\nSearched {format_count(answer['blocks'], 'block')} of {answer['memory']}."
    )
    if not answer["matches"]:
        console.print("No other block has a source in common with it.")
        return
    if not any(match["is_similar"] for match in answer["matches"]):
        console.print("Nothing similar was found. Even these, the nearest, are as far as unrelated traffic.")
    table = plain_table(">#", f"Time ({zone_name()})", ">Block", ">Before the latest", ">Distance")
    for number, match in enumerate(answer["matches"], 1):
        time = f"{weekday(match['time'])[:3]} {date_and_time(match['time'])}"
        age = format_duration(match["age_seconds"]) if match["age_seconds"] >= 0 else "after it"
        table.add_row(str(number), time, format_duration(match["seconds"]), age, f"{match['distance']:.3f}")
    console.print("", table, "\nDistance 0 is the same mix of sources; 1 is no source in common.")
