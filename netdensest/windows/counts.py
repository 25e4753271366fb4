"""Counts packets per source, which is the distribution that everything downstream compares.

A source is identified by a 64-bit key. An IPv4 address is its own key. An IPv6 address's key is a hash with the top
bit set, so those keys sort last, and the addresses are stored beside them in the same order.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from ipaddress import IPv4Address, IPv6Address

import numpy as np
from numpy.typing import ArrayLike

from netdensest.capture.batch import IPV4, Batch, address
from netdensest.kernels.hashing import mix64
from netdensest.kernels.jit import kernel
from netdensest.kernels.ordered import find_largest, indices_in, merge_counts

FIRST_IPV6_KEY = np.uint64(1 << 63)
MIN_POOLED_PARTS = 6  # fewer are quicker to merge in pairs than to sort together
MAX_POOLED_SOURCES = 64  # and so are parts with more sources than this, on average


@dataclass(eq=False)
class SourceCounts:
    """The packets of each source, sorted by key. It is never changed once made, so its arrays may be shared."""

    keys: np.ndarray  # uint64, ascending
    counts: np.ndarray  # int64, positive
    ipv6: np.ndarray  # uint64 rows of (high, low), one for each IPv6 key

    @classmethod
    def of(cls, batches: Sequence[Batch]) -> "SourceCounts":
        """Count the batches' packets by source. IPv4 entries that all have one weight take a faster path."""
        if weight := _common_weight(batches):
            addresses, at = np.empty(sum(map(len, batches)), np.uint32), 0
            for batch in batches:
                if not _copy_ipv4(batch.high, batch.low, addresses[at : at + len(batch)]):
                    break
                at += len(batch)
            else:
                keys, counts = count_distinct(addresses)
                found = cls(keys, counts * weight if weight > 1 else counts, NO_SOURCES.ipv6)
                found.packets = len(addresses) * weight
                return found
        return cls._by_sorting(Batch.join(batches))

    @classmethod
    def _by_sorting(cls, batch: Batch) -> "SourceCounts":
        keys = keys_of(batch)
        order = np.argsort(keys)
        starts = _run_starts(keys[order])
        keys, example = keys[order[starts]], order[starts]
        ipv6 = example[keys >= FIRST_IPV6_KEY]
        counts = np.add.reduceat(batch.weights()[order], starts)
        return cls(keys, counts, np.column_stack([batch.high[ipv6], batch.low[ipv6]]))

    @classmethod
    def sum(cls, parts: Sequence["SourceCounts"]) -> "SourceCounts":
        """Add up the parts' counts, source by source."""
        count = len(parts)
        if (
            count >= MIN_POOLED_PARTS
            and sum([len(part.keys) for part in parts]) <= MAX_POOLED_SOURCES * count
        ):
            return cls._pooled(parts)
        while len(parts) > 1:  # in pairs, so that each source is moved few times
            unpaired = parts[-1:] if len(parts) % 2 else []
            parts = [*map(cls._merged, parts[::2], parts[1::2]), *unpaired]
        return parts[0] if parts else NO_SOURCES

    @classmethod
    def _pooled(cls, parts: Sequence["SourceCounts"]) -> "SourceCounts":
        """Add up many small parts by sorting them together."""
        keys, counts = np.concatenate([p.keys for p in parts]), np.concatenate([p.counts for p in parts])
        if not len(keys):
            return NO_SOURCES
        order, ipv6 = keys.argsort(), NO_SOURCES.ipv6
        starts = _run_starts(ascending := keys[order])
        if ascending.item(-1) >= FIRST_IPV6_KEY:
            _, first = np.unique(keys[keys >= FIRST_IPV6_KEY], return_index=True)
            ipv6 = np.concatenate([part.ipv6 for part in parts])[first]
        return cls(ascending[starts], np.add.reduceat(counts[order], starts), ipv6)

    @classmethod
    def _merged(cls, a: "SourceCounts", b: "SourceCounts") -> "SourceCounts":
        keys = np.empty(len(a.keys) + len(b.keys), np.uint64)
        counts = np.empty(len(a.keys) + len(b.keys), np.int64)
        size, ipv6 = merge_counts(a.keys, a.counts, b.keys, b.counts, keys, counts), a.ipv6
        if len(b.ipv6):
            _, first = np.unique(
                np.append(a.keys[a._ipv4_count :], b.keys[b._ipv4_count :]), return_index=True
            )
            ipv6 = np.vstack([a.ipv6, b.ipv6])[first]
        keys.resize(size, refcheck=False)
        counts.resize(size, refcheck=False)
        return cls(keys, counts, ipv6)

    def __len__(self) -> int:
        return len(self.keys)

    @cached_property
    def packets(self) -> int:
        return _sum(self.counts)

    @property
    def shares(self) -> np.ndarray:
        return self.counts / self.packets

    def shares_of(self, keys: np.ndarray) -> np.ndarray:
        """Return each key's share of the packets, or 0 if it is absent. `keys` must be ascending."""
        return self.counts_of(keys) / max(self.packets, 1)

    def counts_of(self, keys: np.ndarray) -> np.ndarray:
        """Return each key's packets, or 0 if it is absent. `keys` must be ascending."""
        if not len(self.keys) or not len(keys):
            return np.zeros(len(keys), np.int64)
        indices = indices_in(self.keys, keys)
        return self.counts.take(indices) * (indices >= 0)

    def with_counts(self, counts: np.ndarray) -> "SourceCounts":
        """Return the same sources with other counts, leaving out those whose count is 0."""
        changed = SourceCounts(self.keys, counts, self.ipv6)
        return changed if np.count_nonzero(counts) == len(counts) else changed.take(counts > 0)

    def without(self, keys: np.ndarray) -> "SourceCounts":
        """Return the sources that are not in `keys`, which must be ascending."""
        return self.take(indices_in(keys, self.keys) < 0) if len(keys) else self

    def among(self, keys: np.ndarray) -> "SourceCounts":
        """Return the sources that are in `keys`, which must be ascending."""
        return self.take(indices_in(keys, self.keys) >= 0)

    def take(self, which: ArrayLike) -> "SourceCounts":
        """Return the sources that a mask or ascending indices select."""
        which = np.asarray(which)
        indices = which.nonzero()[0] if which.dtype.kind == "b" else which
        if len(indices) == len(self.keys):
            return self
        ipv6 = (
            self.ipv6[indices[indices >= self._ipv4_count] - self._ipv4_count]
            if len(self.ipv6)
            else self.ipv6
        )
        return SourceCounts(self.keys[indices], self.counts[indices], ipv6)

    def busiest(self, count: int) -> "SourceCounts":
        """Return the `count` sources with the most packets. Of equally busy ones, the lower keys are taken."""
        if count >= len(self.keys):
            return self
        indices = np.empty(count, np.int64)
        find_largest(self.counts, np.zeros(count, np.int64), indices)
        return self.take(indices)

    def ipv6_of(self, keys: np.ndarray) -> np.ndarray:
        """Return the addresses of the IPv6 keys among `keys`, which must be ascending and all present."""
        if not len(self.ipv6):
            return self.ipv6
        return self.ipv6[indices_in(self.keys[self._ipv4_count :], keys[keys.searchsorted(FIRST_IPV6_KEY) :])]

    def as_batch(self) -> Batch:
        """Return a batch with one weighted entry per source, all at the time 0."""
        high, low = np.full(len(self), IPV4), self.keys.copy()
        high[self._ipv4_count :], low[self._ipv4_count :] = self.ipv6.T
        return Batch(np.zeros(len(self), np.int64), high, low, self.counts)

    def address(self, index: int) -> IPv4Address | IPv6Address:
        if index < self._ipv4_count:
            return IPv4Address(int(self.keys[index]))
        return address(*self.ipv6[index - self._ipv4_count])

    @property
    def _ipv4_count(self) -> int:
        return len(self.keys) - len(self.ipv6)


NO_SOURCES = SourceCounts(np.empty(0, np.uint64), np.empty(0, np.int64), np.empty((0, 2), np.uint64))


def keys_of(batch: Batch) -> np.ndarray:
    """Return the key of each entry's source."""
    keys = np.empty(len(batch), np.uint64)
    _make_keys(batch.high, batch.low, keys)
    return keys


def count_distinct(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the distinct values, ascending as uint64, and how often each occurs. `values` is sorted in place.

    numpy sorts 32-bit values with vector instructions, and there is no hash whose collisions could slow it down.
    """
    values.sort()
    distinct = np.count_nonzero(values[1:] != values[:-1]) + (len(values) > 0)
    keys, counts = np.empty(distinct, np.uint64), np.empty(distinct, np.int64)
    _find_runs(values, keys, counts)
    return keys, counts


def largest(values: np.ndarray, count: int) -> np.ndarray:
    """Return the indices of the `count` largest values, largest first. Equal values keep their order."""
    if count >= len(values):
        return np.argsort(-values, kind="stable")
    # Values at the minimum are set aside, since a flood's many equal counts are slow to partition.
    floor = values.min()
    best, ties = (values > floor).nonzero()[0], (values[:count] == floor).nonzero()[0]
    if len(best) > count:
        best = best[values[best] >= np.partition(values[best], -count)[-count]]
    return np.concatenate([best[np.argsort(-values[best], kind="stable")], ties])[:count]


def _common_weight(batches: Sequence[Batch]) -> int | None:
    """Return the weight that every entry has, or None if they differ."""
    weights = set()
    for batch in batches:
        if batch.weight is None:
            weights.add(1)
        elif len(batch):
            weights |= {batch.weight.item(batch.weight.argmin()), batch.weight.item(batch.weight.argmax())}
    return max(weights, default=1) if len(weights) <= 1 else None


def _run_starts(ascending: np.ndarray) -> np.ndarray:
    is_start = np.empty(len(ascending), bool)
    is_start[:1] = True
    np.not_equal(ascending[1:], ascending[:-1], out=is_start[1:])
    return is_start.nonzero()[0]


@kernel
def _sum(counts: np.ndarray) -> int:
    """Add up the counts, with a fraction of numpy's fixed cost."""
    total = 0
    for count in counts:
        total += count
    return total


@kernel
def _find_runs(ascending: np.ndarray, keys: np.ndarray, counts: np.ndarray) -> None:
    """Write the value and the length of each run of equal values.

    To avoid a branch, the first loop writes where each run ends, and the second takes the differences.
    """
    run, last = np.uint64(0), ascending[0] if len(ascending) else np.uint32(0)
    for i in range(len(ascending)):
        run, last = run + np.uint64(ascending[i] != last), ascending[i]
        keys[run], counts[run] = last, i + 1
    before = 0
    for i in range(len(counts)):
        counts[i], before = counts[i] - before, counts[i]


@kernel
def _copy_ipv4(high: np.ndarray, low: np.ndarray, out: np.ndarray) -> bool:
    """Copy the addresses' low 32 bits into `out`, and return whether every address was IPv4."""
    other_bits = np.uint64(0)
    for i in range(len(out)):
        out[i] = low[i]
        other_bits |= ~high[i] | low[i] >> np.uint64(32)
    return bool(other_bits == 0)


@kernel
def _make_keys(high: np.ndarray, low: np.ndarray, keys: np.ndarray) -> None:
    for i in range(len(keys)):
        is_ipv4 = high[i] == IPV4 and low[i] >> np.uint64(32) == 0
        keys[i] = low[i] if is_ipv4 else mix64(mix64(high[i]) + low[i]) | FIRST_IPV6_KEY
