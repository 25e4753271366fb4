"""Entries dealt out by their class, each moved once."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from netdensest.capture.batch import Batch
from netdensest.capture.headers import chosen
from netdensest.kernels.jit import kernel


class Deal:
    def __init__(self, batches: Sequence[Batch], classes: int) -> None:
        """It takes the batches' column `class`."""
        columns, edges = [batch.columns.pop("class") for batch in batches], np.zeros(classes + 1, np.int64)
        for column in columns:
            _count(column, edges[1:])
        self.present: list[int] = edges[1:].nonzero()[0].tolist()
        self._edges = edges.cumsum(out=edges).tolist()
        self._places = [np.empty(len(column), np.uint32) for column in columns]
        for column, places in zip(columns, self._places, strict=True):
            _place(column, edges, places)
        self._whole = whole = Batch.assembled(batches, self._arranged)
        picked = np.concatenate([places[b.picked] for b, places in zip(batches, self._places, strict=True)])
        order = picked.argsort()
        whole.picked, whole.headers = picked[order].astype(np.int64), chosen(whole.headers, order)

    def hand(self, classes: Sequence[int]) -> Batch:
        """Their entries, in the order of the input."""
        slices = [slice(*self._edges[each : each + 2]) for each in classes]
        if len(slices) == 1:
            return self._whole[slices[0]]
        order = np.concatenate([self._origins[each] for each in slices]).argsort(kind="stable")
        return Batch.join([self._whole[each] for each in slices])[order]

    @cached_property
    def _origins(self) -> np.ndarray:
        origins = np.empty(len(self._whole), np.uint32)
        origins[np.concatenate(self._places)] = np.arange(len(origins))
        return origins

    def _arranged(self, parts: Sequence[np.ndarray]) -> np.ndarray:
        out = np.empty(self._edges[-1], np.result_type(*parts))
        bits = f"u{out.itemsize}"
        for part, places in zip(parts, self._places, strict=True):
            _scatter(np.ascontiguousarray(part, out.dtype).view(bits), places, out.view(bits))
        return out


@kernel
def _count(classes: np.ndarray, sizes: np.ndarray) -> None:
    for i in range(len(classes)):
        sizes[classes[i]] += 1


@kernel
def _place(classes: np.ndarray, free: np.ndarray, places: np.ndarray) -> None:
    for i in range(len(classes)):
        places[i] = free[classes[i]]
        free[classes[i]] += 1


@kernel
def _scatter(values: np.ndarray, places: np.ndarray, out: np.ndarray) -> None:
    for i in range(len(values)):
        out[places[i]] = values[i]
