"""Windows held in blocks and addressed by number: the hypotheses that the selection methods see."""

from collections import deque
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any

import numpy as np

from netdensest.history.block import Block
from netdensest.history.query import Query
from netdensest.selection.hypotheses import Masses
from netdensest.selection.sketch import BUCKETS, estimate_masses

LONG_TERM_ROWS = 32
HELPED_FROM = 10_000  # sources in a query; below this, waking a thread costs more than it saves


@dataclass
class _Tenancy:
    block: Block
    long_term: bool
    numbers: set[int] = field(default_factory=set)


class Store:
    """A block is freed when the last of its windows is. Windows that outstay their neighbours move to
    long-term blocks, which are repacked when half empty."""

    def __init__(self, capacity: int, rows_per_block: int) -> None:
        self.sketches = np.zeros((capacity, BUCKETS), np.float32)
        self.nbytes = 0
        self._helper = ThreadPoolExecutor(1, "final")
        self._rows_per_block = rows_per_block
        self._blocks: dict[int, _Tenancy] = {}
        self._open = {False: -1, True: -1}  # the block being filled, for the short and the long term
        self._next_block = 0
        self._block_of = np.zeros(capacity, np.int64)
        self._row_of = np.zeros(capacity, np.int64)
        self._free = list(reversed(range(capacity)))

    def put(self, keys: np.ndarray, counts: np.ndarray, sketch: np.ndarray) -> int:
        """Hold a window; returns its number."""
        if counts.min() > 1:
            counts = counts // np.gcd.reduce(counts)  # a sampling rate's multiples fit in bytes again
        number = self._free.pop()
        self.sketches[number] = sketch
        self.nbytes += sketch.nbytes
        self._house(number, keys, counts, long_term=False)
        return number

    def drop(self, number: int) -> None:
        self._free.append(number)
        self.nbytes -= self.sketches[number].nbytes
        key, tenancy = self._block_of[number], self._vacate(number)
        if tenancy.long_term and key != self._open[True] and 2 * len(tenancy.numbers) <= tenancy.block.rows:
            for other in sorted(tenancy.numbers):
                self.move_to_long_term(other)

    def move_to_long_term(self, number: int) -> None:
        keys, counts = self.window(number)
        self._vacate(number)
        self._house(number, keys, counts, long_term=True)

    def window(self, number: int) -> tuple[np.ndarray, np.ndarray]:
        """Its keys, ascending, and counts in their true proportions."""
        return self._blocks[self._block_of[number]].block.window(int(self._row_of[number]))

    def snapshot(self, numbers: np.ndarray) -> dict[str, Any]:
        keys, places = np.unique(self._block_of[numbers], return_inverse=True)
        return {
            "blocks": [self._blocks[key].block.snapshot() for key in keys],
            "long_term": [self._blocks[key].long_term for key in keys],
            "block_of": places,
            "row_of": self._row_of[numbers],
            "sketches": self.sketches[numbers],
        }

    def restore(self, saved: dict[str, Any], which: np.ndarray) -> None:
        """Fill an empty store with some of a snapshot's windows, numbered from 0."""
        count, keys = len(which), saved["block_of"][which]
        self._block_of[:count], self._row_of[:count] = keys, saved["row_of"][which]
        self.sketches[:count] = saved["sketches"][which]
        for key in np.unique(keys).tolist():
            numbers = set(np.flatnonzero(keys == key).tolist())
            self._blocks[key] = _Tenancy(
                Block.restored(saved["blocks"][key]), saved["long_term"][key], numbers
            )
        self._free, self._next_block = self._free[: len(self._free) - count], len(saved["blocks"])
        self.nbytes = self.sketches[:count].nbytes + sum(
            tenancy.block.nbytes for tenancy in self._blocks.values()
        )

    def probabilities(self, rows: np.ndarray, points: np.ndarray) -> np.ndarray:
        table = np.zeros((len(rows), len(points)), np.float32)
        for block, block_rows, places in self._by_block(rows):
            block.fill_shares(block_rows, points, table, places)
        return table

    def masses(self, first: np.ndarray, second: np.ndarray, samples: int | None = None) -> Masses:
        return estimate_masses(self.sketches, first, second, samples)

    def distances(self, numbers: np.ndarray, query: Query) -> np.ndarray:
        """Blocks are independent, so a second thread takes some of them if a core happens to be free."""
        distances, pending = np.empty(len(numbers)), deque(self._by_block(numbers))

        def measure() -> None:
            while True:
                try:
                    block, block_rows, places = pending.pop()
                except IndexError:
                    return
                distances[places] = block.distances(block_rows, query.shares)

        is_worth_it = len(pending) > 1 and len(query.sources) >= HELPED_FROM
        helping = self._helper.submit(measure) if is_worth_it else None
        measure()
        if helping and not helping.cancel():
            helping.result()
        return distances

    def _house(self, number: int, keys: np.ndarray, counts: np.ndarray, *, long_term: bool) -> None:
        tenancy = self._blocks.get(self._open[long_term])
        before = tenancy.block.nbytes if tenancy else 0
        if not tenancy or not tenancy.block.append(keys, counts):
            block, before = Block(LONG_TERM_ROWS if long_term else self._rows_per_block, len(keys)), 0
            block.append(keys, counts)
            tenancy = self._blocks[self._next_block] = _Tenancy(block, long_term)
            self._open[long_term], self._next_block = self._next_block, self._next_block + 1
        tenancy.numbers.add(number)
        self._block_of[number], self._row_of[number] = self._open[long_term], tenancy.block.rows - 1
        self.nbytes += tenancy.block.nbytes - before

    def _vacate(self, number: int) -> _Tenancy:
        key = int(self._block_of[number])
        tenancy = self._blocks[key]
        tenancy.numbers.remove(number)
        if not tenancy.numbers:
            self.nbytes -= self._blocks.pop(key).block.nbytes
        return tenancy

    def _by_block(self, numbers: np.ndarray) -> Iterator[tuple[Block, np.ndarray, np.ndarray]]:
        """Each block, the rows in it, and their places in `numbers`."""
        places = np.argsort(self._block_of[numbers])
        keys, rows = self._block_of[numbers[places]], self._row_of[numbers[places]]
        edges = [0, *(np.flatnonzero(keys[1:] != keys[:-1]) + 1).tolist(), len(keys)]
        for begin, end in pairwise(edges if len(keys) else []):
            yield self._blocks[keys[begin]].block, rows[begin:end], places[begin:end]
