"""The batch, which every input is turned into: arrays with one entry per packet or flow record.

An address is two 64-bit halves. An IPv4 address has `high == IPV4` and its 32 bits in `low`; as IPv6 that would be
a multicast address, which is never a source.
"""

from collections import ChainMap, Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from ipaddress import IPv4Address, IPv6Address
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from netdensest.capture.headers import NO_HEADERS, copy_samples, join_samples, take_rows
from netdensest.kernels.jit import kernel

IPV4 = np.uint64(2**64 - 1)
LATEST_TIME = 2**62  # the year 2116; later times are clamped, so that sums of times cannot overflow

# `Frames.interface_info` packs three things. Bits 0 to 31 are the interface's index.
OUTGOING = 1 << 32  # set if the host sent the frame
VLAN_SHIFT = 33  # the bits from here up hold a VLAN ID that the kernel stripped from the frame

MIN_PART = 1e-9  # added to each weight by which a total is divided, so that their sum is not 0
NO_INDICES = np.empty(0, np.int64)


def address(high: int, low: int) -> IPv4Address | IPv6Address:
    """Convert the two halves of an address to an `ipaddress` object."""
    if high == IPV4 and low < 2**32:
        return IPv4Address(int(low))
    return IPv6Address(int(high) << 64 | int(low))


class Frames(NamedTuple):
    """The positions of link-layer frames in a buffer, as arrays with one entry per frame."""

    time: np.ndarray  # int64 nanoseconds since the epoch
    start: np.ndarray  # the offset in the buffer
    length: np.ndarray  # the bytes captured
    link: np.ndarray  # the first header's kind minus `kinds.LINK`: for a link header, its LINKTYPE_ number
    wire_length: np.ndarray  # the bytes on the wire, before any snap length
    interface_info: np.ndarray  # the interface, direction and stripped VLAN (see OUTGOING); 0 if unknown

    @classmethod
    def allocate(cls, size: int) -> "Frames":
        time, interface_info = np.zeros((2, size), np.int64)
        start, length, link, wire_length = np.empty((4, size), np.int32)
        return cls(time, start, length, link, wire_length, interface_info)

    def for_next_batch(self, max_count: int) -> "Frames":
        """Return space for up to `max_count` frames that shares all but `time` and `wire_length` with this one.

        A batch keeps those two arrays, so later frames must not overwrite them.
        """
        frames = self.first(max_count)
        return frames._replace(time=np.empty_like(frames.time), wire_length=np.empty_like(frames.wire_length))

    def take(self, which: slice | np.ndarray) -> "Frames":
        return Frames(*(column[which] for column in self))

    def first(self, count: int) -> "Frames":
        return self.take(slice(count))


class InputWarning(NamedTuple):
    """A sign that the input may be misread, which only the user can put right."""

    reason: str  # one of `input_warnings.REASONS`
    text: str  # the message for the user, including the remedy


@dataclass(slots=True)
class Batch:
    """Decoded traffic, as parallel arrays with one entry per packet, sampled packet or flow record.

    `skipped` and the last four fields describe the batch as a whole, and not any one entry.
    """

    time: np.ndarray  # int64 nanoseconds since the epoch
    high: np.ndarray  # uint64: the upper half of the source address
    low: np.ndarray  # uint64: its lower half
    weight: np.ndarray | None = None  # int64 packets that each entry stands for; None means one each
    skipped: Counter[str] = field(default_factory=Counter)  # the packets left out, by reason
    octets: np.ndarray | None = None  # bytes on the wire of all that each entry stands for; None if unknown
    # The ascending indices of the entries in the header sample, and a `Header` row for each of them.
    picked: np.ndarray = field(default_factory=lambda: NO_INDICES)
    headers: np.ndarray = field(default_factory=lambda: NO_HEADERS)
    # Optional values for each entry, such as labels. A missing column counts as zeros.
    columns: dict[str, np.ndarray] = field(default_factory=dict)
    # Each warning is counted by the packets or records that it concerns.
    input_warnings: Counter[InputWarning] = field(default_factory=Counter)
    disorder: int = 0  # nanoseconds by which the input's times are known to be out of order
    # Set for a flow log: the time in which it has all its flows, and not only those that reach beyond its edges.
    complete_between: tuple[int, int] | None = None
    # Set where a flow log has only long flows: the entries all have the first time, but last until the second.
    coarse_between: tuple[int, int] | None = None

    @classmethod
    def empty(cls, skipped: Counter[str] | None = None) -> "Batch":
        nothing = np.empty(0, np.uint64)
        return cls(np.empty(0, np.int64), nothing, nothing, skipped=skipped or Counter())

    @classmethod
    def join(cls, batches: Sequence["Batch"]) -> "Batch":
        """Concatenate batches. A single batch is returned as it is, without a copy."""
        if len(batches) <= 1:
            return batches[0] if batches else cls.empty()
        return cls.join_with(batches, np.concatenate)

    @classmethod
    def join_with(
        cls, batches: Sequence["Batch"], join_column: Callable[[list[np.ndarray]], np.ndarray]
    ) -> "Batch":
        """Combine batches, with `join_column` making each column from the batches' parts of it.

        `picked` is computed as for plain concatenation, so a caller that reorders the entries must correct it.
        """
        weighted = any(batch.weight is not None for batch in batches)
        offsets = accumulate(map(len, batches), initial=0)
        return cls(
            time=join_column([batch.time for batch in batches]),
            high=join_column([batch.high for batch in batches]),
            low=join_column([batch.low for batch in batches]),
            weight=join_column([batch.weights() for batch in batches]) if weighted else None,
            skipped=sum((batch.skipped for batch in batches), Counter()),
            octets=join_column(
                [np.zeros(len(b), np.int32) if b.octets is None else b.octets for b in batches]
            ),
            picked=np.concatenate([b.picked + offset for b, offset in zip(batches, offsets, strict=False)]),
            headers=join_samples(batch.headers for batch in batches),
            columns={
                name: join_column([b.columns.get(name, np.zeros(len(b), column.dtype)) for b in batches])
                for name, column in ChainMap(*(batch.columns for batch in batches)).items()
            },
            input_warnings=sum((b.input_warnings for b in batches if b.input_warnings), Counter()),
            disorder=max(batch.disorder for batch in batches),
            complete_between=next((b.complete_between for b in batches if b.complete_between), None),
            coarse_between=next((b.coarse_between for b in batches if b.coarse_between), None),
        )

    def __len__(self) -> int:
        return len(self.time)

    def __getitem__(self, which: slice | np.ndarray) -> "Batch":
        """Select entries with their headers, leaving out the fields that describe the batch as a whole."""
        weight = None if self.weight is None else self.weight[which]
        part = Batch(self.time[which], self.high[which], self.low[which], weight)
        if self.octets is not None:
            part.octets = self.octets[which]
        if self.columns:
            part.columns = {name: column[which] for name, column in self.columns.items()}
        if len(self.picked):
            part.picked, part.headers = self._headers_of(which)
        return part

    @classmethod
    def sampled(cls, batches: Sequence["Batch"]) -> "Batch":
        """Return copies of the entries that have a header. Together they get the packets and the bytes of all."""
        joined = cls.join([batch._picked_entries() for batch in batches])
        rows = joined.headers = copy_samples([batch.headers for batch in batches])
        joined.picked = np.arange(len(rows))
        joined.weight, joined.octets = np.empty((2, len(rows)), np.int64)
        totals = sum(batch.packets for batch in batches), sum(batch.bytes for batch in batches)
        _share_out(rows, *totals, joined.weight, joined.octets)
        return joined

    def _picked_entries(self) -> "Batch":
        which = self.picked
        columns = {name: column[which] for name, column in self.columns.items()}
        return Batch(self.time[which], self.high[which], self.low[which], columns=columns)

    def copy(self) -> "Batch":
        """Return the entries and their headers in arrays of their own."""
        return Batch(
            self.time.copy(),
            self.high.copy(),
            self.low.copy(),
            None if self.weight is None else self.weight.copy(),
            octets=None if self.octets is None else self.octets.copy(),
            picked=self.picked.copy(),
            headers=copy_samples([self.headers]),
            columns={name: column.copy() for name, column in self.columns.items()},
        )

    def without_entries(self) -> "Batch":
        """Return only the fields that describe the batch as a whole."""
        return replace(
            Batch.empty(self.skipped),
            input_warnings=self.input_warnings,
            disorder=self.disorder,
            complete_between=self.complete_between,
            coarse_between=self.coarse_between,
        )

    def _headers_of(self, which: slice | np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return `picked` and `headers` for a selection of the entries."""
        if isinstance(which, slice):
            begin, end, _ = which.indices(len(self.time))
            first, last = self.picked.searchsorted((begin, end)).tolist()
            return self.picked[first:last] - begin, self.headers[first:last]
        rows = np.full(len(self), -1, np.int32)
        rows[self.picked] = np.arange(len(self.picked))
        rows = rows[which]
        indices = np.flatnonzero(rows >= 0)
        return indices, take_rows(self.headers, rows[indices])

    def scaled(self, rate: int) -> "Batch":
        """Return the traffic that this batch stands for, if it was sampled at one packet in `rate`."""
        if rate == 1:
            return self
        skipped = Counter({reason: count * rate for reason, count in self.skipped.items()})
        headers = self.headers.copy()
        octets = None if self.octets is None else self.octets * np.int64(rate)
        headers["packets"] *= rate
        headers["priority"] *= rate
        headers["dispersion"] = (headers["dispersion"] + 1) * rate - 1
        return replace(self, weight=self.weights() * rate, skipped=skipped, octets=octets, headers=headers)

    def weights(self) -> np.ndarray:
        return np.ones(len(self), np.int64) if self.weight is None else self.weight

    @property
    def packets(self) -> int:
        return len(self) if self.weight is None else int(self.weight.sum())

    @property
    def samples(self) -> int:
        """The number of packets that were really observed, before any scaling for sampling.

        A flow record may cover many observed packets: its weight divided by its sampling rate.
        """
        if "rate" not in self.columns:
            return len(self.time)
        rate = self.columns["rate"]
        return max(round(float(np.where(rate > 0, self.weights() / rate.clip(1), 1).sum())), len(self.time))

    @property
    def bytes(self) -> int:
        if self.octets is None:
            return 0
        return _sum_int32(self.octets) if self.octets.itemsize == 4 else int(self.octets.sum())


@kernel
def _share_out(rows: np.ndarray, packets: int, octets: int, weights: np.ndarray, sizes: np.ndarray) -> None:
    """Divide two totals into whole parts, in proportion to what these headers stand for. Each gets a packet."""
    all_packets = all_bytes = packets_so_far = bytes_so_far = 0.0
    for row in rows:
        all_packets += row["packets"] - 1 + MIN_PART
        all_bytes += row["packets"] * row["size"] + MIN_PART
    given_packets = given_bytes = 0
    for i, row in enumerate(rows):
        packets_so_far += row["packets"] - 1 + MIN_PART
        bytes_so_far += row["packets"] * row["size"] + MIN_PART
        weights[i] = 1 + round(packets_so_far / all_packets * (packets - len(rows))) - given_packets
        sizes[i] = round(bytes_so_far / all_bytes * octets) - given_bytes
        given_packets, given_bytes = given_packets + weights[i] - 1, given_bytes + sizes[i]


@kernel
def _sum_int32(values: np.ndarray) -> int:
    """Sum 32-bit integers into 64 bits, which numpy does slowly."""
    total = 0
    for i in range(len(values)):
        total += values[i]
    return total
