"""These classes implement `Hypotheses` for the dense or sparse matrix that a user gives to `Selector`."""

from typing import Any

import numpy as np

from netdensest.errors import UsageError
from netdensest.kernels.jit import kernel, summing_kernel
from netdensest.kernels.ordered import bisect
from netdensest.selection.hypotheses import Masses
from netdensest.selection.sketch import estimate_masses, sketch

SUM_TOLERANCE = 1e-4  # how far a row's sum may be from 1; rows in single precision must pass
MAX_TABULATED_HYPOTHESES = 8192  # a table of all pairs then takes 1 GiB
MAX_DENSE_CELLS = 1 << 28  # 2 GiB of doubles


class Dense:
    """Hypotheses that are the rows of a dense matrix. Masses are exact, and computed on demand."""

    def __init__(self, matrix: np.ndarray) -> None:
        self.matrix, self.shape = matrix, matrix.shape

    def probabilities(self, rows: np.ndarray, points: np.ndarray) -> np.ndarray:
        return self.matrix[np.ix_(rows, points)]

    def masses(self, first: np.ndarray, second: np.ndarray, samples: int | None = None) -> Masses:
        masses = Masses(*np.empty((3, len(first))))
        _dense_masses(self.matrix, first, second, masses)
        return masses

    def row(self, index: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the elements to which a hypothesis gives mass, and their probabilities."""
        elements = np.flatnonzero(self.matrix[index])
        return elements, self.matrix[index, elements]

    def compact(self) -> tuple[np.ndarray, np.ndarray]:
        """Return ascending elements that include all those with mass, and the dense matrix over them."""
        return np.arange(self.shape[1]), self.matrix


class Sparse:
    """Hypotheses that are the rows of a CSR matrix with sorted indices. It has the methods of `Dense`."""

    def __init__(self, matrix: Any) -> None:
        self.shape = matrix.shape
        self._starts, self._elements = matrix.indptr.astype(np.int64), matrix.indices.astype(np.uint64)
        self._values = matrix.data

    def probabilities(self, rows: np.ndarray, points: np.ndarray) -> np.ndarray:
        table = np.zeros((len(rows), len(points)))
        _sparse_lookup(self._starts, self._elements, self._values, rows, points.astype(np.uint64), table)
        return table

    def masses(self, first: np.ndarray, second: np.ndarray, samples: int | None = None) -> Masses:
        masses = Masses(*np.empty((3, len(first))))
        _sparse_masses(self._starts, self._elements, self._values, first, second, masses)
        return masses

    def row(self, index: int) -> tuple[np.ndarray, np.ndarray]:
        span = slice(self._starts[index], self._starts[index + 1])
        return self._elements[span], self._values[span]

    def compact(self) -> tuple[np.ndarray, np.ndarray]:
        elements, columns = np.unique(self._elements, return_inverse=True)
        if self.shape[0] * len(elements) > MAX_DENSE_CELLS:
            raise UsageError(
                f"{self.shape[0]:,} hypotheses over {len(elements):,} elements are too many for a method "
                'that needs them dense; use method="fast"'
            )
        matrix = np.zeros((self.shape[0], len(elements)))
        matrix[np.repeat(np.arange(self.shape[0]), np.diff(self._starts)), columns] = self._values
        return elements.astype(np.int64), matrix


class Tabulated:
    """Hypotheses whose exact masses are computed ahead for all pairs."""

    def __init__(self, rows: Dense | Sparse) -> None:
        count = rows.shape[0]
        if count > MAX_TABULATED_HYPOTHESES:
            raise UsageError(
                f'masses="ahead" holds at most {MAX_TABULATED_HYPOTHESES:,} hypotheses; use masses="exact"'
            )
        self.probabilities = rows.probabilities
        self._mass, self._distance = np.zeros((2, count, count))
        for i in range(1, count):
            self._mass[i, :i], self._mass[:i, i], distances = rows.masses(np.full(i, i), np.arange(i))
            self._distance[i, :i] = self._distance[:i, i] = distances

    def masses(self, first: np.ndarray, second: np.ndarray, samples: int | None = None) -> Masses:
        return Masses(self._mass[first, second], self._mass[second, first], self._distance[first, second])


class Sketched:
    """Hypotheses whose masses are estimated from sketches, as the daemon's are."""

    def __init__(self, rows: Dense | Sparse) -> None:
        self.probabilities = rows.probabilities
        pairs = map(rows.row, range(rows.shape[0]))
        self._sketches = np.array([sketch(elements.astype(np.uint64), values) for elements, values in pairs])

    def masses(self, first: np.ndarray, second: np.ndarray, samples: int | None = None) -> Masses:
        return estimate_masses(self._sketches, first, second)


def validated_rows(given: Any) -> Dense | Sparse:
    """Return a copy of the caller's matrix as hypotheses, or raise UsageError unless each row is a distribution."""
    is_sparse = hasattr(given, "tocsr")
    try:
        matrix: Any = given.tocsr() if is_sparse else np.asarray(given)
    except ValueError:
        raise UsageError("the hypotheses differ in length; give a k × n matrix") from None
    if matrix.ndim != 2 or 0 in matrix.shape or matrix.dtype.kind not in "fiub":
        raise UsageError(
            f"the hypotheses must be a k × n matrix of numbers, not {matrix.dtype} of shape {matrix.shape}"
        )
    matrix = matrix.astype(np.float64) if is_sparse else np.array(matrix, np.float64, order="C")
    if is_sparse:
        matrix.sum_duplicates()
    values = matrix.data if is_sparse else matrix
    if not np.isfinite(values).all():
        raise UsageError("the hypotheses hold NaN or infinity; every entry must be a probability")
    if (values < 0).any():
        raise UsageError("the hypotheses hold a negative number; every entry must be a probability")
    sums = np.asarray(matrix.sum(axis=1)).ravel()
    worst = int(np.abs(sums - 1).argmax())
    if abs(sums[worst] - 1) > SUM_TOLERANCE:
        raise UsageError(f"hypothesis {worst} sums to {sums[worst]:.6g}, not 1; divide each row by its sum")
    return Sparse(matrix) if is_sparse else Dense(matrix)


@summing_kernel
def _dense_masses(matrix: np.ndarray, first: np.ndarray, second: np.ndarray, masses: Masses) -> None:
    for pair in range(len(first)):
        a, b = matrix[first[pair]], matrix[second[pair]]
        a_mass = b_mass = difference = 0.0
        for x in range(len(a)):
            a_mass += a[x] if a[x] > b[x] else 0.0
            b_mass += b[x] if b[x] > a[x] else 0.0
            difference += abs(a[x] - b[x])
        masses.first[pair], masses.second[pair], masses.distance[pair] = a_mass, b_mass, difference / 2


@kernel
def _sparse_masses(
    starts: np.ndarray,
    elements: np.ndarray,
    values: np.ndarray,
    first: np.ndarray,
    second: np.ndarray,
    masses: Masses,
) -> None:
    for pair in range(len(first)):
        i = starts[first[pair]]
        i_end = starts[first[pair] + 1]
        j = starts[second[pair]]
        j_end = starts[second[pair] + 1]
        a_mass = b_mass = difference = 0.0
        while i < i_end or j < j_end:
            in_a = j == j_end or (i < i_end and elements[i] <= elements[j])
            in_b = i == i_end or (j < j_end and elements[j] <= elements[i])
            a, b = values[i] if in_a else 0.0, values[j] if in_b else 0.0
            a_mass += a * (a > b)
            b_mass += b * (b > a)
            difference += abs(a - b)
            i, j = i + in_a, j + in_b
        masses.first[pair], masses.second[pair], masses.distance[pair] = a_mass, b_mass, difference / 2


@kernel
def _sparse_lookup(
    starts: np.ndarray,
    elements: np.ndarray,
    values: np.ndarray,
    rows: np.ndarray,
    points: np.ndarray,
    out: np.ndarray,
) -> None:
    for i, row in enumerate(rows):
        for j, point in enumerate(points):
            index = bisect(elements[starts[row] : starts[row + 1]], point)
            if index >= 0:
                out[i, j] = values[starts[row] + index]
