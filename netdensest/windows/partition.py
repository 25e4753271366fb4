"""Groups the entries of batches by their class, with a counting sort that moves each entry once."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from netdensest.capture.batch import Batch
from netdensest.capture.headers import take_rows
from netdensest.kernels.jit import kernel


class Partition:
    """The entries of some batches, sorted by class and, within a class, in the order of the input."""

    def __init__(self, batches: Sequence[Batch], classes: int) -> None:
        """Sort by the column `class`, whose values are below `classes`. That column is removed from the batches."""
        columns, edges = [batch.columns.pop("class") for batch in batches], np.zeros(classes + 1, np.int64)
        for column in columns:
            _count(column, edges[1:])
        self.present: list[int] = edges[1:].nonzero()[0].tolist()  # the classes that have entries
        self._edges = edges.cumsum(out=edges).tolist()  # where each class begins, and where the last ends
        # Each entry's index after sorting.
        self._indices = [np.empty(len(column), np.uint32) for column in columns]
        for column, indices in zip(columns, self._indices, strict=True):
            _assign_indices(column, edges, indices)
        self._whole = whole = Batch.join_with(batches, self._arranged)
        picked = np.concatenate(
            [indices[b.picked] for b, indices in zip(batches, self._indices, strict=True)]
        )
        order = picked.argsort()
        whole.picked, whole.headers = picked[order].astype(np.int64), take_rows(whole.headers, order)

    def entries_of(self, classes: Sequence[int]) -> Batch:
        """Return the entries of these classes, in the order of the input."""
        slices = [slice(*self._edges[each : each + 2]) for each in classes]
        if len(slices) == 1:
            return self._whole[slices[0]]
        order = np.concatenate([self._origins[each] for each in slices]).argsort(kind="stable")
        return Batch.join([self._whole[each] for each in slices])[order]

    @cached_property
    def _origins(self) -> np.ndarray:
        """The index in the input of each sorted entry."""
        origins = np.empty(len(self._whole), np.uint32)
        origins[np.concatenate(self._indices)] = np.arange(len(origins))
        return origins

    def _arranged(self, parts: Sequence[np.ndarray]) -> np.ndarray:
        """Join the batches' parts of one column in sorted order.

        The values are moved as unsigned integers, so that one compiled kernel serves all types of a size.
        """
        out = np.empty(self._edges[-1], np.result_type(*parts))
        bits = f"u{out.itemsize}"
        for part, indices in zip(parts, self._indices, strict=True):
            _scatter(np.ascontiguousarray(part, out.dtype).view(bits), indices, out.view(bits))
        return out


@kernel
def _count(classes: np.ndarray, sizes: np.ndarray) -> None:
    for i in range(len(classes)):
        sizes[classes[i]] += 1


@kernel
def _assign_indices(classes: np.ndarray, free: np.ndarray, indices: np.ndarray) -> None:
    """Give each entry the next free index of its class, and advance `free`."""
    for i in range(len(classes)):
        indices[i] = free[classes[i]]
        free[classes[i]] += 1


@kernel
def _scatter(values: np.ndarray, indices: np.ndarray, out: np.ndarray) -> None:
    for i in range(len(values)):
        out[indices[i]] = values[i]
