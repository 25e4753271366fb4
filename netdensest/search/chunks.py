"""A capture's windows are packed into chunks of bounded size, which can be written to disk as they are."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from netdensest.kernels.ordered import indices_in
from netdensest.selection.hypotheses import Masses
from netdensest.selection.sketch import estimate_masses, sketch
from netdensest.windows.counts import SourceCounts
from netdensest.windows.windower import Window

MAX_CHUNK_WINDOWS = 2048  # bounds the sketches of a chunk at 8 MiB
MAX_CHUNK_SOURCES = 8_000_000  # summed over its windows; bounds the memory of a worker

WindowHead = np.dtype(
    [("tick", "<i8"), ("start", "<i8"), ("end", "<i8"), ("packets", "<i8"), ("first", "<i8"), ("last", "<i8")]
)


class Chunk(NamedTuple):
    """Consecutive windows of a capture, each a row. It implements `Hypotheses`.

    The arrays are flat, so a tournament reads only a few of each window's sources.
    """

    heads: np.ndarray  # a window's sources are keys[first:last]
    sketches: np.ndarray
    keys: np.ndarray  # ascending within a window; this and `counts` have the smallest type that holds them
    counts: np.ndarray

    def probabilities(self, rows: np.ndarray, points: np.ndarray) -> np.ndarray:
        table, needles = np.zeros((len(rows), len(points))), points.astype(self.keys.dtype)
        for table_row, (packets, first, last) in zip(
            table, self.heads[["packets", "first", "last"]][rows].tolist(), strict=True
        ):
            indices = first + np.searchsorted(self.keys[first : last - 1], needles)
            table_row[:] = self.counts[indices] * (self.keys[indices] == points) / packets
        return table

    def masses(self, first: np.ndarray, second: np.ndarray, samples: int | None = None) -> Masses:
        return estimate_masses(self.sketches, first, second, samples)

    def shared_with(self, row: int, query: SourceCounts) -> tuple[np.ndarray, np.ndarray]:
        """Return the query's indices of the sources that it shares with a window, and their counts there."""
        span = slice(self.heads["first"][row], self.heads["last"][row])
        indices = indices_in(query.keys, self.keys[span].astype(np.uint64))
        shared = np.flatnonzero(indices >= 0)  # several times quicker than indexing by the mask
        return indices[shared], self.counts[span][shared]


def chunks_of(windows: Iterable[Window]) -> Iterator[Chunk]:
    remaining = iter(windows)
    while chunk := _next_chunk(remaining):
        yield chunk


def _next_chunk(windows: Iterator[Window]) -> Chunk | None:
    """Take windows until they fill a chunk or run out. Return None if there were none."""
    heads, sketches, keys, counts, size = [], [], [], [], 0
    for window in windows:
        sources, end = window.sources, window.start + window.duration
        heads.append((window.tick, window.start, end, sources.packets, size, size + len(sources)))
        sketches.append(sketch(sources.keys, sources.shares))
        keys.append(_narrowed(sources.keys))
        counts.append(_narrowed(sources.counts))
        size += len(sources)
        if len(heads) == MAX_CHUNK_WINDOWS or size >= MAX_CHUNK_SOURCES:
            break
    if not heads:
        return None
    return Chunk(
        np.array(heads, WindowHead), np.array(sketches), np.concatenate(keys), np.concatenate(counts)
    )


def _narrowed(values: np.ndarray) -> np.ndarray:
    """Return the values in the smallest integer type that holds them."""
    return values.astype(np.min_scalar_type(values.max()))
