"""Notices traffic that several exporters on its path each report, so that it is counted more than once."""

from collections import Counter

import numpy as np

from netdensest.capture.batch import InputWarning
from netdensest.capture.flows.records import hash_step
from netdensest.settings import Settings

EXPORTER_HASH = "exporter_hash"  # the column of a batch that tells each entry's exporter
SLOT_BITS = 14  # the table of flows has 2 to this power of slots
MIN_REPEATS = 100  # flows that are seen again, before their share says anything
# The share of those that another exporter must report. A rerouted flow changes its exporter only once.
MIN_OTHER_EXPORTER_SHARE = 0.2
SEVERAL_HOPS = InputWarning(
    "several_hops",
    "several exporters report the same flows, so those are counted twice or more; "
    "--split exporter keeps the exporters apart, and --exporters can take only those at the edge",
)


def separates_exporters(settings: Settings) -> bool:
    """Whether watches keep the exporters apart, so that a flow may well be reported by several."""
    return settings.split in ("exporter", "interface") or any(watch.exporter for watch in settings.watches)


def header_keys(headers: np.ndarray) -> np.ndarray:
    """Hash the addresses and ports of each row, which is a `Header` or has the same fields."""
    keys = np.zeros(len(headers), np.uint64)
    for name in ("high", "low", "to_high", "to_low", "source_port", "destination_port"):
        keys = hash_step(keys, headers[name])
    return keys


class HopCheck:
    """Warns if many flows are reported by more than one exporter.

    It remembers the last exporter of some flows, in a table where a new flow replaces an old one.
    """

    def __init__(self, warning: InputWarning = SEVERAL_HOPS, min_repeats: int = MIN_REPEATS) -> None:
        self._keys, self._exporters = np.zeros(1 << SLOT_BITS, np.uint64), np.zeros(1 << SLOT_BITS, np.uint32)
        self._warning, self._min_repeats = warning, min_repeats
        self._repeats = self._shared = 0

    def __call__(self, keys: np.ndarray, exporters: np.ndarray) -> Counter[InputWarning]:
        """Return the warnings that some flows cause, given their `header_keys` and a 32-bit hash of each exporter."""
        order = np.argsort(keys, kind="stable")
        keys, exporters = keys[order], exporters[order]
        slots = keys >> np.uint64(64 - SLOT_BITS)
        follows_same = np.append(False, keys[1:] == keys[:-1])[: len(keys)]
        is_repeat = follows_same | (self._keys[slots] == keys)
        earlier = np.where(follows_same, np.roll(exporters, 1), self._exporters[slots])
        self._keys[slots], self._exporters[slots] = keys, exporters
        self._repeats += int(is_repeat.sum())
        self._shared += int((is_repeat & (earlier != exporters)).sum())
        if self._repeats < self._min_repeats:
            return Counter()
        shared, repeats, self._shared, self._repeats = self._shared, self._repeats, 0, 0
        return Counter({self._warning: shared} if shared >= MIN_OTHER_EXPORTER_SHARE * repeats else {})
