"""`Selector` is the library's public interface to the selection methods."""

from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from netdensest.errors import UsageError
from netdensest.selection.fixed import Sketched, Tabulated, validated_rows
from netdensest.selection.guaranteed import GuaranteedTournament
from netdensest.selection.hypotheses import Hypotheses
from netdensest.selection.methods import Method
from netdensest.selection.pairwise import PairwiseTest
from netdensest.selection.sublinear.structure import Sublinear
from netdensest.selection.tournaments import pairs_by_distance

METHODS = "fast", "knockout", "all-pairs", "quick-select", "min-loss-weight", "likelihood", "sublinear"
MIN_FRACTION = 1e-100  # of epsilon, delta, gamma and radius


@dataclass(frozen=True)
class Selection:
    """The index of the hypothesis that a `Selector` chose, and the work that the choice took."""

    index: int
    operations: int  # comparisons of two hypotheses at one sample; for `likelihood`, lookups
    examined: int  # hypotheses that the query looked at
    examined_linf: int = 0  # by each stage of `sublinear`
    examined_l2: int = 0


class Selector:
    """Chooses, from k known distributions over n elements, one near the source of some samples.

    `hypotheses` is a k × n array or SciPy sparse matrix whose rows sum to 1. docs/selection.md
    describes the methods and their guarantees. Queries draw on one random stream, so a seed fixes the
    results of a sequence of them.
    """

    def __init__(
        self,
        hypotheses: Any,
        method: str = "fast",
        test: str = "signed",
        fast_const: int = 10,
        n_all_pairs: int = 0,
        seed: int = 0,
        *,
        masses: str = "exact",
        epsilon: float | None = None,
        delta: float | None = None,
        gamma: float | None = None,
        radius: float | None = None,
    ) -> None:
        _check_choice("method", method, METHODS)
        _check_choice("test", test, ("signed", "scheffe"))
        _check_choice("masses", masses, ("exact", "ahead", "estimated"))
        for name, number, minimum in (
            ("fast_const", fast_const, 1),
            ("n_all_pairs", n_all_pairs, 0),
            ("seed", seed, 0),
        ):
            if not isinstance(number, Integral) or number < minimum:
                raise UsageError(f"{name} must be a whole number from {minimum} up, not {number!r}")
        _check_fractions(method, "fast", epsilon=epsilon, delta=delta)
        _check_fractions(method, "sublinear", gamma=gamma, radius=radius)
        if (epsilon is None) != (delta is None):
            raise UsageError("epsilon and delta go together; give both or neither")

        rows = validated_rows(hypotheses)
        self._rows, self._element_count = np.arange(rows.shape[0]), rows.shape[1]
        self._test, self._rng = test, np.random.default_rng(seed)
        self._hypotheses: Hypotheses = (
            rows if masses == "exact" else (Tabulated if masses == "ahead" else Sketched)(rows)
        )
        self._method: Method | GuaranteedTournament | Sublinear
        self.samples_needed = 1
        """The fewest samples that `select` accepts."""
        if method == "sublinear":
            self._method, self.samples_needed = Sublinear(*rows.compact(), self._rng, gamma, radius), 2
        elif epsilon and delta:
            self._method = GuaranteedTournament(len(self._rows), epsilon, delta)
            self.samples_needed = self._method.samples_needed
        else:
            pairs = pairs_by_distance(self._hypotheses, self._rows) if method == "min-loss-weight" else None
            self._method = Method(method, fast_const, n_all_pairs, pairs=pairs)

    def select(self, samples: ArrayLike) -> Selection:
        """Choose a hypothesis. `samples` are integers below n, drawn independently and given in the order drawn."""
        points = self._checked(samples)
        if isinstance(self._method, Sublinear):
            row, by_linf, by_l2 = self._method.select(points)
            return Selection(row, 0, len(np.union1d(by_linf, by_l2)), len(by_linf), len(by_l2))
        pairwise = PairwiseTest(self._hypotheses, self._test)
        (winner,) = self._method(pairwise, self._rows, points, self._rng)
        return Selection(int(winner), pairwise.operations, len(self._rows))

    def _checked(self, samples: ArrayLike) -> np.ndarray:
        try:
            points = np.asarray(samples)
        except ValueError:
            raise UsageError("the samples must be a flat sequence of integers") from None
        if points.size < self.samples_needed:
            raise UsageError(
                f"{points.size:,} samples are too few; this selector needs at least {self.samples_needed:,}"
            )
        if points.ndim != 1 or points.dtype.kind not in "iu":
            raise UsageError(
                f"the samples must be a flat sequence of integers, not {points.dtype} of shape {points.shape}"
            )
        if points.min() < 0 or points.max() >= self._element_count:
            wrong = points.min() if points.min() < 0 else points.max()
            raise UsageError(
                f"the sample {wrong} is out of range; samples run from 0 to {self._element_count - 1}"
            )
        return points.astype(np.int64)


def _check_choice(name: str, given: object, choices: Sequence[str]) -> None:
    if given not in choices:
        raise UsageError(f"{name} must be one of {', '.join(choices)}, not {given!r}")


def _check_fractions(method: str, needs: str, **fractions: float | None) -> None:
    """Raise UsageError if an option is given for a method other than `needs`, or is not between 0 and 1."""
    for name, value in fractions.items():
        if value is not None and method != needs:
            raise UsageError(f'{name} applies to method="{needs}" only')
        if value is not None and not (isinstance(value, Real) and MIN_FRACTION <= float(value) < 1):
            raise UsageError(f"{name} must lie between 0 (at least {MIN_FRACTION}) and 1, not {value!r}")
