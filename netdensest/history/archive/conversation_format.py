"""The bytes in which a block keeps its conversations, and a reader for those of many blocks at once.

    five little-endian 32-bit integers: the numbers of IPv4 addresses, other addresses, places and rows, and
      the bytes of the notes
    a zstd frame of:
      the IPv4 addresses, ascending, each as its difference from the one before (32 bits)
      the other addresses, as the two halves that a batch has (128 bits)
      the places, each a `_Place`
      the rows, each a `_Row`: first those that no thinning has touched, then the others in the order of the draws
      the `BlockNotes` as JSON

The four lists are in the form that `byte_planes.py` describes.
"""

import struct
from collections.abc import Sequence
from typing import Literal

import msgspec
import numpy as np

from netdensest.capture.batch import IPV4
from netdensest.capture.streams import zstd
from netdensest.history.archive.byte_planes import compress_planes
from netdensest.history.archive.conversations import PLACE_COLUMNS, Conversation
from netdensest.kernels.hashing import mix64
from netdensest.kernels.jit import as_int64, inline, kernel
from netdensest.kernels.numbering import KeyNumbers, number_of

SIZES = struct.Struct("<5I")
IPV4S, OTHERS, PLACES, ROWS, NOTES = range(5)  # the parts of the frame
EXACT_MANTISSA_BITS = 11  # of a stored count, which is then right to 0.03%
ESTIMATE_MANTISSA_BITS = 6  # of a count whose error is above `MIN_ROUGH_ERROR`
MIN_ROUGH_ERROR = 0.05  # a relative standard error
FLOAT_MANTISSA_BITS = 23
# A relative standard error is stored as 0 for none, or as one of these.
ERROR_LEVELS = np.append(0, 2.0 ** (np.arange(1, 256) / 2 - 12)).astype(np.float32)
MAX_ENTRIES = 1 << 16  # in a list that rows refer to

_Place = np.dtype(PLACE_COLUMNS)
_Row = np.dtype(
    [
        ("source", "<u2"),  # its index among the addresses, less that of the row before
        ("target", "<u2"),  # its index among the addresses
        ("place", "<u2"),
        ("service", "<u4"),
        ("packets", "<f4"),
        ("size", "<f4"),  # the mean bytes of a packet
        ("sampling_error", "u1"),  # this and the next are indices of `ERROR_LEVELS`
        ("thinning_error", "u1"),
    ]
)
ENTRY_BYTES = np.array([4, 16, _Place.itemsize, _Row.itemsize, 1])  # in each part
_ERROR_EDGES = np.append(ERROR_LEVELS[1] / 2, np.sqrt(ERROR_LEVELS[1:-1]) * np.sqrt(ERROR_LEVELS[2:]))


class HarmlessTraffic(msgspec.Struct, frozen=True, array_like=True):
    """Traffic that raised a flood alarm, and that the rules of severity found harmless."""

    side: Literal["source", "target"]
    prefix: str | None  # None for the whole link
    reason: str
    packets_per_second: float


class BlockNotes(msgspec.Struct, omit_defaults=True):
    """What a block records beside its conversations."""

    watches: dict[int, tuple[str, ...]] = {}  # the names for each value of that column
    harmless: list[HarmlessTraffic] = []
    was_learning: bool = False  # for a part of its time, no flood alarm could have been raised


def encode_conversations(rows: np.ndarray, notes: BlockNotes) -> bytes:
    count, stored, places = len(rows), np.empty(len(rows), _Row), np.empty(len(rows), _Place)
    addresses, place_table = KeyNumbers(2 * count), KeyNumbers(count)
    halves = np.empty((2, 2 * count), np.uint64)
    address_count, place_count = _number(
        rows, addresses.slots, addresses.keys, halves, place_table.slots, place_table.keys, places, stored
    )
    ipv4s, others, ranks = _address_lists(*halves[:, :address_count])
    sort_keys, places = np.empty(count, np.int64), places[:place_count]
    _complete(rows, ranks, _ERROR_EDGES, stored, sort_keys, np.empty(1, np.float32))
    stored = stored.take(sort_keys.argsort())
    stored["source"][1:] -= stored["source"][:-1].copy()

    text = np.frombuffer(msgspec.json.encode(notes), np.uint8)
    sizes = SIZES.pack(len(ipv4s), len(others), len(places), count, len(text))
    return sizes + compress_planes(ipv4s, others, places, stored, text)


def _address_lists(high: np.ndarray, low: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the two lists of these distinct addresses as they are stored, and each address's index in them."""
    is_other = (high != IPV4) | (low >> np.uint64(32) > 0)
    order = np.lexsort((low, high, is_other)) if is_other.any() else low.argsort()
    ranks, ipv4s = np.empty_like(order), len(order) - np.count_nonzero(is_other)
    ranks[order] = np.arange(len(order))
    steps = low[order[:ipv4s]].astype("<u4")
    steps[1:] -= steps[:-1].copy()
    return steps, np.column_stack([high[order[ipv4s:]], low[order[ipv4s:]]]), ranks


class StoredConversations:
    """The conversations of some blocks, end to end. A column is decoded when it is first asked for.

    The columns are those of `Conversation`, but with "sampling_error" and "thinning_error", the relative standard
    errors, in place of the variances. "block" has each row's index among the blocks.
    """

    def __init__(self, blocks: Sequence[bytes]) -> None:
        self._sizes = np.array([SIZES.unpack_from(each) for each in blocks], np.int64).reshape(-1, 5)
        lengths = self._sizes * ENTRY_BYTES
        self._starts = (lengths.cumsum() - lengths.ravel()).reshape(lengths.shape)
        frames = [zstd.decompress(memoryview(each)[SIZES.size :]) for each in blocks]
        if (
            list(map(len, frames)) != lengths.sum(axis=1).tolist()
            or (self._sizes[:, :NOTES] >= MAX_ENTRIES).any()
        ):
            raise ValueError("the conversations of a block are not as its sizes say")
        self._data = np.frombuffer(b"".join(frames), np.uint8)
        self._count, self._columns = int(self._sizes[:, ROWS].sum()), dict[str, np.ndarray]()

    def __len__(self) -> int:
        return self._count

    def __getitem__(self, name: str) -> np.ndarray:
        if name not in self._columns:
            self._columns |= self._decode(name)
        return self._columns[name]

    @property
    def first_rows(self) -> np.ndarray:
        """The index of each block's first row."""
        return self._sizes[:, ROWS].cumsum() - self._sizes[:, ROWS]

    def notes(self) -> list[BlockNotes]:
        spans = zip(self._starts[:, NOTES].tolist(), self._sizes[:, NOTES].tolist(), strict=True)
        return [msgspec.json.decode(self._data[at : at + size].data, type=BlockNotes) for at, size in spans]

    def rows(self) -> np.ndarray:
        """Return all as an array of `Conversation`."""
        rows = np.empty(len(self), Conversation)
        for name in Conversation.names or ():
            if name.endswith("variance"):
                error = self["thinning_error" if "thinning" in name else "sampling_error"]
                rows[name] = (self[name.partition("_")[0]] * error) ** 2
            else:
                rows[name] = self[name]
        return rows

    def _decode(self, name: str) -> dict[str, np.ndarray]:
        if name in ("high", "low", "to_high", "to_low"):
            side, (high, low) = "to_" * name.startswith("to_"), np.empty((2, len(self)), np.uint64)
            known = np.empty((2, 2 * MAX_ENTRIES), np.uint64)
            _read_addresses(self._data, self._starts, self._sizes, bool(side), known[0], known[1], high, low)
            return {f"{side}high": high, f"{side}low": low}
        if name == "block":
            return {name: np.repeat(np.arange(len(self._sizes)), self._sizes[:, ROWS])}
        if name in (_Place.names or ()):
            firsts = self._sizes[:, PLACES].cumsum() - self._sizes[:, PLACES]
            indices = firsts[self["block"]] + self._stored(ROWS, _Row, "place")
            return {each: self._stored(PLACES, _Place, each)[indices] for each in _Place.names or ()}
        if name == "bytes":
            return {name: self["packets"] * self._stored(ROWS, _Row, "size")}
        column = self._stored(ROWS, _Row, name)
        if name.endswith("error"):
            return {name: ERROR_LEVELS[column]}
        return {name: column.astype(float) if name == "packets" else column}

    def _stored(self, part: int, entry: np.dtype, name: str) -> np.ndarray:
        """Return a field of all the entries in one part of the frames."""
        kind, offset = entry.fields[name][:2]  # type: ignore[index]
        starts, sizes = self._starts[:, part] + offset * self._sizes[:, part], self._sizes[:, part].copy()
        words = np.empty(((kind.itemsize + 3) // 4, sizes.sum()), np.uint32)
        for index, word in enumerate(words):
            _read_words(self._data, starts + 4 * index * sizes, sizes, min(kind.itemsize, 4), word)
        if len(words) == 2:
            return words[1].astype(np.uint64) << np.uint64(32) | words[0]
        return words[0].view(kind) if kind.itemsize == 4 else words[0]


@inline
def _rounded(value: float, error: float, scratch: np.ndarray) -> np.float32:
    """Round a value, to fewer bits if its relative error is large."""
    kept = ESTIMATE_MANTISSA_BITS if error > MIN_ROUGH_ERROR else EXACT_MANTISSA_BITS
    dropped = FLOAT_MANTISSA_BITS - kept
    scratch[0] = value
    bits = scratch.view(np.uint32)
    bits[0] = (as_int64(bits[0]) + (1 << dropped - 1)) >> dropped << dropped
    return scratch[0]


@inline
def _level(error: float, edges: np.ndarray) -> int:
    """Return the index of the nearest of `ERROR_LEVELS`, by a binary search of the edges between them."""
    level, step = 0, (len(edges) + 1) // 2
    while step:
        level, step = level + step * (edges[level + step - 1] < error), step // 2
    return level


@kernel
def _number(
    rows: np.ndarray,
    address_slots: np.ndarray,
    address_keys: np.ndarray,
    halves: np.ndarray,
    place_slots: np.ndarray,
    place_keys: np.ndarray,
    places: np.ndarray,
    stored: np.ndarray,
) -> tuple[int, int]:
    """List the distinct addresses and places, give each stored row their numbers, and return how many there are."""
    address_count = place_count = as_int64(0)
    for i in range(len(rows)):
        row = rows[i]
        source, address_count = number_of(
            address_slots, address_keys, mix64(row["high"]) + row["low"], address_count
        )
        target, address_count = number_of(
            address_slots, address_keys, mix64(row["to_high"]) + row["to_low"], address_count
        )
        halves[0, source], halves[1, source] = row["high"], row["low"]
        halves[0, target], halves[1, target] = row["to_high"], row["to_low"]
        key = mix64(mix64(mix64(row["exporter_high"]) + row["exporter_low"]) + row["watches"])
        key += np.uint64(row["ingress"]) << np.uint64(32) | np.uint64(row["egress"])
        number, place_count = number_of(place_slots, place_keys, key, place_count)
        place = places[number]
        place["exporter_high"], place["exporter_low"] = row["exporter_high"], row["exporter_low"]
        place["ingress"], place["egress"], place["watches"] = row["ingress"], row["egress"], row["watches"]
        stored[i]["source"], stored[i]["target"], stored[i]["place"] = source, target, number
    return address_count, place_count


@kernel
def _complete(
    rows: np.ndarray,
    ranks: np.ndarray,
    edges: np.ndarray,
    stored: np.ndarray,
    sort_keys: np.ndarray,
    scratch: np.ndarray,
) -> None:
    """Fill in the rest of each stored row. One error stands for the packets and the bytes, so it is the larger."""
    for i in range(len(rows)):
        row, packets, octets = rows[i], rows[i]["packets"], max(rows[i]["bytes"], 1e-9)
        sampling = np.sqrt(max(row["packets_variance"] / packets**2, row["bytes_variance"] / octets**2))
        thinning = np.sqrt(
            max(row["packets_thinning_variance"] / packets**2, row["bytes_thinning_variance"] / octets**2)
        )
        stored[i]["sampling_error"] = _level(sampling, edges)
        stored[i]["thinning_error"] = _level(thinning, edges)
        source, target = ranks[stored[i]["source"]], ranks[stored[i]["target"]]
        stored[i]["source"], stored[i]["target"], stored[i]["service"] = source, target, row["service"]
        pair = MAX_ENTRIES**2 if stored[i]["thinning_error"] else source * MAX_ENTRIES + target
        sort_keys[i] = pair * MAX_ENTRIES + i
        stored[i]["packets"] = _rounded(packets, max(sampling, thinning), scratch)
        stored[i]["size"] = _rounded(row["bytes"] / packets, max(sampling, thinning), scratch)


@inline
def _entry(data: np.ndarray, start: int, size: int, width: int, index: int) -> np.uint64:
    """Return a number of `width` bytes from a list of `size` entries, whose first bytes begin at `start`."""
    value = np.uint64(0)
    for byte in range(width):
        value |= np.uint64(data[np.uint64(start + byte * size + index)]) << np.uint64(8 * byte)
    return value


@kernel
def _read_words(data: np.ndarray, starts: np.ndarray, sizes: np.ndarray, width: int, out: np.ndarray) -> None:
    """Write the numbers of `width` bytes from each block's list to `out`, end to end."""
    at = 0
    for block in range(len(starts)):
        size = sizes[block]
        words = out[at : at + size]
        for i in range(size):
            words[i] = 0
        for byte in range(width):
            plane = data[starts[block] + byte * size :]
            for i in range(size):
                words[i] |= np.uint32(plane[i]) << np.uint32(8 * byte)
        at += size


@kernel
def _read_addresses(
    data: np.ndarray,
    starts: np.ndarray,
    sizes: np.ndarray,
    is_target: bool,
    known_high: np.ndarray,
    known_low: np.ndarray,
    high: np.ndarray,
    low: np.ndarray,
) -> None:
    """Write every row's source or target. The `known` arrays are scratch space for one block's addresses."""
    at = np.uint64(0)
    for block in range(len(starts)):
        ipv4s, others, rows = sizes[block, IPV4S], sizes[block, OTHERS], sizes[block, ROWS]
        last = np.uint64(0)
        for i in range(ipv4s):
            last += _entry(data, starts[block, IPV4S], ipv4s, 4, i)
            known_high[i], known_low[i] = IPV4, last
        for i in range(others):
            known_high[ipv4s + i] = _entry(data, starts[block, OTHERS], others, 8, i)
            known_low[ipv4s + i] = _entry(data, starts[block, OTHERS] + 8 * others, others, 8, i)
        index, start = np.uint64(0), starts[block, ROWS] + 2 * rows * is_target
        for i in range(rows):
            before = index * np.uint64(not is_target)  # only a source is stored as a difference
            index = (before + _entry(data, start, rows, 2, i)) % np.uint64(MAX_ENTRIES)
            high[at], low[at] = known_high[index], known_low[index]
            at += np.uint64(1)
