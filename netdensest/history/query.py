"""A query is a window prepared for matching. That needs no history, so it can run ahead on another thread."""

import hashlib
from functools import cached_property
from typing import NamedTuple

import numpy as np

from netdensest.kernels.hashing import slot_of
from netdensest.kernels.jit import inline, kernel
from netdensest.kernels.ordered import insertion_index
from netdensest.selection.sketch import sketch
from netdensest.windows.counts import SourceCounts

MAX_SMALL_SOURCES = 256  # in a window that is always held in the index, and may be matched exactly
MAX_INDEXED_SOURCES = 4096  # in a window that is held there if the memory allows; larger ones go into slabs
GOLDEN_RATIO = (5**0.5 - 1) / 2
FILTER_BITS_PER_SOURCE = 32  # about 3% of absent keys then pass the filter


class QueryShares(NamedTuple):
    """Each source's share of a query's packets, in the form that kernels take."""

    keys: np.ndarray  # ascending
    shares: np.ndarray
    filter: np.ndarray  # a Bloom filter with one hash, which rules out most absent keys without a search


class Query:
    """A window's sources, with what matching derives from them. A large window's `sketch` is made at once."""

    def __init__(self, sources: SourceCounts) -> None:
        self.sources = sources
        self.sketch = (
            sketch(sources.keys, self.shares.shares) if len(sources.keys) > MAX_INDEXED_SOURCES else None
        )

    @property
    def shares(self) -> QueryShares:
        return self._prepared[0]

    def draw(self, count: int, start: float) -> np.ndarray:
        """Return the source keys of `count` packets drawn from the window, as `draw_evenly` does."""
        return draw_evenly(self.sources.keys, self._prepared[1], count, start)

    @cached_property
    def _prepared(self) -> tuple[QueryShares, np.ndarray]:
        """The shares and the cumulative counts, which are computed on first use."""
        sources, size = self.sources, len(self.sources.keys)
        bits = np.zeros(size * FILTER_BITS_PER_SOURCE // 64 + 1, np.uint64)
        shares, cumulative = QueryShares(sources.keys, np.empty(size), bits), np.empty(size, np.int64)
        _prepare(sources.counts, sources.packets, shares, cumulative)
        return shares, cumulative


def random_fraction(seed: int, time: int) -> float:
    """Return a number in [0, 1) that depends only on the seed and on a tick or a timestamp."""
    return int.from_bytes(hashlib.blake2b(b"%d %d" % (seed, time), digest_size=6).digest()) / 2**48


def draw_evenly(keys: np.ndarray, cumulative: np.ndarray, count: int, start: float) -> np.ndarray:
    """Return the source keys of `count` packets, given the cumulative counts of the keys.

    The draws advance from a random `start` in [0, 1) in steps of the golden ratio. Thus the first few, which are all
    that the early rounds of a tournament use, also cover the distribution evenly.
    """
    _draw(keys, cumulative, start, drawn := np.empty(count, np.uint64))
    return drawn


@kernel
def _draw(keys: np.ndarray, cumulative: np.ndarray, start: float, drawn: np.ndarray) -> None:
    for i in range(len(drawn)):
        position = start + GOLDEN_RATIO * i
        packet = int((position - int(position)) * cumulative[-1])
        drawn[i] = keys[min(insertion_index(cumulative, packet), len(keys) - 1)]


@kernel
def _prepare(counts: np.ndarray, packets: int, query: QueryShares, cumulative: np.ndarray) -> None:
    """Fill in the query's shares and filter, and the cumulative counts."""
    so_far = 0
    for i in range(len(counts)):
        so_far += counts[i]
        query.shares[i] = counts[i] / packets
        cumulative[i] = so_far
        bit = slot_of(query.keys[i], 64 * len(query.filter))
        query.filter[bit >> np.uint64(6)] |= np.uint64(1) << (bit & np.uint64(63))


@inline
def may_contain(query: QueryShares, key: np.uint64) -> bool:
    """Return False if the key is certainly not in the query."""
    bit = slot_of(key, 64 * len(query.filter))
    return query.filter[bit >> np.uint64(6)] >> (bit & np.uint64(63)) & np.uint64(1) != 0
