"""Windows held in blocks and addressed by number: the hypotheses that the selection methods see."""

from collections import Counter
from collections.abc import Iterator
from itertools import pairwise
from typing import Any

import numpy as np

from netdensest.history.block import Block
from netdensest.history.query import Query
from netdensest.selection.hypotheses import Masses
from netdensest.selection.sketch import BUCKETS, estimate_masses


class Store:
    """A block is freed when the last of its windows is."""

    def __init__(self, capacity: int, rows_per_block: int) -> None:
        self.sketches = np.zeros((capacity, BUCKETS), np.float32)
        self._rows_per_block = rows_per_block
        self._blocks: dict[int, Block] = {}
        self._tenants: dict[int, int] = {}
        self._block_of = np.zeros(capacity, np.int64)
        self._row_of = np.zeros(capacity, np.int64)
        self._free = list(reversed(range(capacity)))
        self._open = -1

    @property
    def nbytes(self) -> int:
        held = len(self.sketches) - len(self._free)
        return sum(block.nbytes for block in list(self._blocks.values())) + held * self.sketches[0].nbytes

    def put(self, keys: np.ndarray, counts: np.ndarray, sketch: np.ndarray) -> int:
        """Hold a window; returns its number."""
        if counts.min() > 1:
            counts = counts // np.gcd.reduce(counts)  # a sampling rate's multiples fit in bytes again
        if self._open not in self._blocks or not self._blocks[self._open].append(keys, counts):
            self._open += 1
            self._blocks[self._open], self._tenants[self._open] = Block(self._rows_per_block, len(keys)), 0
            self._blocks[self._open].append(keys, counts)
        number = self._free.pop()
        self._block_of[number], self._row_of[number] = self._open, self._blocks[self._open].rows - 1
        self._tenants[self._open] += 1
        self.sketches[number] = sketch
        return number

    def drop(self, number: int) -> None:
        block = int(self._block_of[number])
        self._free.append(number)
        self._tenants[block] -= 1
        if not self._tenants[block]:
            del self._blocks[block], self._tenants[block]

    def snapshot(self, numbers: np.ndarray) -> dict[str, Any]:
        blocks, places = np.unique(self._block_of[numbers], return_inverse=True)
        return {
            "blocks": [self._blocks[block].snapshot() for block in blocks],
            "block_of": places,
            "row_of": self._row_of[numbers],
            "sketches": self.sketches[numbers],
        }

    def restore(self, saved: dict[str, Any], which: np.ndarray) -> None:
        """Fill an empty store with some of a snapshot's windows, numbered from 0."""
        count, blocks = len(which), saved["block_of"][which]
        self._block_of[:count], self._row_of[:count] = blocks, saved["row_of"][which]
        self.sketches[:count] = saved["sketches"][which]
        self._tenants = dict(Counter(blocks.tolist()))
        self._blocks = {block: Block.restored(saved["blocks"][block]) for block in self._tenants}
        self._free, self._open = self._free[: len(self._free) - count], len(saved["blocks"])

    def probabilities(self, rows: np.ndarray, points: np.ndarray) -> np.ndarray:
        table = np.zeros((len(rows), len(points)), np.float32)
        for block, block_rows, places in self._by_block(rows):
            block.fill_shares(block_rows, points, table, places)
        return table

    def masses(self, first: np.ndarray, second: np.ndarray) -> Masses:
        return estimate_masses(self.sketches, first, second)

    def distances(self, numbers: np.ndarray, query: Query) -> np.ndarray:
        distances = np.empty(len(numbers))
        for block, block_rows, places in self._by_block(numbers):
            distances[places] = block.distances(block_rows, query.shares)
        return distances

    def _by_block(self, numbers: np.ndarray) -> Iterator[tuple[Block, np.ndarray, np.ndarray]]:
        """Each block, the rows in it, and their places in `numbers`."""
        places = np.argsort(self._block_of[numbers])
        blocks, rows = self._block_of[numbers[places]], self._row_of[numbers[places]]
        edges = [0, *(np.flatnonzero(blocks[1:] != blocks[:-1]) + 1).tolist(), len(blocks)]
        for begin, end in pairwise(edges if len(blocks) else []):
            yield self._blocks[blocks[begin]], rows[begin:end], places[begin:end]
