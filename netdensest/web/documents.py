"""The JSON documents of one watch, from which the page is drawn."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

from netdensest.query.explain import DEFAULT_RANGE
from netdensest.query.memory import Memory
from netdensest.query.ranges import asked_range
from netdensest.render.timeline import Point
from netdensest.settings.units import HOUR, SECOND
from netdensest.web import distance_matrix, talkers
from netdensest.web.timeline import timeline

NAMES = "status", "timeline", "episodes", "likeness", "talkers"
MAX_TIMELINE_POINTS = 20_000
# However little space a watch has in a report, it keeps so many points, cells and steps.
MIN_TIMELINE_POINTS, MIN_CELLS, MIN_STEPS = 64, 4, 2

Build = Callable[[], dict[str, Any]]


@dataclass
class WatchDocuments:
    """Builds each document of a watch on demand, for a running session or for a state folder."""

    status: Build
    episodes: Build
    memory: Callable[[], Memory]
    points: Callable[[], Sequence[Point]] = list  # of the present run
    tick: int = 1  # of those points, in nanoseconds
    span: tuple[int, int] | None = None  # the range that a report is cut to

    def build(self, name: str, span: tuple[int, int] | None = None, detail: float = 1) -> dict[str, Any]:
        """`span` is the range for "talkers". A `detail` below 1 makes the document about that much smaller."""
        if name in ("status", "episodes"):
            return self.status() if name == "status" else self.episodes()
        memory = self.memory()
        view = memory.view.within(*self.span) if self.span else memory.view
        if name == "timeline":
            max_points = max(int(MAX_TIMELINE_POINTS * detail), MIN_TIMELINE_POINTS)
            return timeline(self.points(), view.present, self.tick, max_points)
        if name == "likeness":
            return distance_matrix.distance_matrix(
                view, max(int(distance_matrix.MAX_CELLS * detail), MIN_CELLS)
            )
        steps = talkers.talkers(
            replace(memory, view=view), span, max(int(talkers.MAX_STEPS * detail), MIN_STEPS)
        )
        return steps | talkers.explanations(memory, [span] if span else [])

    def for_report(self, detail: float) -> dict[str, Any]:
        """Returns all documents. A report cannot ask later, so it explains its own range and its busiest hours."""
        documents, memory = {name: self.build(name, detail=detail) for name in NAMES}, self.memory()
        if detail == 1 and len(memory.view.heads):
            hours = [round(start * SECOND) for start, *_ in documents["talkers"]["busiest_hours"]]
            spans = [self.span or asked_range(memory.view, None, DEFAULT_RANGE)]
            spans += [(hour, hour + HOUR) for hour in hours if len(hours) > 1]
            documents["talkers"] |= talkers.explanations(memory, spans)
        return documents
