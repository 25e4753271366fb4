"""What every input becomes: arrays with one entry a packet, and a count of the packets left out.

An address is two 64-bit halves. An IPv4 address has `high == IPV4` and its 32 bits in `low`; as IPv6
that would be a multicast address, which is never a source.
"""

from collections import ChainMap, Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from ipaddress import IPv4Address, IPv6Address
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from netdensest.capture.headers import NO_HEADERS, chosen, joined
from netdensest.kernels.jit import kernel

IPV4 = np.uint64(2**64 - 1)
LATEST_TIME = 2**62  # the year 2116; later times are clamped, so that sums of times cannot overflow
OUTGOING, VLAN_SHIFT = 1 << 32, 33
NO_PLACES = np.empty(0, np.int64)


def address(high: int, low: int) -> IPv4Address | IPv6Address:
    if high == IPV4 and low < 2**32:
        return IPv4Address(int(low))
    return IPv6Address(int(high) << 64 | int(low))


class Frames(NamedTuple):
    """Where link-layer frames lie in a buffer."""

    time: np.ndarray  # int64 nanoseconds since the epoch
    start: np.ndarray
    length: np.ndarray
    link: np.ndarray  # a LINKTYPE_ number; without a link header, the EtherType or another kind less `LINK`
    wire: np.ndarray  # the length before any cut
    port: np.ndarray  # where the input tells: the interface, plus OUTGOING, plus a VLAN that was taken off

    @classmethod
    def allocate(cls, size: int) -> "Frames":
        time, port = np.zeros((2, size), np.int64)
        start, length, link, wire = np.empty((4, size), np.int32)
        return cls(time, start, length, link, wire, port)

    def renewed(self, most: int) -> "Frames":
        """A batch keeps its frames' times and sizes, so the next frames need other room for those."""
        frames = self.first(most)
        return frames._replace(time=np.empty_like(frames.time), wire=np.empty_like(frames.wire))

    def take(self, which: slice | np.ndarray) -> "Frames":
        return Frames(*(column[which] for column in self))

    def first(self, count: int) -> "Frames":
        return self.take(slice(count))


class Doubt(NamedTuple):
    """Something about the input that may make its reading wrong, and that only the user can settle."""

    reason: str
    text: str  # with the cure


@dataclass(slots=True)
class Batch:
    time: np.ndarray  # int64 nanoseconds since the epoch
    high: np.ndarray  # uint64
    low: np.ndarray  # uint64
    weight: np.ndarray | None = None  # int64 packets that each entry stands for; None means one each
    skipped: Counter[str] = field(default_factory=Counter)
    octets: np.ndarray | None = None  # on the wire, of all that an entry stands for; None if unknown
    picked: np.ndarray = field(default_factory=lambda: NO_PLACES)  # ascending: the entries that have headers
    headers: np.ndarray = field(default_factory=lambda: NO_HEADERS)
    columns: dict[str, np.ndarray] = field(default_factory=dict)  # more about each entry; an absent one is 0
    doubts: Counter[Doubt] = field(default_factory=Counter)  # with the packets or records that each concerns
    disorder: int = 0  # nanoseconds by which the input's times are known to be out of order

    @classmethod
    def empty(cls, skipped: Counter[str] | None = None) -> "Batch":
        nothing = np.empty(0, np.uint64)
        return cls(np.empty(0, np.int64), nothing, nothing, skipped=skipped or Counter())

    @classmethod
    def join(cls, batches: Sequence["Batch"]) -> "Batch":
        if len(batches) <= 1:
            return batches[0] if batches else cls.empty()
        return cls.assembled(batches, np.concatenate)

    @classmethod
    def assembled(
        cls, batches: Sequence["Batch"], column_of: Callable[[list[np.ndarray]], np.ndarray]
    ) -> "Batch":
        """`column_of` makes each column from the batches' parts of it."""
        weighted = any(batch.weight is not None for batch in batches)
        offsets = accumulate(map(len, batches), initial=0)
        return cls(
            column_of([batch.time for batch in batches]),
            column_of([batch.high for batch in batches]),
            column_of([batch.low for batch in batches]),
            column_of([batch.weights() for batch in batches]) if weighted else None,
            sum((batch.skipped for batch in batches), Counter()),
            column_of([np.zeros(len(b), np.int32) if b.octets is None else b.octets for b in batches]),
            np.concatenate([batch.picked + offset for batch, offset in zip(batches, offsets, strict=False)]),
            joined(batch.headers for batch in batches),
            {
                name: column_of([b.columns.get(name, np.zeros(len(b), column.dtype)) for b in batches])
                for name, column in ChainMap(*(batch.columns for batch in batches)).items()
            },
            sum((batch.doubts for batch in batches if batch.doubts), Counter()),
            max(batch.disorder for batch in batches),
        )

    def __len__(self) -> int:
        return len(self.time)

    def __getitem__(self, which: slice | np.ndarray) -> "Batch":
        """Some of the entries. What concerns the batch as a whole stays behind."""
        weight = None if self.weight is None else self.weight[which]
        part = Batch(self.time[which], self.high[which], self.low[which], weight)
        if self.octets is not None:
            part.octets = self.octets[which]
        if self.columns:
            part.columns = {name: column[which] for name, column in self.columns.items()}
        if len(self.picked):
            part.picked, part.headers = self._sample_of(which)
        return part

    def remarks(self) -> "Batch":
        """Without its entries."""
        return replace(Batch.empty(self.skipped), doubts=self.doubts, disorder=self.disorder)

    def _sample_of(self, which: slice | np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if isinstance(which, slice):
            begin, end, _ = which.indices(len(self.time))
            first, last = self.picked.searchsorted((begin, end)).tolist()
            return self.picked[first:last] - begin, self.headers[first:last]
        rows = np.full(len(self), -1, np.int32)
        rows[self.picked] = np.arange(len(self.picked))
        rows = rows[which]
        places = np.flatnonzero(rows >= 0)
        return places, chosen(self.headers, rows[places])

    def scaled(self, rate: int) -> "Batch":
        """What this batch stands for, if it is one packet in `rate`."""
        if rate == 1:
            return self
        skipped = Counter({reason: count * rate for reason, count in self.skipped.items()})
        headers, octets = self.headers.copy(), None if self.octets is None else self.octets * np.int64(rate)
        headers["packets"] *= rate
        headers["priority"] *= rate
        return replace(self, weight=self.weights() * rate, skipped=skipped, octets=octets, headers=headers)

    def weights(self) -> np.ndarray:
        return np.ones(len(self), np.int64) if self.weight is None else self.weight

    @property
    def packets(self) -> int:
        return len(self) if self.weight is None else int(self.weight.sum())

    @property
    def samples(self) -> int:
        """The packets that were really seen. A flow record has seen many, and says at what `rate`."""
        if "rate" not in self.columns:
            return len(self.time)
        rate = self.columns["rate"]
        return max(round(float(np.where(rate > 0, self.weights() / rate.clip(1), 1).sum())), len(self.time))

    @property
    def bytes(self) -> int:
        if self.octets is None:
            return 0
        return _total(self.octets) if self.octets.itemsize == 4 else int(self.octets.sum())


@kernel
def _total(values: np.ndarray) -> int:
    """numpy is slow to widen 32-bit integers."""
    total = 0
    for i in range(len(values)):
        total += values[i]
    return total
