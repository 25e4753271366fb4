"""A window made ready for matching. This needs no history, so it can run ahead on another thread."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from netdensest.kernels.hashing import slot_of
from netdensest.kernels.jit import inline, kernel
from netdensest.selection.sketch import sketch
from netdensest.windows.counts import SourceCounts

SMALL = 256  # sources; so few are matched exactly, and sketched only if a tournament needs them
GOLDEN_RATIO = (5**0.5 - 1) / 2
FILTER_BITS_PER_SOURCE = 32


class Shares(NamedTuple):
    keys: np.ndarray  # ascending
    shares: np.ndarray
    filter: np.ndarray  # a bit per hash of a key, which turns most absent sources away without a search


class Query:
    def __init__(self, sources: SourceCounts) -> None:
        self.sources = sources
        self.sketch = sketch(sources.keys, self.shares.shares) if len(sources.keys) > SMALL else None

    @property
    def shares(self) -> Shares:
        return self._prepared[0]

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        return spread_draws(self.sources.keys, self._prepared[1], count, rng)

    @cached_property
    def _prepared(self) -> tuple[Shares, np.ndarray]:
        sources, size = self.sources, len(self.sources.keys)
        bits = np.zeros(size * FILTER_BITS_PER_SOURCE // 64 + 1, np.uint64)
        shares, cumulative = Shares(sources.keys, np.empty(size), bits), np.empty(size, np.int64)
        _prepare(sources.counts, sources.packets, shares, cumulative)
        return shares, cumulative


def spread_draws(
    keys: np.ndarray, cumulative: np.ndarray, count: int, rng: np.random.Generator
) -> np.ndarray:
    """The sources of `count` packets. Steps of the golden ratio spread every prefix evenly."""
    positions = (rng.random() + GOLDEN_RATIO * np.arange(count)) % 1 * cumulative[-1]
    return keys[np.searchsorted(cumulative, positions.astype(cumulative.dtype), side="right")]


@kernel
def _prepare(counts: np.ndarray, packets: int, query: Shares, cumulative: np.ndarray) -> None:
    so_far = 0
    for i in range(len(counts)):
        so_far += counts[i]
        query.shares[i], cumulative[i] = counts[i] / packets, so_far
        bit = slot_of(query.keys[i], 64 * len(query.filter))
        query.filter[bit >> np.uint64(6)] |= np.uint64(1) << (bit & np.uint64(63))


@inline
def may_hold(query: Shares, key: np.uint64) -> bool:
    bit = slot_of(key, 64 * len(query.filter))
    return query.filter[bit >> np.uint64(6)] >> (bit & np.uint64(63)) & np.uint64(1) != 0
