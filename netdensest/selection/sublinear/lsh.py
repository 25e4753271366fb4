"""This locality-sensitive hash for ℓ₂ uses random hyperplanes through the centroid of the points.

Seen from the centroid, an empirical distribution points on average straight at the true one, whatever
their lengths. Two points at angle θ fall on the same side of a random hyperplane with probability
1 − θ/π (Charikar, 2002). For m points, a table keys on log₂ m − 1 hyperplanes, so a bucket holds about
two unrelated points, and m^0.56 tables find the true one. The share examined thus falls as m^-0.44.
"""

import math

import numpy as np

HYPERPLANES = 1024  # all tables draw from these, so a query is projected once
# The chance that a query and its distribution fall on the same side of a hyperplane. The value is that of a
# half-uniform distribution on n elements and 0.4·n samples of it.
AGREEMENT = 0.68
EXPECTED_HITS = 3.5  # tables in which such a query meets its distribution; it meets it in none 3% of the time


def table_shape(points: int) -> tuple[int, int]:
    """Return the number of hash tables for this many points, and the number of hyperplanes in each."""
    bits = max(1, round(math.log2(points)) - 1)
    return math.ceil(EXPECTED_HITS / AGREEMENT**bits), bits


class HyperplaneIndex:
    """Hash tables that find the points whose direction from the centroid is close to a query's."""

    def __init__(self, points: np.ndarray, normals: np.ndarray, rng: np.random.Generator) -> None:
        """`normals` has a column for each of the HYPERPLANES."""
        tables, bits = table_shape(len(points))
        self._normals, self._centre = normals, points.mean(axis=0)
        self._planes = np.array([rng.choice(HYPERPLANES, bits, replace=False) for _ in range(tables)])
        self._powers = 1 << np.arange(bits)
        sides = np.ascontiguousarray(((points - self._centre) @ normals > 0).T)
        self._members = np.empty((tables, len(points)), np.int32)  # each table's points, bucket by bucket
        self._starts = np.zeros((tables, 2**bits + 1), np.int32)
        for table, planes in enumerate(self._planes):
            buckets = self._powers @ sides[planes]
            self._members[table] = np.argsort(buckets)
            self._starts[table, 1:] = np.cumsum(np.bincount(buckets, minlength=2**bits))

    def candidates(self, query: np.ndarray) -> np.ndarray:
        """Return the indices of the points that share a bucket with the query in some table."""
        buckets = ((query - self._centre) @ self._normals > 0)[self._planes] @ self._powers
        tables = zip(self._members, self._starts, buckets, strict=True)
        return np.unique(
            np.concatenate([members[starts[b] : starts[b + 1]] for members, starts, b in tables])
        )
