"""Answers `search`: the stretches of the memory that are nearest to some traffic."""

from typing import Any

from netdensest.errors import InputError
from netdensest.query.memory import Memory
from netdensest.query.period import Period
from netdensest.query.ranges import no_conversations_notes
from netdensest.query.stretches import StretchSearch
from netdensest.query.traffic import Aspect, TrafficRef
from netdensest.settings.time_words import span_in_words
from netdensest.settings.units import SECOND, rfc3339


def search_blocks(
    memory: Memory, query: TrafficRef, by: str, aspect: Aspect, top: int, apart: int
) -> dict[str, Any]:
    """Returns the `top` nearest stretches, at least `apart` nanoseconds from each other, as a JSON document.

    `time` and `seconds` are those of a stretch's nearest block. A query that has no length in the memory is matched
    with single blocks, and `since` and `until` then include the alike traffic beside each.
    The query's own time is never a match.
    """
    view, search = memory.view, StretchSearch(memory, query, aspect)
    notes = [] if aspect.is_by_sources else no_conversations_notes(Period.of(view, view.first, view.now))
    if not len(search.blocks):
        raise InputError(f"{notes[0]} Until then, search --by source")
    matches = []
    for each in search.nearest(top, apart):
        start, end = search.nearest_block(each)
        since, until = (each.since, each.until) if query.is_whole_link else each.run
        matches.append(
            {
                "time": rfc3339(start),
                "seconds": (end - start) / SECOND,
                "age_seconds": (view.now - start) / SECOND,
                "distance": each.distance,
                "is_similar": each.is_similar,
                "since": rfc3339(since),
                "until": rfc3339(until),
            }
        )
    span = span_in_words(int(view.heads["start"][search.blocks[0]]), view.now)
    return {
        "query": query.label,
        "by": by,
        "matches": matches,
        "blocks": len(search.blocks),
        "memory": span,
        "notes": notes,
    }
