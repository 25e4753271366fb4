"""This exact nearest-neighbour search in ℓ∞ stands in for Indyk's approximate structure."""

import numpy as np

from netdensest.kernels.jit import inline, kernel


class LinfSearch:
    """Finds the point that is nearest to a query in ℓ∞.

    The gap in any one coordinate is a lower bound on the distance. So the search walks outward along the
    query's largest coordinate, and stops when that gap alone exceeds the best distance found.
    """

    def __init__(self, points: np.ndarray) -> None:
        self._points = points
        self._order = np.array([np.argsort(column).astype(np.int32) for column in points.T])

    def nearest(self, query: np.ndarray) -> tuple[int, np.ndarray]:
        """Return the index of the nearest point, and the indices of all the points that were examined."""
        axis = int(query.argmax())
        best, low, high = _walk(self._points, self._order[axis], axis, query)
        return best, self._order[axis, low:high]


def within(points: np.ndarray, centre: np.ndarray, radius: float) -> np.ndarray:
    """Return a mask of the points that are within `radius` of `centre` in ℓ∞."""
    inside = np.empty(len(points), bool)
    _within(points, centre, radius, inside)
    return inside


@kernel
def _walk(points: np.ndarray, order: np.ndarray, axis: int, query: np.ndarray) -> tuple[int, int, int]:
    """Return the nearest point and the examined range of `order`, which sorts the points along `axis`."""
    low, high = 0, len(order)
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if points[order[middle], axis] < query[axis] else (low, middle)
    best, best_distance = -1, np.inf
    while True:
        below = query[axis] - points[order[low - 1], axis] if low > 0 else np.inf
        above = points[order[high], axis] - query[axis] if high < len(order) else np.inf
        if min(below, above) >= best_distance:
            return best, low, high
        low, high, point = (low - 1, high, order[low - 1]) if below < above else (low, high + 1, order[high])
        distance = _distance(points[point], query, best_distance)
        if distance < best_distance:
            best, best_distance = point, distance


@kernel
def _within(points: np.ndarray, centre: np.ndarray, radius: float, inside: np.ndarray) -> None:
    for i in range(len(points)):
        inside[i] = _distance(points[i], centre, radius) <= radius


@inline
def _distance(a: np.ndarray, b: np.ndarray, limit: float) -> float:
    """Return the ℓ∞ distance if it is at most `limit`, and otherwise some value above `limit`."""
    largest = 0.0
    for x in range(len(a)):
        largest = max(largest, abs(a[x] - b[x]))
        if largest > limit:
            break
    return largest
