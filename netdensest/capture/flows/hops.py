"""Notices traffic that several exporters on its path each report, so that it is counted more than once."""

from collections import Counter

import numpy as np

from netdensest.capture.batch import Batch, InputWarning
from netdensest.kernels.hashing import GOLDEN

EXPORTER_HASH = "exporter_hash"  # the column of a batch that tells each entry's exporter
SLOT_BITS = 14
MIN_REPEATS = 100  # flows that are seen again, before their share says anything
MIN_SHARED_SHARE = 0.2  # of those, seen by another exporter; a rerouted flow changes its exporter only once
SEVERAL_HOPS = InputWarning(
    "several_hops",
    "several exporters report the same flows, so those are counted twice or more; "
    "--split exporter keeps the exporters apart, and --exporters can take only those at the edge",
)


class HopCheck:
    """Remembers the last exporter of some flows, in a table where a new flow replaces an old one."""

    def __init__(self) -> None:
        self._keys, self._exporters = np.zeros(1 << SLOT_BITS, np.uint64), np.zeros(1 << SLOT_BITS, np.uint32)
        self._repeats = self._shared = 0

    def __call__(self, batch: Batch, exporters: np.ndarray) -> Counter[InputWarning]:
        """Look at a batch's sampled headers, given the `EXPORTER_HASH` of its entries."""
        keys, exporters = np.zeros(len(batch.headers), np.uint64), exporters[batch.picked]
        for name in ("high", "low", "to_high", "to_low", "source_port", "destination_port"):
            keys = (keys ^ keys >> np.uint64(29) ^ batch.headers[name].astype(np.uint64)) * GOLDEN
        order = np.argsort(keys, kind="stable")
        keys, exporters = keys[order], exporters[order]
        slots = keys >> np.uint64(64 - SLOT_BITS)
        follows_same = np.append(False, keys[1:] == keys[:-1])[: len(keys)]
        is_repeat = follows_same | (self._keys[slots] == keys)
        earlier = np.where(follows_same, np.roll(exporters, 1), self._exporters[slots])
        self._keys[slots], self._exporters[slots] = keys, exporters
        self._repeats += int(is_repeat.sum())
        self._shared += int((is_repeat & (earlier != exporters)).sum())
        if self._repeats < MIN_REPEATS:
            return Counter()
        shared, repeats, self._shared, self._repeats = self._shared, self._repeats, 0, 0
        return Counter({SEVERAL_HOPS: shared} if shared >= MIN_SHARED_SHARE * repeats else {})
