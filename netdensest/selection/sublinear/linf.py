"""Exact nearest-neighbour search in ℓ∞, which stands in for Indyk's approximate structure."""

import numpy as np

from netdensest.kernels.jit import inline, kernel


class LinfSearch:
    """The gap in any one coordinate is a lower bound on the distance. So the search walks outward along
    the query's largest coordinate, and stops when that gap alone exceeds the best distance found."""

    def __init__(self, points: np.ndarray) -> None:
        self._points = points
        self._order = np.array([np.argsort(column).astype(np.int32) for column in points.T])

    def nearest(self, query: np.ndarray) -> tuple[int, np.ndarray]:
        """The nearest point, and all the points that were examined."""
        axis = int(query.argmax())
        best, low, high = _walk(self._points, self._order[axis], axis, query)
        return best, self._order[axis, low:high]


def within(points: np.ndarray, centre: np.ndarray, radius: float) -> np.ndarray:
    inside = np.empty(len(points), bool)
    _within(points, centre, radius, inside)
    return inside


@kernel
def _walk(points: np.ndarray, order: np.ndarray, axis: int, query: np.ndarray) -> tuple[int, int, int]:
    low, high = 0, len(order)
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if points[order[middle], axis] < query[axis] else (low, middle)
    best, least = -1, np.inf
    while True:
        below = query[axis] - points[order[low - 1], axis] if low > 0 else np.inf
        above = points[order[high], axis] - query[axis] if high < len(order) else np.inf
        if min(below, above) >= least:
            return best, low, high
        low, high, point = (low - 1, high, order[low - 1]) if below < above else (low, high + 1, order[high])
        distance = _distance(points[point], query, least)
        if distance < least:
            best, least = point, distance


@kernel
def _within(points: np.ndarray, centre: np.ndarray, radius: float, inside: np.ndarray) -> None:
    for i in range(len(points)):
        inside[i] = _distance(points[i], centre, radius) <= radius


@inline
def _distance(a: np.ndarray, b: np.ndarray, enough: float) -> float:
    """Exact up to `enough`; beyond it, only known to be larger."""
    largest = 0.0
    for x in range(len(a)):
        largest = max(largest, abs(a[x] - b[x]))
        if largest > enough:
            break
    return largest
