"""A tier holds the summaries of blocks of one width, end to end in five bytes a source.

A count that a byte cannot hold is spread over several entries with the same key.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from netdensest.history.archive.summary import NO_NAMES, RESOLUTION, BlockSummary
from netdensest.kernels.hashing import GOLDEN
from netdensest.kernels.jit import as_int64, inline, kernel, summing_kernel
from netdensest.kernels.numbering import find_slot
from netdensest.kernels.ordered import insertion_index
from netdensest.kernels.pages import reserve
from netdensest.selection.sketch import HORIZON, add_to_sketch

MAX_ENTRY_COUNT = 255  # what a byte holds
ENTRY_BYTES = 5  # a 32-bit key and an 8-bit count
BUCKETS = 512  # in a block's sketch, which is made when a tournament first needs it
INITIAL_ROWS = 8192  # reserved at first; they take address space, but no memory until they are used
INITIAL_ROWS_PER_WATCH = 256  # the same where there may be many watches
SLOTS_PER_QUERY_SOURCE = 4  # at least, in the hash table of a query's sources
FILTER_SLOTS_PER_SLOT = 8  # in the filter before that table, which about 2% of the other keys pass
MAX_ENTRIES_PER_SEARCH = 8  # with more entries for each wanted source, binary search beats reading them all
ROWS_PER_DEAD_ROW = 32  # a tier is repacked when more than one row in this many has been dropped

BlockHead = np.dtype(
    [
        ("tier", "u1"),
        ("prefix_v4", "u1"),
        ("prefix_v6", "u1"),
        ("tick", "<i8"),  # the setting `window`
        ("serial", "<i8"),  # counts the blocks as they were made
        ("start", "<i8"),
        ("end", "<i8"),
        ("packets", "<i8"),
        ("trusted", "<i8"),  # this and the next are the state of the retention clock when the block was made
        ("held", "<i8"),
        ("peak_rate", "<f4"),  # packets a second, in its busiest window
        ("least_rate", "<f4"),
        ("novelty", "<f4"),
        ("distance", "<f4"),  # the largest to a nearest window; -1 if there was none
        ("match_time", "<i8"),  # when that nearest window began
        # The next four are new in format 2. They describe the block's details, and are 0 if it has none.
        ("observed_since", "<i8"),  # the link was observed from this time, and silent until `start`
        ("unobserved", "<i8"),  # from then until `end`, as during a restart
        ("counted_packets", "<i8"),  # `packets`, unless a crash has cost one of the two a part
        ("bytes", "<i8"),
        ("has_conversations", "u1"),  # new in format 3
    ]
)
"""What is known of a block apart from its sources. Block files hold it in this layout. Times are nanoseconds."""

ROW_BYTES = BlockHead.itemsize + 18  # with its bound, its total and two flags


class TierArrays(NamedTuple):
    """The arrays of a tier, in the form that kernels take."""

    keys: np.ndarray  # ascending within a row
    counts: np.ndarray
    bounds: np.ndarray  # row r lies between bounds[r] and bounds[r + 1]
    totals: np.ndarray  # the sum of each row's counts


@dataclass(slots=True)
class StoredBlock:
    """A block in the form in which tiers and block files hold it."""

    head: np.ndarray  # a single `BlockHead`
    keys: np.ndarray
    counts: np.ndarray  # uint8
    names: np.ndarray
    details: bytes = b""  # its conversations or, in format 2, its top talkers; empty if it has neither

    @property
    def summary(self) -> BlockSummary:
        if self.counts.max(initial=0) < MAX_ENTRY_COUNT:
            return BlockSummary(self.keys, self.counts.astype(np.int64), self.names)
        firsts = np.flatnonzero(np.append(True, self.keys[1:] != self.keys[:-1]))
        return BlockSummary(
            self.keys[firsts], np.add.reduceat(self.counts, firsts, dtype=np.int64), self.names
        )

    @classmethod
    def of(cls, head: np.ndarray, summary: BlockSummary, details: bytes = b"") -> "StoredBlock":
        keys, counts = summary.keys, summary.counts.astype(np.int64)
        if counts.max() > MAX_ENTRY_COUNT:
            pieces = (counts + MAX_ENTRY_COUNT - 1) // MAX_ENTRY_COUNT
            remainders = (counts - 1) % MAX_ENTRY_COUNT + 1
            keys = keys.repeat(pieces)
            counts = np.full(pieces.sum(), MAX_ENTRY_COUNT)
            counts[np.cumsum(pieces) - 1] = remainders
        return cls(head, keys, counts.astype(np.uint8), summary.names, details)


class Tier:
    """The blocks that are `width` nanoseconds wide, each a row.

    A dropped row stays in place, dead, until the tier is repacked.
    """

    def __init__(self, width: int, rows: int = INITIAL_ROWS) -> None:
        self.width, self.rows = width, 0
        self._names: dict[int, np.ndarray] = {}  # by serial
        self._details: dict[int, bytes] = {}  # likewise
        self._latest_slot = self._dead = 0
        self._longest = 0  # the most entries that a row has had
        self._extra_bytes = 0  # of the names and the details
        self._allocate(rows)

    @classmethod
    def of(cls, blocks: Sequence[StoredBlock]) -> "Tier":
        """Return a tier with only the sources of these blocks, to measure them."""
        sizes = [len(block.keys) for block in blocks]
        tier = cls(1, max(len(blocks), sum(sizes) // RESOLUTION) + 1)
        if blocks:
            tier.rows, tier._longest, bounds = len(blocks), max(sizes), tier._bounds[: len(blocks) + 1]
            bounds[1:], tier._is_live[: len(blocks)] = np.cumsum(sizes), True
            np.concatenate([block.keys for block in blocks], out=tier._keys[: bounds[-1]])
            np.concatenate([block.counts for block in blocks], out=tier._counts[: bounds[-1]])
            tier._totals[: len(blocks)] = np.add.reduceat(
                tier._counts[: bounds[-1]], bounds[:-1], dtype=np.uint32
            )
        return tier

    @property
    def heads(self) -> np.ndarray:
        return self._heads[: self.rows]

    @property
    def nbytes(self) -> int:
        entries, sketches = ENTRY_BYTES * self._bounds.item(self.rows), self._sketch_count * 4 * BUCKETS
        return entries + self.rows * ROW_BYTES + sketches + self._extra_bytes

    def live(self) -> np.ndarray:
        """Return the rows that have not been dropped, in the order in which they were added."""
        return self._is_live[: self.rows].nonzero()[0]

    def add(self, entry: StoredBlock) -> bool:
        """Add a block and return whether it was kept.

        Of two blocks for the same time, as when traffic is read again, the one with more packets stays.
        """
        slot = (int(entry.head["end"]) - 1) // self.width
        if slot <= self._latest_slot:
            duplicates = self.live()[(self.heads["end"][self.live()] - 1) // self.width == slot]
            if (self.heads["packets"][duplicates] >= entry.head["packets"]).any():
                return False
            self.drop(duplicates)
        self._latest_slot = max(self._latest_slot, slot)
        self.append(entry)
        return True

    def append(self, entry: StoredBlock) -> None:
        """Add a block as the last row, whatever its time."""
        row, start = self.rows, self._bounds.item(self.rows)
        if row == len(self._heads) or start + len(entry.keys) > len(self._keys):
            self._allocate(2 * len(self._heads))
        end = start + len(entry.keys)
        self._keys[start:end] = entry.keys
        self._counts[start:end] = entry.counts
        self._bounds[row + 1] = end
        self._heads[row] = entry.head
        self._totals[row] = entry.counts.sum()
        self._is_live[row] = True
        self._is_sketched[row] = False
        self.rows, self._longest = row + 1, max(self._longest, end - start)
        self._extra_bytes += entry.names.nbytes + len(entry.details)
        if len(entry.names):
            self._names[int(entry.head["serial"])] = entry.names
        if entry.details:
            self._details[int(entry.head["serial"])] = entry.details

    def drop(self, rows: np.ndarray) -> None:
        """Drop these rows. This may renumber the others."""
        self._is_live[rows] = False
        self._dead += len(rows)
        for serial in self.heads["serial"][rows].tolist():
            names, details = self._names.pop(serial, NO_NAMES), self._details.pop(serial, b"")
            self._extra_bytes -= names.nbytes + len(details)
        if self._dead * ROWS_PER_DEAD_ROW > self.rows:
            self._repack()

    def entry_count(self, rows: np.ndarray) -> int:
        """Return the number of entries in these rows, which is about their number of sources."""
        return int((self._bounds[rows + 1] - self._bounds[rows]).sum())

    def block(self, row: int) -> StoredBlock:
        """Return a copy of a row."""
        span, head = slice(*self._bounds[row : row + 2]), self._heads[row].copy()
        serial = int(head["serial"])
        names, details = self._names.get(serial, NO_NAMES), self._details.get(serial, b"")
        return StoredBlock(head, self._keys[span].copy(), self._counts[span].copy(), names, details)

    def summary(self, row: int) -> BlockSummary:
        return self.block(row).summary

    @property
    def arrays(self) -> TierArrays:
        return TierArrays(self._keys, self._counts, self._bounds, self._totals)

    def distances(self, rows: np.ndarray, query: BlockSummary) -> np.ndarray:
        """Return the total variation distance of each row's summary to the query."""
        distances, size = np.empty(len(rows)), 1 << (SLOTS_PER_QUERY_SOURCE * len(query.keys)).bit_length()
        table = np.zeros(size, np.uint32), np.zeros(size), np.zeros(size * FILTER_SLOTS_PER_SLOT, np.uint8)
        _measure(
            self.arrays, rows, query.keys, query.shares, *table, np.empty(self._longest, np.uint64), distances
        )
        return distances

    def sketches(self, rows: np.ndarray) -> np.ndarray:
        """Return the sketches by row, after making those of these rows that are missing."""
        missing = np.unique(rows[~self._is_sketched[rows]])
        self._sketches[missing], self._is_sketched[missing] = HORIZON, True
        self._sketch_count += len(missing)
        _sketch(self.arrays, missing, self._sketches)
        return self._sketches

    def _allocate(self, rows: int) -> None:
        """Move to arrays with space for `rows` rows. The sketches are discarded, and made again on demand."""
        used = self._bounds.item(self.rows) if self.rows else 0

        def grown(name: str, size: int, dtype: np.dtype | type, kept: int = self.rows) -> np.ndarray:
            array = reserve(size, dtype)
            if self.rows:
                array[:kept] = getattr(self, name)[:kept]
            return array

        self._keys = grown("_keys", rows * RESOLUTION, np.uint32, used)
        self._counts = grown("_counts", rows * RESOLUTION, np.uint8, used)
        self._bounds: np.ndarray = grown("_bounds", rows + 1, np.int64, self.rows + 1)
        self._heads, self._totals = grown("_heads", rows, BlockHead), grown("_totals", rows, np.float64)
        self._is_live = grown("_is_live", rows, np.bool_)
        self._is_sketched, self._sketch_count = np.zeros(rows, np.bool_), 0
        self._sketches = reserve(rows * BUCKETS, np.float32).reshape(rows, BUCKETS)

    def _repack(self) -> None:
        """Remove the dead rows in place, which takes no more memory."""
        live = self.live()
        _compact(self._keys, self._counts, self._bounds, live)
        for new in np.flatnonzero(self._is_sketched[live]).tolist():
            self._sketches[new] = self._sketches[live[new]]
        for array in self._heads, self._totals, self._is_live, self._is_sketched:
            array[: len(live)] = array[live]
        self._is_sketched[len(live) : self.rows] = False
        self.rows, self._dead, self._sketch_count = len(live), 0, int(np.count_nonzero(self._is_sketched))


@kernel
def _sketch(tier: TierArrays, rows: np.ndarray, sketches: np.ndarray) -> None:
    for row in rows:
        count, end = 0, tier.bounds[row + 1]
        for entry in range(tier.bounds[row], end):
            count += tier.counts[entry]
            if entry + 1 == end or tier.keys[entry + 1] != tier.keys[entry]:
                add_to_sketch(np.uint64(tier.keys[entry]), count / tier.totals[row], sketches[row])
                count = 0


@kernel
def _compact(keys: np.ndarray, counts: np.ndarray, bounds: np.ndarray, live: np.ndarray) -> None:
    """Move the entries of the `live` rows to the front, and rewrite `bounds` to match."""
    used = 0
    for new, old in enumerate(live):
        start, end = bounds[old], bounds[old + 1]
        bounds[new] = used
        for entry in range(start, end):
            keys[used], counts[used] = keys[entry], counts[entry]
            used += 1
    bounds[len(live)] = used


@inline
def _hashed_index(key: np.uint32, size: int) -> np.uint64:
    """Hash a key to an index below a power of two. This takes one multiplication less than `slot_of`."""
    return np.uint64(key) * GOLDEN >> np.uint64(40) & np.uint64(size - 1)


@inline
def _share_slot(known: np.ndarray, shares: np.ndarray, key: np.uint32) -> np.uint64:
    """Return the key's slot in a table whose size is a power of two, or else a free one, which has the share 0."""
    slot, mask = _hashed_index(key, len(known)), np.uint64(len(known) - 1)
    while (known[slot] != key) & (shares[slot] != 0):
        slot = slot + np.uint64(1) & mask
    return slot


@summing_kernel
def _measure(
    tier: TierArrays,
    rows: np.ndarray,
    keys: np.ndarray,
    query_shares: np.ndarray,
    known: np.ndarray,
    shares: np.ndarray,
    may_be_known: np.ndarray,
    passed: np.ndarray,
    out: np.ndarray,
) -> None:
    """Write 1 − Σ min(query, row) for each row to `out`. The three tables hold zeros, and get the query.

    Most of a row's sources are not in the query, so a loop without branches first lists those that pass a filter.
    """
    for i in range(len(keys)):
        slot = _share_slot(known, shares, keys[i])
        known[slot], shares[slot] = keys[i], query_shares[i]
        may_be_known[_hashed_index(keys[i], len(may_be_known))] = 1
    for i in range(len(rows)):
        found, overlap, total = np.uint64(0), 0.0, tier.totals[rows[i]]
        for entry in range(np.uint64(tier.bounds[rows[i]]), np.uint64(tier.bounds[rows[i] + 1])):
            passed[found] = entry
            found += np.uint64(may_be_known[_hashed_index(tier.keys[entry], len(may_be_known))])
        before, last = 0, np.uint32(0)  # the count of the earlier entries with the same key, and that key
        for entry in passed[:found]:
            key, count = tier.keys[entry], as_int64(tier.counts[entry])
            before *= key == last
            overlap += max(min(shares[_share_slot(known, shares, key)] * total - before, count), 0.0)
            before, last = before + count, key
        out[i] = max(1 - overlap / total, 0.0)


@inline
def fill_from_tier(
    tier: TierArrays,
    rows: np.ndarray,
    slots: np.ndarray,
    keys: np.ndarray,
    begin: int,
    end: int,
    table: np.ndarray,
) -> None:
    """Write the share of `keys[j]` in `rows[i]` to `table[j, i]`, which must be 0, for j from `begin` to `end`.

    `slots` and `keys` are a `KeyNumbers`. The table's last line takes the other sources' shares, which saves a branch.
    """
    for i in range(len(rows)):
        start, stop, unit = tier.bounds[rows[i]], tier.bounds[rows[i] + 1], 1 / tier.totals[rows[i]]
        if stop - start > MAX_ENTRIES_PER_SEARCH * (end - begin):
            for j in range(begin, end):
                entry, count = start + insertion_index(tier.keys[start:stop], keys[j]) - 1, 0
                while entry >= start and tier.keys[entry] == keys[j]:
                    entry, count = entry - 1, count + tier.counts[entry]
                table[j, i] = count * unit
            continue
        count, last = 0, np.uint64(0)
        for entry in range(start, stop):
            key = np.uint64(tier.keys[entry])
            count, last = count * (key == last) + tier.counts[entry], key
            j = as_int64(slots[find_slot(slots, keys, key)]) - 1
            table[j if begin <= j < end else len(table) - 1, i] = count * unit
