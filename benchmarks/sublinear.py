"""The sublinear method as k grows, beside the fast tournament and a plain scan in ℓ₂."""

import time
from collections.abc import Callable

import click
import numpy as np

from benchmarks.measure import print_table
from netdensest import Selector
from netdensest.paper.grids import half_uniform, zipf


def with_heavy_elements(k: int, n: int, rng: np.random.Generator) -> np.ndarray:
    """Eight copies of each light part, which only one element of mass 0.3 tells apart."""
    light = np.tile(half_uniform(k // 8, n - 8, rng), (8, 1))
    return np.hstack([0.3 * np.eye(8).repeat(k // 8, axis=0), 0.7 * light])


def measure(make: Callable[[int, int, np.random.Generator], np.ndarray], k: int, samples: int) -> list[str]:
    rng = np.random.default_rng(0)
    hypotheses, truths = make(k, 500, rng), rng.integers(k, size=200)
    draws = [rng.choice(500, samples, p=hypotheses[truth]) for truth in truths]
    sublinear = Selector(hypotheses, "sublinear")
    fast = Selector(hypotheses)
    norms = np.square(hypotheses).sum(axis=1)

    def scan(draw: np.ndarray) -> object:
        return (norms - hypotheses @ (2 * np.bincount(draw, minlength=500) / samples)).argmin()

    def milliseconds(select: Callable[[np.ndarray], object]) -> str:
        select(draws[0])
        started = time.perf_counter()
        for draw in draws[:50]:
            select(draw)
        return f"{(time.perf_counter() - started) * 20:.1f} ms"

    found = list(map(sublinear.select, draws))
    return [
        make.__name__.replace("_", " "),
        f"{k:,}",
        f"{np.mean([result.index for result in found] == truths):.2f}",
        f"{np.mean([result.examined_linf for result in found]) / k:.1%}",
        f"{np.mean([result.examined_l2 for result in found]) / k:.1%}",
        *map(milliseconds, (sublinear.select, fast.select, scan)),
    ]


@click.command(help=__doc__)
@click.option("--samples", default=400, show_default=True)
def main(samples: int) -> None:
    cases = [
        (half_uniform, 2048),
        (half_uniform, 8192),
        (half_uniform, 32768),
        (with_heavy_elements, 8192),
        (zipf, 4096),
    ]
    print_table(
        ["hypotheses", "k", "accuracy", "ℓ∞ examined", "ℓ₂ examined", "query", "`fast`", "ℓ₂ scan"],
        (measure(make, k, samples) for make, k in cases),
    )


if __name__ == "__main__":
    main()
