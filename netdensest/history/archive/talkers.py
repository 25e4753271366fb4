"""A block's top talkers: its heaviest sources, targets and services, each with its packets and bytes.

They are estimated from the windows' header samples, and those of finer blocks add up to those of a coarser one.

As bytes, they are a `TABLE_HEAD` for each of the three `DIMENSIONS`, and then the three tables. A table is a zstd
frame that holds the first byte of every `Talker`, then the second of every one, and so on.
"""

import struct
from collections.abc import Iterable, Sequence
from typing import Literal, NamedTuple, get_args

import numpy as np

from netdensest.capture.batch import address
from netdensest.capture.headers import LATER_FRAGMENT, PROTOCOLS_WITH_PORTS, UNKNOWN
from netdensest.capture.protocols import SERVICES, protocol_name
from netdensest.capture.streams import zstd
from netdensest.kernels.hashing import GOLDEN
from netdensest.kernels.numbering import KeyNumbers

Dimension = Literal["source", "target", "service"]
DIMENSIONS: tuple[Dimension, ...] = get_args(Dimension)

MAX_KEYS = 320  # in each table of a block
MIN_MAX_KEYS = 128  # the same, where many watches share the disk
MIN_KEPT_SHARE = 0.0005  # of a block's packets or bytes; it takes at most 5% from a key with 1% of a range
MAX_UNSAMPLED_ROWS = 3  # a key that should have so many rows is missing from one sample in twenty
DROPPED_MANTISSA_BITS = 12  # of a stored count, which is then right to 0.03% and compresses better
MAX_UNMERGED_ROWS = 1 << 18  # bounds the memory of adding up many tables
TABLE_HEAD = struct.Struct("<If")  # the frame's length, and `Table.max_unlisted`

# A service's `high` is its protocol less UNKNOWN, and its `low` is a port or one of these.
NO_PORT, FRAGMENTS = 1 << 16, 1 << 17
MAX_SYSTEM_PORT = 1023

Talker = np.dtype([("high", "<u8"), ("low", "<u8"), ("packets", "<f4"), ("bytes", "<f4")])
"""An address as a batch holds it, or a service, with its traffic."""

_IS_KNOWN_PORT = np.isin(np.arange(1 << 16), [port for ports in SERVICES.values() for port in ports])
_HAS_PORTS = np.isin(np.arange(UNKNOWN, 256), PROTOCOLS_WITH_PORTS)  # by the protocol less UNKNOWN


class Table(NamedTuple):
    """The traffic of some keys of one dimension."""

    rows: np.ndarray  # a `Talker` for each key
    max_unlisted: float  # the most packets that a key without a row can have had

    def heaviest(self, packets: float, octets: float, max_keys: int) -> "Table":
        """Return the keys with the largest shares of these totals, by packets or by bytes."""
        rows = self.rows
        shares = np.maximum(rows["packets"] / packets, rows["bytes"] / max(octets, 1))
        is_kept = shares >= MIN_KEPT_SHARE
        if np.count_nonzero(is_kept) > max_keys:
            is_kept[np.argpartition(-shares, max_keys)[max_keys:]] = False
        return Table(rows[is_kept], self.max_unlisted + float(rows["packets"][~is_kept].max(initial=0)))


NO_TABLE = Table(np.empty(0, Talker), 0.0)


def count_sample(sample: np.ndarray, packets: int, octets: int) -> list[Table]:
    """Return a table for each dimension, from a header sample of traffic that has these totals."""
    weights = sample["packets"] * (packets / sample["packets"].sum())
    sizes = weights * sample["size"]
    sizes *= octets / max(sizes.sum(), 1)
    unsampled = MAX_UNSAMPLED_ROWS * packets / len(sample) if packets > len(sample) else 0.0
    sources = _summed(sample["high"], sample["low"], weights, sizes)
    targets = _summed(sample["to_high"], sample["to_low"], weights, sizes)
    services = _summed(*_service_keys(sample), weights, sizes)
    known_targets = targets[(targets["high"] | targets["low"]) != 0]
    return [Table(rows, unsampled) for rows in (sources, known_targets, services[services["high"] != 0])]


def add_tables(tables: Iterable[Table]) -> Table:
    """Return the sum of tables of one dimension."""
    parts, max_unlisted, unmerged = [NO_TABLE.rows], 0.0, 0
    for table in tables:
        parts.append(table.rows)
        max_unlisted, unmerged = max_unlisted + table.max_unlisted, unmerged + len(table.rows)
        if unmerged > max(MAX_UNMERGED_ROWS, len(parts[0])):
            parts, unmerged = [_merged(parts)], 0
    return Table(_merged(parts), max_unlisted)


def encode_tables(tables: Sequence[Table]) -> bytes:
    frames = []
    for rows, _ in tables:
        # Neighbouring addresses compress better when they are together.
        words = (
            rows.take((rows["high"] * GOLDEN + rows["low"]).argsort())
            .view("<u4")
            .reshape(len(rows), Talker.itemsize // 4)
        )
        counts = words[:, Talker.fields["packets"][1] // 4 :]  # type: ignore[index]
        counts += 1 << DROPPED_MANTISSA_BITS - 1
        counts &= ~np.uint32((1 << DROPPED_MANTISSA_BITS) - 1)
        frames.append(zstd.compress(words.view(np.uint8).T.tobytes(), 1))
    heads = (TABLE_HEAD.pack(len(frame), t.max_unlisted) for frame, t in zip(frames, tables, strict=True))
    return b"".join([*heads, *frames])


def decode_table(talkers: bytes, dimension: Dimension) -> Table:
    """Return one of the tables that `encode_tables` was given."""
    index, start = DIMENSIONS.index(dimension), len(DIMENSIONS) * TABLE_HEAD.size
    heads = list(TABLE_HEAD.iter_unpack(talkers[:start]))
    start += sum(length for length, _ in heads[:index])
    length, max_unlisted = heads[index]
    planes = np.frombuffer(zstd.decompress(talkers[start : start + length]), np.uint8)
    return Table(planes.reshape(Talker.itemsize, -1).T.ravel().view(Talker), max_unlisted)


def key_name(dimension: Dimension, high: int, low: int) -> str:
    """Return an address, or a service such as udp/123, udp/fragments or icmp."""
    if dimension != "service":
        return str(address(high, low))
    protocol = protocol_name(high + UNKNOWN)
    protocol = f"ip-{protocol}" if protocol.isdecimal() else protocol
    return protocol if low == NO_PORT else f"{protocol}/{'fragments' if low == FRAGMENTS else low}"


def _service_keys(sample: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A service has the lower of the two ports, unless only the higher one is well known."""
    source, destination, protocol = sample["source_port"], sample["destination_port"], sample["protocol"]
    lower, higher = np.minimum(source, destination), np.maximum(source, destination)
    is_higher = (lower > MAX_SYSTEM_PORT) & _IS_KNOWN_PORT.take(higher) & ~_IS_KNOWN_PORT.take(lower)
    ports = np.where(is_higher | (lower == UNKNOWN), higher, lower)
    ports[(ports == UNKNOWN) | ~_HAS_PORTS.take(protocol - UNKNOWN)] = NO_PORT
    ports[sample["fragment"] == LATER_FRAGMENT] = FRAGMENTS
    return (protocol - UNKNOWN).astype(np.uint64), ports.astype(np.uint64)


def _merged(parts: Sequence[np.ndarray]) -> np.ndarray:
    rows = np.frombuffer(b"".join([part.tobytes() for part in parts]), Talker)
    return _summed(rows["high"], rows["low"], rows["packets"], rows["bytes"])


def _summed(high: np.ndarray, low: np.ndarray, packets: np.ndarray, octets: np.ndarray) -> np.ndarray:
    """Return a `Talker` for each distinct pair of `high` and `low`, in the order in which they first occur."""
    distinct, groups = KeyNumbers(len(high)), np.empty(len(high), np.uint32)
    distinct.assign(high * GOLDEN + low, groups)
    rows, groups = np.empty(distinct.count, Talker), groups.astype(np.intp)
    rows["high"][groups], rows["low"][groups] = high, low
    rows["packets"], rows["bytes"] = np.bincount(groups, packets), np.bincount(groups, octets)
    return rows
