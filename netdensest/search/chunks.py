"""A file's windows, packed into chunks of bounded size that can be written to disk as they are."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from netdensest.kernels.ordered import places_in
from netdensest.selection.hypotheses import Masses
from netdensest.selection.sketch import estimate_masses, sketch
from netdensest.windows.counts import SourceCounts
from netdensest.windows.windower import Window

MOST_WINDOWS, MOST_SOURCES = 2048, 8_000_000

Head = np.dtype(
    [("tick", "<i8"), ("start", "<i8"), ("end", "<i8"), ("packets", "<i8"), ("first", "<i8"), ("last", "<i8")]
)


class Chunk(NamedTuple):
    """Hypotheses for the selection methods. A tournament touches only a few of each window's sources."""

    heads: np.ndarray  # a window's sources are keys[first:last]
    sketches: np.ndarray
    keys: np.ndarray  # these two in the smallest type that holds them
    counts: np.ndarray

    def probabilities(self, rows: np.ndarray, points: np.ndarray) -> np.ndarray:
        table, needles = np.zeros((len(rows), len(points))), points.astype(self.keys.dtype)
        for line, (packets, first, last) in zip(
            table, self.heads[["packets", "first", "last"]][rows].tolist(), strict=True
        ):
            places = first + np.searchsorted(self.keys[first : last - 1], needles)
            line[:] = self.counts[places] * (self.keys[places] == points) / packets
        return table

    def masses(self, first: np.ndarray, second: np.ndarray, samples: int | None = None) -> Masses:
        return estimate_masses(self.sketches, first, second, samples)

    def shared_with(self, row: int, query: SourceCounts) -> tuple[np.ndarray, np.ndarray]:
        """The places in the query of the sources that a window shares with it, and their counts."""
        span = slice(self.heads["first"][row], self.heads["last"][row])
        places = places_in(query.keys, self.keys[span].astype(np.uint64))
        shared = np.flatnonzero(places >= 0)  # several times quicker than indexing by the mask
        return places[shared], self.counts[span][shared]


def chunks_of(windows: Iterable[Window]) -> Iterator[Chunk]:
    heads: list[tuple[int, ...]] = []
    sketches, keys, counts, size = [], [], [], 0
    for window in windows:
        sources = window.sources
        heads.append(
            (
                window.tick,
                window.start,
                window.start + window.duration,
                sources.packets,
                size,
                size + len(sources),
            )
        )
        sketches.append(sketch(sources.keys, sources.shares))
        keys.append(_narrowed(sources.keys))
        counts.append(_narrowed(sources.counts))
        size += len(sources)
        if len(heads) == MOST_WINDOWS or size >= MOST_SOURCES:
            yield Chunk(
                np.array(heads, Head), np.array(sketches), np.concatenate(keys), np.concatenate(counts)
            )
            heads, sketches, keys, counts, size = [], [], [], [], 0
    if heads:
        yield Chunk(np.array(heads, Head), np.array(sketches), np.concatenate(keys), np.concatenate(counts))


def _narrowed(values: np.ndarray) -> np.ndarray:
    return values.astype(np.min_scalar_type(values.max()))
