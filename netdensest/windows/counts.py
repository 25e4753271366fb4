"""Packets per source: the distribution that everything downstream compares.

A source is known by a 64-bit key. An IPv4 address is its own key. An IPv6 address has a hash with the
top bit set, so those keys sort last, and the addresses ride along in the same order.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from ipaddress import IPv4Address, IPv6Address

import numpy as np
from numpy.typing import ArrayLike

from netdensest.capture.batch import IPV4, Batch, address
from netdensest.kernels.hashing import scramble
from netdensest.kernels.jit import kernel
from netdensest.kernels.ordered import merge_counts, places_in
from netdensest.windows.distinct import count_distinct

FIRST_IPV6_KEY = np.uint64(1 << 63)


@dataclass(eq=False)
class SourceCounts:
    """Never changed once made."""

    keys: np.ndarray  # uint64, ascending
    counts: np.ndarray  # int64, positive
    ipv6: np.ndarray  # uint64 rows of (high, low), one for each IPv6 key

    @classmethod
    def of(cls, batches: Sequence[Batch]) -> "SourceCounts":
        if all(batch.weight is None for batch in batches):
            addresses, at = np.empty(sum(map(len, batches)), np.uint32), 0
            for batch in batches:
                if not _copy_ipv4(batch.high, batch.low, addresses[at : at + len(batch)]):
                    break
                at += len(batch)
            else:
                return cls(*count_distinct(addresses), np.empty((0, 2), np.uint64))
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
        parts = list(parts) or [NOBODY]
        while len(parts) > 1:  # in pairs, so that each source is moved few times
            parts = [*map(cls._merged, parts[::2], parts[1::2]), *parts[len(parts) & ~1 :]]
        return parts[0]

    @classmethod
    def pooled(cls, parts: Sequence["SourceCounts"]) -> "SourceCounts":
        """The same as `sum`, and faster for very many small parts."""
        keys, counts = np.concatenate([p.keys for p in parts]), np.concatenate([p.counts for p in parts])
        if not len(keys):
            return NOBODY
        order = np.argsort(keys, kind="stable")
        starts = _run_starts(keys[order])
        _, first = np.unique(keys[keys >= FIRST_IPV6_KEY], return_index=True)
        ipv6 = np.concatenate([part.ipv6 for part in parts])[first]
        return cls(keys[order[starts]], np.add.reduceat(counts[order], starts), ipv6)

    @classmethod
    def _merged(cls, a: "SourceCounts", b: "SourceCounts") -> "SourceCounts":
        keys = np.empty(len(a.keys) + len(b.keys), np.uint64)
        counts = np.empty(len(a.keys) + len(b.keys), np.int64)
        size, ipv6 = merge_counts(a.keys, a.counts, b.keys, b.counts, keys, counts), a.ipv6
        if len(b.ipv6):
            _, first = np.unique(np.append(a.keys[a._ipv4s :], b.keys[b._ipv4s :]), return_index=True)
            ipv6 = np.vstack([a.ipv6, b.ipv6])[first]
        keys.resize(size, refcheck=False)
        counts.resize(size, refcheck=False)
        return cls(keys, counts, ipv6)

    def snapshot(self) -> dict[str, np.ndarray]:
        return {"keys": self.keys, "counts": self.counts, "ipv6": self.ipv6}

    @classmethod
    def restored(cls, saved: Mapping[str, np.ndarray]) -> "SourceCounts":
        return cls(saved["keys"], saved["counts"], saved["ipv6"])

    def __len__(self) -> int:
        return len(self.keys)

    @cached_property
    def packets(self) -> int:
        return int(np.add.reduce(self.counts))

    @property
    def shares(self) -> np.ndarray:
        return self.counts / self.packets

    def shares_of(self, keys: np.ndarray) -> np.ndarray:
        """For ascending keys; 0 for an absent one."""
        return self.counts_of(keys) / max(self.packets, 1)

    def counts_of(self, keys: np.ndarray) -> np.ndarray:
        """For ascending keys; 0 for an absent one."""
        places = places_in(self.keys, keys)
        return self.counts[places] * (places >= 0) if len(self.keys) else np.zeros(len(keys), np.int64)

    def with_counts(self, counts: np.ndarray) -> "SourceCounts":
        """The same sources with other counts; those at 0 are left out."""
        changed = SourceCounts(self.keys, counts, self.ipv6)
        return changed if np.count_nonzero(counts) == len(counts) else changed.take(counts > 0)

    def without(self, keys: np.ndarray) -> "SourceCounts":
        """`keys` are ascending."""
        return self.take(places_in(keys, self.keys) < 0) if len(keys) else self

    def take(self, which: ArrayLike) -> "SourceCounts":
        """Some of the sources, by a mask or by ascending places."""
        which = np.asarray(which)
        places = which.nonzero()[0] if which.dtype == bool else which
        ipv6 = self.ipv6[places[places >= self._ipv4s] - self._ipv4s] if len(self.ipv6) else self.ipv6
        return SourceCounts(self.keys[places], self.counts[places], ipv6)

    def ipv6_of(self, keys: np.ndarray) -> np.ndarray:
        """The addresses behind some of its keys, which are ascending."""
        if not len(self.ipv6):
            return self.ipv6
        return self.ipv6[places_in(self.keys[self._ipv4s :], keys[keys.searchsorted(FIRST_IPV6_KEY) :])]

    def as_batch(self, time: int = 0) -> Batch:
        """One weighted entry a source."""
        high, low = np.full(len(self), IPV4), self.keys.copy()
        high[self._ipv4s :], low[self._ipv4s :] = self.ipv6.T
        return Batch(np.full(len(self), time), high, low, self.counts)

    def address(self, index: int) -> IPv4Address | IPv6Address:
        if index < self._ipv4s:
            return IPv4Address(int(self.keys[index]))
        return address(*self.ipv6[index - self._ipv4s])

    @property
    def _ipv4s(self) -> int:
        return len(self.keys) - len(self.ipv6)


NOBODY = SourceCounts(np.empty(0, np.uint64), np.empty(0, np.int64), np.empty((0, 2), np.uint64))


def keys_of(batch: Batch) -> np.ndarray:
    keys = np.empty(len(batch), np.uint64)
    _make_keys(batch.high, batch.low, keys)
    return keys


def largest(values: np.ndarray, count: int) -> np.ndarray:
    """The indices of the largest values, largest first; equal ones in their own order."""
    if count >= len(values):
        return np.argsort(-values, kind="stable")
    floor = values.min()  # those at it are left out, since a flood's equal counts are slow to partition
    best, ties = (values > floor).nonzero()[0], (values[:count] == floor).nonzero()[0]
    if len(best) > count:
        best = best[values[best] >= np.partition(values[best], -count)[-count]]
    return np.concatenate([best[np.argsort(-values[best], kind="stable")], ties])[:count]


def _run_starts(ascending: np.ndarray) -> np.ndarray:
    is_start = np.ones(len(ascending), bool)
    np.not_equal(ascending[1:], ascending[:-1], out=is_start[1:])
    return np.flatnonzero(is_start)


@kernel
def _copy_ipv4(high: np.ndarray, low: np.ndarray, out: np.ndarray) -> bool:
    """Returns whether every address was IPv4."""
    other_bits = np.uint64(0)
    for i in range(len(out)):
        out[i] = low[i]
        other_bits |= ~high[i] | low[i] >> np.uint64(32)
    return bool(other_bits == 0)


@kernel
def _make_keys(high: np.ndarray, low: np.ndarray, keys: np.ndarray) -> None:
    for i in range(len(keys)):
        is_ipv4 = high[i] == IPV4 and low[i] >> np.uint64(32) == 0
        keys[i] = low[i] if is_ipv4 else scramble(scramble(high[i]) + low[i]) | FIRST_IPV6_KEY
