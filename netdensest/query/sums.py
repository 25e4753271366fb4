"""Sums conversations by dimensions, with the variances of the sums.

Grouping is a hash and a loop, because the variance needs each row's neighbour, which a library's grouping cannot see.
"""

import zlib
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import accumulate
from typing import Literal

import numpy as np

from netdensest.history.archive.conversation_filter import MIN_NAMED_SHARE
from netdensest.history.archive.summary import NO_NAMES, BlockSummary
from netdensest.kernels.hashing import combined
from netdensest.kernels.jit import kernel
from netdensest.kernels.numbering import numbered
from netdensest.query.dimensions import WATCH, Dimension
from netdensest.query.memory import ConversationChunk, Memory

Order = Literal["packets", "bits"]

PACKETS, BYTES = range(2)  # the columns of counts
VARIANCE = 2  # the first column of their variances, which follow in the same order
COLUMN_OF: dict[Order, int] = {"packets": PACKETS, "bits": BYTES}
MIN_KEPT_KEYS = 8192  # of a chunk; a key that is dropped has at most so small a part of it
ADDED_KEYS_FACTOR = 4  # times as many are kept of the sum of many chunks
MAX_UNMERGED_FACTOR = 4  # times that number may be held before the parts of such a sum are merged
MAX_UNSAMPLED_ROWS = 3  # a key that should have so many rows is missing from one sample in twenty
MAX_RELIABLE_ERROR = 0.5  # of a key's sum, for it to count by itself in a distance


@dataclass(frozen=True)
class Sums:
    """The traffic of each value of some dimensions."""

    by: tuple[Dimension, ...]
    keys: np.ndarray  # a line for each column of the dimensions, and a last for the index in `Memory.names`
    counts: np.ndarray  # a row for each value, with its packets, its bytes and their variances
    dropped: np.ndarray  # the most packets and bytes that a value may lack, because small sums were dropped
    unsampled: np.ndarray  # the most packets and bytes of a value that the sample has missed, as a rule

    @classmethod
    def empty(cls, by: tuple[Dimension, ...]) -> "Sums":
        keys = np.empty((sum(each.width for each in by) + 1, 0), np.uint64)
        return cls(by, keys, np.empty((0, 2 * VARIANCE)), np.zeros(2), np.zeros(2))

    @classmethod
    def of(
        cls, memory: Memory, rows: ConversationChunk, by: tuple[Dimension, ...], max_keys: int = MIN_KEPT_KEYS
    ) -> "Sums":
        """Return the sums of one chunk, for at most `max_keys` of its heaviest values."""
        columns = [column for each in by for column in each.keys(memory, rows)]
        names = memory.name_numbers(rows)
        numbers, examples = numbered(combined(*columns, *[names] * (len(memory.names) > 1)))
        counts, steps = summed(rows, numbers, len(examples))
        kept, dropped = _heaviest(counts, max_keys)
        keys = np.array([column[examples[kept]].astype(np.uint64) for column in (*columns, names)])
        return cls(by, keys, counts[kept], dropped, MAX_UNSAMPLED_ROWS * steps)

    @classmethod
    def added(
        cls, by: tuple[Dimension, ...], parts: Iterable["Sums"], max_keys: int = MIN_KEPT_KEYS
    ) -> "Sums":
        """Add up the sums of chunks that have each kept so many keys, in bounded memory."""
        waiting, most = [cls.empty(by)], max_keys * ADDED_KEYS_FACTOR
        for part in parts:
            waiting.append(part)
            if sum(map(len, waiting)) > MAX_UNMERGED_FACTOR * most:
                waiting = [cls._joined(waiting, most)]
        return cls._joined(waiting, MAX_UNMERGED_FACTOR * most)

    @classmethod
    def _joined(cls, parts: Sequence["Sums"], max_keys: int) -> "Sums":
        keys, counts, _ = _regrouped(np.hstack([p.keys for p in parts]), np.vstack([p.counts for p in parts]))
        kept, dropped = _heaviest(counts, max_keys)
        dropped += np.sum([part.dropped for part in parts], axis=0)
        return cls(
            parts[0].by, keys[:, kept], counts[kept], dropped, np.max([p.unsampled for p in parts], axis=0)
        )

    def __len__(self) -> int:
        return len(self.counts)

    def ranking(self, column: int) -> np.ndarray:
        """Return the rows, the heaviest first."""
        return np.argsort(-self.counts[:, column], kind="stable")

    def heaviest(self, max_keys: int) -> "Sums":
        kept, dropped = _heaviest(self.counts, max_keys)
        return replace(
            self, keys=self.keys[:, kept], counts=self.counts[kept], dropped=self.dropped + dropped
        )

    def named(self, memory: Memory, column: int) -> "Sums":
        """Return one row for each value. It has a pattern's name if that has most of its packets or bytes.

        Traffic that is in several watches counts for each of them.
        """
        own = self._for_each_watch(memory) if WATCH in self.by else self
        keys, counts, numbers = _regrouped(own.keys[:-1], own.counts)
        names = np.zeros(len(counts), np.uint64)
        is_most = own.counts[:, column] >= MIN_NAMED_SHARE * counts[numbers, column]
        names[numbers[is_most]] = own.keys[-1, is_most]
        return replace(own, keys=np.vstack([keys, names]), counts=counts)

    def by_first(self) -> "Sums":
        """Return the sums by the first dimension alone."""
        keys, counts, _ = _regrouped(self.keys[[*range(self.by[0].width), -1]], self.counts)
        return replace(self, by=self.by[:1], keys=keys, counts=counts)

    def labels(self, memory: Memory, row: int) -> dict[str, str]:
        key = self.keys[:, row].tolist()
        return {
            each.name: each.label(memory, tuple(key[start : start + each.width])) or each.unknown
            for each, start in zip(self.by, _starts(self.by), strict=False)
        }

    def name(self, memory: Memory, row: int) -> str | None:
        return memory.names[self.keys.item(-1, row)]

    def hashes(self) -> np.ndarray:
        return combined(*self.keys[:-1])

    def summary(self, column: int, total: float) -> BlockSummary:
        """Return the distribution, for a distance. Values that are too small to be known well count as one.

        So a distance may be too low, but sampling does not make it much too high.
        """
        counts = self.counts[:, column]
        is_known = self.counts[:, column + VARIANCE] <= (MAX_RELIABLE_ERROR * counts) ** 2
        keys, counts = self.hashes()[is_known].astype(np.uint32), counts[is_known]
        rest = max(total - counts.sum(), 0) if total else 1
        return BlockSummary.from_unsorted(np.append(keys, np.uint32(0)), np.append(counts, rest), NO_NAMES)

    def _for_each_watch(self, memory: Memory) -> "Sums":
        """Return the sums with a row for each watch, where a row was for a set of watches."""
        line = _starts(self.by)[self.by.index(WATCH)]
        names = [memory.watch_names.get(key) or ("",) for key in self.keys[line].tolist()]
        rows = np.repeat(np.arange(len(self)), list(map(len, names)))
        keys, flat = self.keys[:, rows], [name for each in names for name in each]
        keys[line] = numbers = [zlib.crc32(name.encode()) for name in flat]
        memory.watch_names |= {number: (name,) for number, name in zip(numbers, flat, strict=True) if name}
        keys, counts, _ = _regrouped(keys, self.counts[rows])
        return replace(self, keys=keys, counts=counts)


def summed(rows: ConversationChunk, numbers: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the counts of each group of rows, and the most packets and bytes that one draw stands for."""
    counts, steps = np.zeros((size, 2 * VARIANCE)), np.zeros(2)
    if len(rows):
        errors = rows["sampling_error"], rows["thinning_error"]
        _accumulate(numbers, rows["position"], rows["packets"], rows["bytes"], *errors, counts, steps)
    return counts, steps


def by_block(rows: ConversationChunk) -> np.ndarray:
    """Return the counts of each of a chunk's blocks."""
    numbers = rows.blocks.searchsorted(rows["block"]) if len(rows) else np.empty(0, np.intp)
    return summed(rows, numbers, len(rows.blocks))[0]


def relative_error(counts: np.ndarray, column: int) -> float | None:
    """Return the relative standard error of a row of counts, or None if it is unknown."""
    value, variance = counts[column], counts[column + VARIANCE]
    return float(f"{np.sqrt(max(variance, 0)) / value:.2g}") if value and not np.isnan(variance) else None


def _heaviest(counts: np.ndarray, max_keys: int) -> tuple[np.ndarray | slice, np.ndarray]:
    """Return the rows with the largest shares of the packets or the bytes, and the most that another row has."""
    if len(counts) <= max_keys:
        return slice(None), np.zeros(2)
    packets, octets = counts[:, PACKETS], counts[:, BYTES]
    shares = np.maximum(packets / packets.sum(), octets / max(octets.sum(), 1))
    order = np.argpartition(shares, -max_keys)
    return order[-max_keys:], np.array([packets[order[:-max_keys]].max(), octets[order[:-max_keys]].max()])


def _starts(by: Sequence[Dimension]) -> list[int]:
    return list(accumulate((each.width for each in by), initial=0))


def _regrouped(keys: np.ndarray, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Add the rows that have equal keys. Also return the new row of each old one."""
    numbers, examples = numbered(combined(*keys))
    sums = np.array([np.bincount(numbers, column, len(examples)) for column in counts.T], float).T
    return keys[:, examples], sums, numbers


@kernel
def _accumulate(
    numbers: np.ndarray,
    positions: np.ndarray,
    packets: np.ndarray,
    octets: np.ndarray,
    sampling_errors: np.ndarray,
    thinning_errors: np.ndarray,
    counts: np.ndarray,
    steps: np.ndarray,
) -> None:
    """Add each row to the counts of its group.

    The variance of systematic draws is estimated from the differences between successive ones.
    So a row that follows one of its own group takes some away.
    """
    for i in range(len(numbers)):
        own, thinning = counts[numbers[i]], thinning_errors[i]
        relative = sampling_errors[i] ** 2 + thinning**2
        is_neighbour = i > 0 and numbers[i - 1] == numbers[i] and positions[i - 1] + 1 == positions[i]
        shared = thinning * thinning_errors[i - 1] if is_neighbour else 0.0
        own[PACKETS] += packets[i]
        own[BYTES] += octets[i]
        own[PACKETS + VARIANCE] += packets[i] * (relative * packets[i] - shared * packets[i - 1])
        own[BYTES + VARIANCE] += octets[i] * (relative * octets[i] - shared * octets[i - 1])
        steps[PACKETS] = max(steps[PACKETS], min(relative, 1) * packets[i])
        steps[BYTES] = max(steps[BYTES], min(relative, 1) * octets[i])
