"""The sublinear method preprocesses the hypotheses (Algorithms 1 and 2) and answers queries (Algorithm 3).

Each hypothesis leads a group: those within `radius` of it in ℓ∞. The leader's elements of mass at least
`gamma` are heavy, and the group agrees on them; the light ones tell its members apart, in ℓ₂.
Equal groups are stored once, and all groups with the same heavy elements share one ℓ₂ index.
"""

from collections import defaultdict
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from netdensest.errors import UsageError
from netdensest.selection.sublinear.linf import LinfSearch, within
from netdensest.selection.sublinear.lsh import HYPERPLANES, HyperplaneIndex, table_shape

MAX_SCANNED_GROUP = 32  # members; up to here, comparing them all is cheaper than hashing
MAX_INDEX_NUMBERS = 1 << 29  # in the hash tables and hyperplanes together
MAX_GROUP_BITS = 1 << 33  # 1 GiB of membership bits


@dataclass(frozen=True)
class Group:
    """The hypotheses that are near a leader in ℓ∞, and the columns of the leader's heavy elements."""

    heavy: tuple[int, ...]
    bits: bytes  # membership, one bit a hypothesis
    size: int

    def members(self) -> np.ndarray:
        return np.flatnonzero(np.unpackbits(np.frombuffer(self.bits, np.uint8)))

    def holds(self, rows: np.ndarray) -> np.ndarray:
        return np.frombuffer(self.bits, np.uint8)[rows >> 3] >> (7 - rows & 7) & 1 == 1


class SublinearResult(NamedTuple):
    """The chosen hypothesis, and the hypotheses that each of the two stages examined."""

    row: int
    seen_by_linf: np.ndarray
    seen_by_l2: np.ndarray


class Sublinear:
    """The paper's data structure for selection in sublinear time."""

    def __init__(
        self,
        elements: np.ndarray,
        matrix: np.ndarray,
        rng: np.random.Generator,
        gamma: float | None,
        radius: float | None,
    ) -> None:
        """`matrix` has a column for each of the ascending `elements`."""
        self._elements, self._matrix = elements, matrix
        n = len(elements)
        gamma = n ** (-5 / 12) if gamma is None else gamma
        self._groups = _groups(matrix, gamma, min(gamma, 2 / n**0.5) if radius is None else radius)
        distinct = list(dict.fromkeys(self._groups))
        self._leaders = LinfSearch(matrix) if len(distinct) > 1 else None  # with one group there is no choice
        self._indexes = self._build_indexes(distinct, rng)

    def select(self, samples: np.ndarray) -> SublinearResult:
        """Find a leader in ℓ∞ with half the samples, and then a member of its group in ℓ₂ with the other half."""
        first_half, second_half = map(self._empirical, np.array_split(samples, 2))
        leader, seen = self._leaders.nearest(first_half) if self._leaders else (0, np.empty(0, int))
        group = self._groups[leader]
        query = _light(second_half, group.heavy)
        if group.size <= MAX_SCANNED_GROUP:
            candidates = group.members()
        else:
            rows, index = self._indexes[group.heavy]
            candidates = rows[index.candidates(query)]
            candidates = candidates[group.holds(candidates)]
        candidates = np.append(leader, candidates[candidates != leader])  # first, so that it wins ties
        distances = np.square(_light(self._matrix[candidates], group.heavy) - query).sum(axis=1)
        return SublinearResult(int(candidates[distances.argmin()]), seen, candidates)

    def _empirical(self, samples: np.ndarray) -> np.ndarray:
        """Return the samples' distribution, without the elements that no hypothesis has, as those favour none."""
        columns = np.searchsorted(self._elements, samples).clip(max=len(self._elements) - 1)
        known = columns[self._elements[columns] == samples]
        return np.bincount(known, minlength=len(self._elements)) / len(samples)

    def _build_indexes(
        self, groups: list[Group], rng: np.random.Generator
    ) -> dict[tuple[int, ...], tuple[np.ndarray, HyperplaneIndex]]:
        """Return, for each set of heavy elements, the members of its large groups and an ℓ₂ index of them."""
        k, n = self._matrix.shape
        needed: defaultdict[tuple[int, ...], np.ndarray] = defaultdict(lambda: np.zeros(k, bool))
        for group in groups:
            if group.size > MAX_SCANNED_GROUP:
                needed[group.heavy][group.members()] = True
        covered = {heavy: np.flatnonzero(mask) for heavy, mask in needed.items()}
        if not covered:
            return {}
        if (
            sum(len(rows) * table_shape(len(rows))[0] for rows in covered.values()) + n * HYPERPLANES
            > MAX_INDEX_NUMBERS
        ):
            raise UsageError('the hash tables would take over 3 GiB; lower radius, or use method="fast"')
        normals = rng.standard_normal((n, HYPERPLANES))
        return {
            heavy: (rows, HyperplaneIndex(_light(self._matrix[rows], heavy), normals, rng))
            for heavy, rows in covered.items()
        }


def _groups(matrix: np.ndarray, gamma: float, radius: float) -> list[Group]:
    """Return each hypothesis's group. Only coordinates that vary by more than the radius can separate any two."""
    varying = np.ascontiguousarray(matrix[:, np.ptp(matrix, axis=0) > radius])
    memberships: dict[bytes, tuple[bytes, int]] = {}
    shared: dict[bytes, bytes] = {}
    groups = []
    for leader, signature in zip(matrix, varying, strict=True):
        if signature.tobytes() not in memberships:
            inside = within(varying, signature, radius)
            bits = np.packbits(inside).tobytes()
            memberships[signature.tobytes()] = shared.setdefault(bits, bits), int(inside.sum())
            if len(shared) * len(matrix) > MAX_GROUP_BITS:
                raise UsageError('the groups would take over 1 GiB; use method="fast"')
        groups.append(
            Group(tuple(np.flatnonzero(leader >= gamma).tolist()), *memberships[signature.tobytes()])
        )
    return groups


def _light(vectors: np.ndarray, heavy: tuple[int, ...]) -> np.ndarray:
    """Set the heavy coordinates to zero, in place, and return the vectors."""
    vectors[..., list(heavy)] = 0
    return vectors
