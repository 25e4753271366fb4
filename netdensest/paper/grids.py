"""The synthetic experiments: how often a tournament finds the distribution that was sampled."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import product

import numpy as np

from netdensest.selection.selector import Selector


def half_uniform(k: int, n: int, rng: np.random.Generator) -> np.ndarray:
    """Returns k distributions over n elements, each uniform on a random half of them."""
    return rng.permuted(np.tile(np.arange(n) < n // 2, (k, 1)), axis=1) / (n // 2)


def zipf(k: int, n: int, rng: np.random.Generator) -> np.ndarray:
    """Returns k distributions over n elements, each a random permutation of Zipf's law 1/i."""
    law = 1 / np.arange(1, n + 1)
    return rng.permuted(np.tile(law / law.sum(), (k, 1)), axis=1)


@dataclass(frozen=True)
class SetupResult:
    """One combination of a tournament's parameters, and the mean operations that a query took with it."""

    method: str
    test: str
    samples: int
    fast_const: int | None
    n_all_pairs: int
    operations: float


@dataclass(frozen=True)
class Cell(SetupResult):
    """The result of one setup in a synthetic experiment."""

    accuracy: float  # the share of the queries that were answered rightly


@dataclass(frozen=True)
class Grid:
    """A synthetic experiment: a family of distributions, and the parameter values to try on it."""

    make: Callable[[int, int, np.random.Generator], np.ndarray]
    k: int  # distributions
    n: int  # elements of their domain
    samples: tuple[int, ...]
    fast_consts: tuple[int, ...] = (5, 10, 15, 20)
    pools: tuple[int, ...] = (0, 10, 20, 30)  # values of n_all_pairs
    queries: int = 100

    def __len__(self) -> int:
        return 2 * (len(self.fast_consts) + 1) * len(self.pools) * len(self.samples)

    def run(self, seed: int) -> Iterator[Cell]:
        """Yields a cell for each combination of parameters. All cells get the same queries."""
        rng = np.random.default_rng(seed)
        hypotheses = self.make(self.k, self.n, rng)
        truths = rng.integers(self.k, size=self.queries)
        draws = [rng.choice(self.n, max(self.samples), p=hypotheses[truth]) for truth in truths]
        for test, constant, pool in product(("scheffe", "signed"), (None, *self.fast_consts), self.pools):
            method = "fast" if constant else "knockout"
            selector = Selector(hypotheses, method, test, constant or 1, pool, seed)
            for samples in self.samples:
                results = [selector.select(draw[:samples]) for draw in draws]
                operations = float(np.mean([result.operations for result in results]))
                accuracy = float(np.mean([result.index for result in results] == truths))
                yield Cell(method, test, samples, constant, pool, operations, accuracy)


GRIDS = {
    "half-uniform": Grid(half_uniform, 8192, 500, samples=(20, 30, 40, 50, 60)),
    "zipf": Grid(zipf, 4096, 250, samples=(20, 30, 40)),
}
