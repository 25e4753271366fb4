"""A search of the daemon's own memory. Every block is measured, which takes less time than loading them."""

from typing import Any

import numpy as np
from rich.console import Console

from netdensest.history.memory.survey import Survey
from netdensest.outputs.episode_tables import plain_table
from netdensest.outputs.text import date_and_time, weekday
from netdensest.search.moments import ALIKE
from netdensest.search.subject import Subject, span_in_words
from netdensest.settings.units import SECOND, counted, rfc3339, spoken

UNRELATED = 0.9995
LONGEST_MOMENT = 6  # blocks on either side of its nearest


def recall(survey: Survey, query: Subject, top: int, apart: int) -> dict[str, Any]:
    """The nearest moments. Each takes in the blocks beside it that are alike; the query's own time is no match."""
    distances, starts, ends = survey.distances(query.summary), survey.heads["start"], survey.heads["end"]
    is_free = (distances < UNRELATED) & ((ends <= query.since) | (starts >= query.until))
    matches = list[dict[str, Any]]()
    reach = apart + (ends - starts)
    while len(matches) < top and is_free.any():
        first = last = best = int(np.flatnonzero(is_free)[distances[is_free].argmin()])
        is_alike = is_free & (distances <= distances[best] + ALIKE * (1 - distances[best]))
        while (
            first > max(best - LONGEST_MOMENT, 0)
            and is_alike[first - 1]
            and starts[first] - ends[first - 1] <= reach[first]
        ):
            first -= 1
        while (
            last < min(best + LONGEST_MOMENT, len(ends) - 1)
            and is_alike[last + 1]
            and starts[last + 1] - ends[last] <= reach[last]
        ):
            last += 1
        is_free &= (ends < starts[first] - apart) | (starts > ends[last] + apart)
        matches.append(
            {
                "time": rfc3339(int(starts[best])),
                "seconds": int(ends[best] - starts[best]) / SECOND,
                "age_seconds": (survey.now - int(starts[best])) / SECOND,
                "distance": round(float(distances[best]), 4),
                "since": rfc3339(int(starts[first])),
                "until": rfc3339(int(ends[last])),
            }
        )
    memory = span_in_words(int(starts[0]), survey.now)
    return {"query": query.label, "matches": matches, "blocks": len(starts), "memory": memory}


def print_recall(console: Console, answer: dict[str, Any]) -> None:
    console.print(
        f"Looked for {answer['query']}.\nSearched {counted(answer['blocks'], 'block')} of {answer['memory']}."
    )
    if not answer["matches"]:
        console.print("No other block has a source in common with it.")
        return
    table = plain_table(">#", "Time (UTC)", ">Block", ">Before the latest", ">Distance")
    for number, match in enumerate(answer["matches"], 1):
        time = f"{weekday(match['time'])[:3]} {date_and_time(match['time'])}"
        age = spoken(match["age_seconds"]) if match["age_seconds"] >= 0 else "after it"
        table.add_row(str(number), time, spoken(match["seconds"]), age, f"{match['distance']:.3f}")
    console.print("", table, "\nDistance 0 is the same mix of sources; 1 is no source in common.")
