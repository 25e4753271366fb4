"""The JSON documents of one watch, from which the page is drawn."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from netdensest.history.archive.view import ArchiveView
from netdensest.render.timeline import Point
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
    view: Callable[[], ArchiveView]
    points: Callable[[], Sequence[Point]] = list  # of the present run
    tick: int = 1  # of those points, in nanoseconds

    def build(self, name: str, span: tuple[int, int] | None = None, detail: float = 1) -> dict[str, Any]:
        """`span` is the range for "talkers". A `detail` below 1 makes the document about that much smaller."""
        if name == "timeline":
            max_points = max(int(MAX_TIMELINE_POINTS * detail), MIN_TIMELINE_POINTS)
            return timeline(self.points(), self.view().present, self.tick, max_points)
        if name == "likeness":
            return distance_matrix.distance_matrix(
                self.view(), max(int(distance_matrix.MAX_CELLS * detail), MIN_CELLS)
            )
        if name == "talkers":
            return talkers.talkers(self.view(), span, max(int(talkers.MAX_STEPS * detail), MIN_STEPS))
        return self.status() if name == "status" else self.episodes()
