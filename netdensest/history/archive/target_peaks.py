"""Remembers when each target last received each service at each rate, so that an alert need not read the blocks.

Traffic is counted by host and by prefix, and by service and by protocol. An entry is dropped once a later one of the
same key has as high a rate, so steady traffic keeps only a few.
"""

from dataclasses import dataclass, field

import numpy as np

from netdensest.capture.batch import IPV4
from netdensest.history.archive.conversations import PROTOCOL_SHIFT
from netdensest.kernels.hashing import mix64
from netdensest.kernels.jit import as_int64, kernel
from netdensest.kernels.numbering import KeyNumbers, number_of, numbered
from netdensest.records import EarlierTraffic
from netdensest.settings.units import MINUTE, SECOND, rfc3339
from netdensest.windows.prefixes import NETWORKS

MAX_ENTRIES, MIN_ENTRIES_PER_WATCH = 32_768, 256  # for a lone watch, and for one of many
MIN_PACKETS_PER_SECOND = 10.0  # of an entry
MIN_LINK_SHARE = 0.002  # of an entry; a block's sample is too small to measure less
MIN_RATE_SHARE = 0.5  # of an episode's rate, for earlier traffic to count as like it
MIN_KEY_SHARE = 0.5  # of an episode's packets, for a key to stand for it
# Younger entries displace none, since they may be the traffic of an episode that has yet to look for earlier traffic.
MIN_DISPLACING_AGE = 10 * MINUTE
MIN_AGE = MINUTE  # at an episode's start, of traffic that is not its own
BLOCKS_PER_CLEANING = 32  # needless entries are dropped each time that so many blocks have been added
# The kinds of key are numbered from the narrowest to the widest. Two bits of that number say what a kind leaves out.
KEY_KINDS, ANY_PORT, ANY_HOST = 4, 1, 2
IPV4_HOST_BITS, IPV6_SUBNET_BITS = 32 - NETWORKS.ipv4_length, 64 - NETWORKS.ipv6_length

PeakRow = np.dtype([("key", "<u8"), ("time", "<i8"), ("packets_per_second", "<f4")])


@dataclass
class TargetPeaks:
    """The past rates of one watch's targets."""

    parts: list[np.ndarray] = field(default_factory=list)  # of `PeakRow`
    since: int = 0  # from when it knows the traffic; 0 before any
    floor: float = 0.0  # packets a second; entries up to this rate have been dropped for lack of room
    floor_time: int = 0  # when that last happened

    def __post_init__(self) -> None:
        self.max_entries = MAX_ENTRIES

    def replace_with(self, saved: "TargetPeaks") -> None:
        """Take over what a checkpoint knew, and keep the present limits."""
        self.parts, self.since = saved.parts, saved.since
        self.floor, self.floor_time = saved.floor, saved.floor_time

    def add(self, rows: np.ndarray, since: int, until: int, expiry: int) -> None:
        """Take the conversations of a short block. Entries from before `expiry` no longer count."""
        self.since = max(min(self.since or since, since), expiry)
        seconds = (until - since) / SECOND
        if (total := rows["packets"].sum() / seconds) < MIN_PACKETS_PER_SECOND:
            return
        keys, packets = _sums(rows, range(KEY_KINDS))
        kept = np.flatnonzero(
            packets >= max(MIN_PACKETS_PER_SECOND, MIN_LINK_SHARE * total, self.floor) * seconds
        )
        entries = np.empty(len(kept), PeakRow)
        entries["key"], entries["time"] = keys[kept], since
        entries["packets_per_second"] = packets[kept] / seconds
        self.parts.append(entries)
        if len(self.parts) > BLOCKS_PER_CLEANING:
            self._clean(until)

    def earlier(self, rows: np.ndarray, rate: float, link_rate: float, began: int) -> EarlierTraffic | None:
        """Say when the main target and service of these conversations last had about this many packets a second.

        It is None if they have no main target, or if traffic of that rate would not have been remembered.
        """
        if not len(rows) or not self.since or self.since > began - MIN_AGE:
            return None
        for kind in range(KEY_KINDS):
            keys, packets = _sums(rows, range(kind, kind + 1))
            shares = packets / packets.sum()
            if shares.max() >= MIN_KEY_SHARE:
                break
        else:
            return None
        key, least = keys[shares.argmax()], MIN_RATE_SHARE * rate * shares.max()
        own = np.concatenate([np.empty(0, PeakRow), *(part[part["key"] == key] for part in self.parts)])
        own = own[
            (own["packets_per_second"] >= least)
            & (own["time"] <= began - MIN_AGE)
            & (own["time"] >= self.since)
        ]
        if len(own):
            _, time, earlier_rate = own[own["time"].argmax()].item()
            return EarlierTraffic(rfc3339(self.since), rfc3339(time), round(earlier_rate, 2))
        is_visible = least >= max(MIN_PACKETS_PER_SECOND, MIN_LINK_SHARE * link_rate, self.floor)
        return EarlierTraffic(rfc3339(self.since)) if is_visible else None

    def _clean(self, now: int) -> None:
        """Drop the entries that have expired or that later ones make needless, and the lowest if there are too many."""
        entries = np.frombuffer(b"".join(part.tobytes() for part in self.parts), PeakRow)
        entries = entries.take(np.flatnonzero((entries["time"] >= self.since) & ~_is_displaced(entries, now)))
        if self.floor_time < self.since:
            self.floor = 0.0
        if len(rates := entries["packets_per_second"]) > self.max_entries:
            self.floor, self.floor_time = max(float(np.sort(rates)[-self.max_entries]), self.floor), now
            entries = entries.take(np.flatnonzero(rates > self.floor))
        self.parts = [entries]


def _is_displaced(entries: np.ndarray, now: int) -> np.ndarray:
    """Return which of these entries, the earliest first, have a later one of their key with as high a rate."""
    numbers = numbered(entries["key"].copy())[0].astype(np.uint64)
    # Each key's entries come together, the latest first.
    order = len(entries) - 1 - numbers[::-1].astype(np.min_scalar_type(len(numbers))).argsort(kind="stable")
    # The bits of positive floats sort as the floats do. With the key's number above them, a running maximum starts
    # afresh at each key.
    levels = (numbers << np.uint64(32) | entries["packets_per_second"].view(np.uint32))[order]
    highest = np.maximum.accumulate(np.where(entries["time"][order] > now - MIN_DISPLACING_AGE, 0, levels))
    is_displaced = np.zeros(len(entries), bool)
    is_displaced[order[1:]] = levels[1:] <= highest[:-1]
    return is_displaced


def _sums(rows: np.ndarray, kinds: range) -> tuple[np.ndarray, np.ndarray]:
    """Return the keys of these kinds that the conversations have, and the packets of each."""
    table, packets = KeyNumbers(len(rows) * len(kinds)), np.zeros(len(rows) * len(kinds))
    count = _add(rows, kinds.start, kinds.stop, table.slots, table.keys, packets)
    return table.keys[:count], packets[:count]


@kernel
def _add(
    rows: np.ndarray, first: int, end: int, slots: np.ndarray, known: np.ndarray, packets: np.ndarray
) -> int:
    """Add each row's packets to its keys of the kinds from `first` to before `end`. Return the number of keys."""
    count = as_int64(0)
    for row in rows:
        for kind in range(first, end):
            high, low = row["to_high"], row["to_low"]
            if kind & ANY_HOST and high == IPV4:
                low >>= np.uint64(IPV4_HOST_BITS)
            elif kind & ANY_HOST:
                high, low = high >> np.uint64(IPV6_SUBNET_BITS), np.uint64(0)
            service = np.uint64(row["service"] >> PROTOCOL_SHIFT * (kind & ANY_PORT))
            key = mix64(mix64(high) + low) + service * np.uint64(KEY_KINDS) + np.uint64(kind)
            number, count = number_of(slots, known, key, count)
            packets[number] += row["packets"]
    return count
