"""A slab is a run of windows that share one dictionary of sources. It is only appended to, and is freed whole.

A window is a row that is stored as follows:

- Its *new sources*, those that the slab had not seen, are appended to the dictionary with their
  counts. A source that never returns, as in a spoofed flood, costs nothing more.
- A source that returns gets a *column*, and from then on one byte in every row. Counts that a byte
  cannot hold go to the row's list of *spills*.
- Where most counts are small, only the busy sources of the first row get a whole byte. The later columns have half
  of one: each group of GROUP_COLUMNS fills the low halves of GROUP_BYTES bytes, and then their high halves.

So a backbone's sources take about two bytes each, two searches find a source in all the rows, and an
exact distance is mostly a vectorised pass over one row of bytes.

A slab of one row and no columns needs no hash index, because its dictionary is in order.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from netdensest.history.query import QueryShares, may_contain
from netdensest.kernels.hashing import GOLDEN, slot_of
from netdensest.kernels.jit import as_int64, inline, kernel, summing_kernel
from netdensest.kernels.machine import bit_length, prefetch, shift_elements
from netdensest.kernels.ordered import MIN_KEYS_PER_SEARCH, bisect, bisect_all, indices_in
from netdensest.kernels.pages import reserve

# The layout of a row. Checkpoints hold rows as they are, so these are part of the stored format.
SPILLED = 255  # in a whole byte, this says that the count is in the row's spills
HALF_SPILLED = 15  # the same in a half byte
GROUP_COLUMNS = 1024  # half-byte columns are packed in groups of this many
GROUP_BYTES = GROUP_COLUMNS // 2
NO_HALF_BYTES = 2**31  # the value of `whole_byte_columns` in a slab where every column has a whole byte

MIN_HALF_BYTE_SOURCES = 2048  # in the first window; with fewer, padding a group would undo the saving
MIN_BUSY_PACKETS = 4  # a source with this many in the first window would often overflow a half byte
SOURCES_PER_BUSY_SOURCE = 4  # half bytes are used only if fewer than one source in this many is busy

# The capacity of a slab. Pages that are reserved but never written take no memory.
ENTRIES_PER_SOURCE = 14  # dictionary entries for each source of the slab's first window
MIN_ENTRIES_PER_ROW = 64  # so that a slab that begins with a small window still takes many
MAX_DICTIONARY_ENTRIES = 1 << 21  # bounds what is freed at once; exceeded only to fit two windows
COLUMNS_PER_SOURCE = 6  # rows that are sparser than this are better off in a new slab
MIN_COLUMNS = 1 << 12  # for the same reason as MIN_ENTRIES_PER_ROW
MAX_CELLS_PER_ENTRY = 64  # bytes of rows for each dictionary entry
MAX_SPILLS_PER_ENTRY = 4  # a source can spill once in each row, but few do
MIN_HUGE_PAGE_SOURCES = 10_000  # in a window; from here on, misses in the page tables dominate the lookups

PREFETCH_KEYS = 16  # a key's dictionary entry is prefetched this many keys before it is needed
PREFETCH_ROWS = 2  # a row's cells are prefetched this many rows before they are needed
SEARCH_STRIDE = 16  # keys skipped at a time in a backward search; steps of 8, 4, 2 and 1 finish it
SUM_LENGTH = 1024  # terms that are added in single precision before the sum moves to double

RowMark = np.dtype([("entries", "i8"), ("columns", "i8"), ("cells", "i8"), ("spills", "i8"), ("total", "f8")])
"""How much of each array was in use once a row had been added, and the sum of the row's counts."""


class SlabArrays(NamedTuple):
    """The arrays of a slab, in the form that kernels take."""

    marks: np.ndarray  # row r lies between marks[r] and marks[r + 1]
    keys: np.ndarray  # the dictionary; ascending within a row
    first_counts: np.ndarray  # each entry's count in the row that added it; 0 if it got a column at once
    slots: np.ndarray  # a hash index of `keys`, with linear probing: `_tag(key) | (entry + 1)`, or 0 if free
    column_keys: np.ndarray  # the keys of the sources that have a column, ascending
    columns: np.ndarray  # the column of each of those
    cells: np.ndarray  # the rows, end to end; each is as wide as there were columns then
    spill_keys: np.ndarray  # ascending within a row
    spill_columns: np.ndarray
    spill_counts: np.ndarray
    whole_byte_columns: np.ndarray  # a single number: how many of the first columns have a whole byte


@dataclass
class SlabState:
    """A slab as a checkpoint holds it: its `SlabArrays` without the hash index."""

    marks: np.ndarray
    keys: np.ndarray
    first_counts: np.ndarray
    column_keys: np.ndarray
    columns: np.ndarray
    cells: np.ndarray
    spill_keys: np.ndarray
    spill_columns: np.ndarray
    spill_counts: np.ndarray
    whole_byte_columns: np.ndarray = field(default_factory=lambda: np.array([NO_HALF_BYTES]))


class Slab:
    """A run of windows, each a row, in arrays whose capacity is fixed when the slab is made."""

    def __init__(self, max_rows: int, sources: int) -> None:
        """Reserve space for up to `max_rows` windows of about `sources` sources. At least one such window fits."""
        entries = max(
            min(ENTRIES_PER_SOURCE * sources, MAX_DICTIONARY_ENTRIES),
            2 * sources,
            MIN_ENTRIES_PER_ROW * max_rows,
        )
        columns = min(entries, max(COLUMNS_PER_SOURCE * sources, MIN_COLUMNS))
        large = sources >= MIN_HUGE_PAGE_SOURCES
        self.rows = 0
        self.nbytes = 0
        self._width = 0  # the number of columns
        self._last_lookup: tuple[np.ndarray, np.ndarray] | None = None
        self.arrays = SlabArrays(
            marks=np.zeros(max_rows + 1, RowMark),
            keys=reserve(entries, np.uint64, huge_pages=large),
            first_counts=reserve(entries, np.float32),
            slots=reserve(entries * 3 // 2, np.uint32, huge_pages=large),
            column_keys=reserve(columns, np.uint64),
            columns=reserve(columns, np.int32),
            cells=reserve(min(max_rows * columns, MAX_CELLS_PER_ENTRY * entries) + GROUP_COLUMNS, np.uint8),
            spill_keys=reserve(MAX_SPILLS_PER_ENTRY * entries, np.uint64),
            spill_columns=reserve(MAX_SPILLS_PER_ENTRY * entries, np.int32),
            spill_counts=reserve(MAX_SPILLS_PER_ENTRY * entries, np.float32),
            whole_byte_columns=np.array([NO_HALF_BYTES]),
        )

    def append(self, keys: np.ndarray, counts: np.ndarray) -> bool:
        """Add a window as the next row and return True, or return False if it might not fit. The keys ascend."""
        arrays, size = self.arrays, len(keys)
        entries, columns, cells, spills, _ = arrays.marks[self.rows].item()
        fits = (
            self.rows + 1 < len(arrays.marks)
            and entries + size <= len(arrays.keys)
            and columns + size <= len(arrays.columns)
            and cells + columns + size + GROUP_COLUMNS <= len(arrays.cells)
            and spills + size <= len(arrays.spill_keys)
        )
        if (
            fits
            and not self.rows
            and size >= MIN_HALF_BYTE_SOURCES
            and (busy := np.sum(counts >= MIN_BUSY_PACKETS)) < size // SOURCES_PER_BUSY_SOURCE
        ):
            arrays.whole_byte_columns[0] = busy
        if fits:
            own_columns = self._column_key_indices(keys)
            _assign_columns(arrays, self.rows, keys, counts, own_columns, np.empty((2, size), np.uint64))
            _fill_row(arrays, self.rows, keys, counts, own_columns)
            self.rows, self._last_lookup = self.rows + 1, None
            self._update_sizes()
        return fits

    def used(self) -> SlabArrays:
        """Return views of the parts of the arrays that hold rows."""
        entries, columns, cells, spills, _ = self.arrays.marks[self.rows].item()
        sizes = self.rows + 1, entries, entries, None, columns, columns, cells, spills, spills, spills, None
        return SlabArrays(*(array[:size] for array, size in zip(self.arrays, sizes, strict=True)))

    def window(self, row: int) -> tuple[np.ndarray, np.ndarray]:
        """Return a row's keys, ascending, and its counts."""
        arrays, (before, after) = self.used(), self.arrays.marks[row : row + 2]
        spills, new_sources = (slice(before[part], after[part]) for part in ("spills", "entries"))
        whole_byte_columns, packed = np.split(
            arrays.cells[before["cells"] : after["cells"]], arrays.whole_byte_columns
        )
        packed = packed.reshape(-1, GROUP_BYTES)
        by_column = np.zeros(len(arrays.columns) + GROUP_COLUMNS, np.int64)
        cells = np.append(whole_byte_columns, np.hstack([packed & HALF_SPILLED, packed >> 4]))
        by_column[: len(cells)] = cells
        by_column[arrays.spill_columns[spills]] = arrays.spill_counts[spills]
        present = by_column[arrays.columns] > 0
        keys = np.concatenate([arrays.column_keys[present], arrays.keys[new_sources]])
        counts = np.concatenate(
            [by_column[arrays.columns[present]], arrays.first_counts[new_sources].astype(np.int64)]
        )
        order = np.argsort(keys, kind="stable")
        order = order[counts[order] > 0]
        return keys[order], counts[order]

    def snapshot(self) -> SlabState:
        """Return the slab's state, which later appends do not change. Only arrays that get reordered are copied."""
        used = self.used()
        arrays = used._replace(column_keys=used.column_keys.copy(), columns=used.columns.copy())._asdict()
        del arrays["slots"]
        return SlabState(**arrays)

    @classmethod
    def restored(cls, saved: SlabState) -> "Slab":
        """Rebuild a slab from a checkpoint. It has no space for more rows."""
        slab = cls(1, 0)
        slab.rows = len(saved.marks) - 1
        is_ordered = slab.rows == 1 and not len(saved.columns)
        slots = reserve(0 if is_ordered else len(saved.keys) * 3 // 2 + 1, np.uint32)
        slab.arrays = SlabArrays(slots=slots, **vars(saved))
        slab._update_sizes()
        if len(slots):
            _build_hash_index(slab.arrays)
        return slab

    @classmethod
    def of_one(cls, keys: np.ndarray, counts: np.ndarray) -> "Slab":
        """Return a slab of just this window, which is quicker to make, and smaller if its sources do not return."""
        marks = np.array([(0, 0, 0, 0, 0), (len(keys), 0, 0, 0, counts.sum())], RowMark)
        empty = (
            np.empty(0, kind) for kind in (np.uint64, np.int32, np.uint8, np.uint64, np.int32, np.float32)
        )
        return cls.restored(SlabState(marks, keys, counts.astype(np.float32), *empty))

    def distances(self, rows: np.ndarray, query: QueryShares) -> np.ndarray:
        """Return the exact total variation distance of each row to the query."""
        arrays, width = self.arrays, self._width
        by_column, distances = np.zeros(width + GROUP_COLUMNS, np.float32), np.empty(len(rows))
        if width * MIN_KEYS_PER_SEARCH > len(query.keys):
            _scatter_by_column(arrays.columns, self._column_key_indices(query.keys), query.shares, by_column)
        else:
            indices = indices_in(query.keys, arrays.column_keys[:width])
            by_column[arrays.columns[:width]] = query.shares[indices] * (indices >= 0)
        _measure(arrays, rows, query, by_column, np.empty((3, SUM_LENGTH), np.int64), distances)
        return distances

    def _update_sizes(self) -> None:
        used = self.used()
        self.nbytes, self._width = sum(array.nbytes for array in used), len(used.columns)

    def _column_key_indices(self, keys: np.ndarray) -> np.ndarray:
        """Return each key's index in `column_keys`, or -1.

        The last answer is cached, because a window is measured, perhaps twice, and then appended.
        """
        if not self._last_lookup or self._last_lookup[0] is not keys:
            self._last_lookup = keys, indices_in(self.arrays.column_keys[: self._width], keys)
        return self._last_lookup[1]


@inline
def _cell(column: int, whole_byte_columns: int) -> tuple[np.uint64, int, int]:
    """Return a column's byte within a row, the shift of its bits, and the value that marks a spill there."""
    beyond = max(column - whole_byte_columns, 0)  # the index among the half-byte columns
    group_start = (beyond >> 1) & -GROUP_BYTES  # beyond // GROUP_COLUMNS * GROUP_BYTES
    byte = min(column, whole_byte_columns) + (group_start | (beyond & (GROUP_BYTES - 1)))
    is_high_half = (beyond & GROUP_BYTES) > 0
    is_half = column >= whole_byte_columns
    return np.uint64(byte), 4 * is_high_half, SPILLED >> (4 * is_half)


@inline
def _find(arrays: SlabArrays, key: np.uint64) -> tuple[np.uint64, int]:
    """Return the key's slot and its dictionary entry or, if it is absent, the free slot for it and -1."""
    slot, tag = slot_of(key, len(arrays.slots)), _tag(arrays, key)
    while arrays.slots[slot]:
        entry = np.uint64((arrays.slots[slot] ^ tag) - 1)
        if entry < np.uint64(len(arrays.keys)) and arrays.keys[entry] == key:
            return slot, as_int64(entry)
        slot = slot + np.uint64(1) if slot + np.uint64(1) < np.uint64(len(arrays.slots)) else np.uint64(0)
    return slot, -1


@inline
def _tag(arrays: SlabArrays, key: np.uint64) -> int:
    """Return a hash of the key in the bits of a slot that no entry number needs.

    Comparing tags avoids reading the dictionary for most keys that differ.
    """
    return as_int64(np.uint32(key * GOLDEN)) & (-1 << bit_length(len(arrays.keys)))


@kernel
def _build_hash_index(arrays: SlabArrays) -> None:
    for entry, key in enumerate(arrays.keys):
        arrays.slots[_find(arrays, key)[0]] = _tag(arrays, key) | (entry + 1)


@kernel
def _assign_columns(
    arrays: SlabArrays, row: int, keys: np.ndarray, counts: np.ndarray, columns: np.ndarray, work: np.ndarray
) -> None:
    """Find the column of each source of a new row, adding columns and dictionary entries as needed.

    On entry, `columns` holds each key's index in `column_keys`, or -1. On return it holds the key's column. A source
    that is new to the slab gets a dictionary entry instead and keeps -1. `work` is scratch space.
    """
    before, after = arrays.marks[row], arrays.marks[row + 1]
    without_column, new_column_keys = work[0], work[1]
    entries, width = before["entries"], before["columns"]
    # In a slab with half bytes, the busy sources of the first row get the whole-byte columns at once.
    busy_columns = arrays.whole_byte_columns[0] if arrays.whole_byte_columns[0] < NO_HALF_BYTES else 0
    count = np.uint64(0)
    for i in range(len(keys)):  # without branches, as they would be unpredictable
        index = columns[i]
        columns[i] = _column_at(arrays.columns, index)
        without_column[count] = i
        count += np.uint64(index < 0)
    for n in range(as_int64(count)):
        # `_find` misses the cache twice. Prefetch a later key's slot, and the entry in a nearer key's slot.
        near = without_column[min(n + PREFETCH_KEYS, as_int64(count) - 1)]
        far = without_column[min(n + 2 * PREFETCH_KEYS, as_int64(count) - 1)]
        prefetch(arrays.slots, slot_of(keys[far], len(arrays.slots)))
        entry = (arrays.slots[slot_of(keys[near], len(arrays.slots))] ^ _tag(arrays, keys[near])) - 1
        prefetch(arrays.keys, entry * (entry < entries))
        key, packets = keys[without_column[n]], counts[without_column[n]]
        slot, entry = _find(arrays, key)
        gets_column = entry >= 0 or (width < busy_columns and packets >= MIN_BUSY_PACKETS)
        if entry < 0:
            arrays.keys[entries] = key
            arrays.first_counts[entries] = packets * (not gets_column)
            arrays.slots[slot] = _tag(arrays, key) | (entries + 1)
            entries += 1
        if gets_column:
            columns[without_column[n]] = width
            new_column_keys[width - before["columns"]] = key
            width += 1
    _insert_column_keys(arrays, before["columns"], new_column_keys[: width - before["columns"]])
    after["entries"], after["columns"] = entries, width


@inline
def _column_at(columns: np.ndarray, index: int) -> int:
    """Return `columns[index]`, or -1 if the index is -1, without a branch."""
    return columns[np.uint32(max(index, 0))] | (index >> 31)


@kernel
def _fill_row(
    arrays: SlabArrays, row: int, keys: np.ndarray, counts: np.ndarray, columns: np.ndarray
) -> None:
    """Write the cells and spills of a new row, and complete its mark. `columns` comes from `_assign_columns`."""
    before, after = arrays.marks[row], arrays.marks[row + 1]
    whole_byte_columns = arrays.whole_byte_columns[0]
    cells = arrays.cells[before["cells"] :]
    spills, total = before["spills"], 0
    for i in range(len(keys)):
        total += counts[i]
        byte, shift, spill_marker = _cell(as_int64(max(columns[i], 0)), whole_byte_columns)
        count = counts[i] * (columns[i] >= 0)  # a source without a column adds nothing to column 0
        cells[byte] |= min(count, spill_marker) << shift
        if count >= spill_marker:
            arrays.spill_keys[spills] = keys[i]
            arrays.spill_columns[spills] = columns[i]
            arrays.spill_counts[spills] = count
            spills += 1
    groups = (max(after["columns"] - whole_byte_columns, 0) + GROUP_COLUMNS - 1) // GROUP_COLUMNS
    after["cells"] = before["cells"] + min(after["columns"], whole_byte_columns) + groups * GROUP_BYTES
    after["spills"] = spills
    after["total"] = total


@inline
def _insert_column_keys(arrays: SlabArrays, width: int, new_column_keys: np.ndarray) -> None:
    """Merge the ascending keys of new columns into `column_keys`, from the back. `width` columns exist already."""
    end = width
    for new in range(len(new_column_keys) - 1, -1, -1):
        begin = end
        while (
            begin >= SEARCH_STRIDE
            and arrays.column_keys[np.uint64(begin - SEARCH_STRIDE)] > new_column_keys[new]
        ):
            begin -= SEARCH_STRIDE
        for stride in (8, 4, 2, 1):
            begin -= stride * (
                begin >= stride and arrays.column_keys[np.uint64(begin - stride)] > new_column_keys[new]
            )
        shift_elements(arrays.column_keys, begin, end, new + 1)
        shift_elements(arrays.columns, begin, end, new + 1)
        arrays.column_keys[begin + new] = new_column_keys[new]
        arrays.columns[begin + new] = width + new
        end = begin


@inline
def fill_from_slab(
    arrays: SlabArrays,
    filled: int,
    rows: np.ndarray,
    keys: np.ndarray,
    work: np.ndarray,
    table: np.ndarray,
    table_columns: np.ndarray,
) -> None:
    """Write the share of `keys[j]` in `rows[i]` to `table[j, table_columns[i]]`, which must be 0.

    The slab has `filled` rows. `work` is scratch space of three lines, with an element for each key.
    """
    # First find the keys that the slab knows: their index in `keys`, their entry, and their column or -1.
    known, entries, columns = work[0], work[1], work[2]
    found = 0
    bisect_all(arrays.column_keys[: arrays.marks[filled]["columns"]], keys, columns)
    for j in range(len(keys)):
        entry = _find(arrays, keys[j])[1] if len(arrays.slots) else bisect(arrays.keys, keys[j])
        index = columns[j]
        if entry >= 0:
            known[found] = j
            entries[found] = entry
            columns[found] = arrays.columns[index] if index >= 0 else -1
            found += 1
    for i in range(len(rows)):
        later = arrays.marks[rows[min(i + PREFETCH_ROWS, len(rows) - 1)]]["cells"]
        before, after = arrays.marks[rows[i]], arrays.marks[rows[i] + 1]
        for n in range(found):
            byte, shift, spill_marker = _cell(columns[n], arrays.whole_byte_columns[0])
            prefetch(arrays.cells, later + as_int64(byte))
            is_there = 0 <= columns[n] < after["columns"]
            count = np.float32(
                arrays.cells[before["cells"] + as_int64(byte)] >> shift & spill_marker if is_there else 0
            )
            if count == spill_marker:
                spill = bisect(arrays.spill_keys[before["spills"] : after["spills"]], keys[known[n]])
                count = arrays.spill_counts[before["spills"] + spill]
            elif before["entries"] <= entries[n] < after["entries"]:
                count += arrays.first_counts[entries[n]]
            table[known[n], table_columns[i]] = count / after["total"]


@kernel
def _scatter_by_column(
    columns: np.ndarray, indices: np.ndarray, shares: np.ndarray, by_column: np.ndarray
) -> None:
    """Write each share to its source's column.

    A source without a column is written to the spare last element, which saves a branch.
    """
    for i in range(len(indices)):
        by_column[_column_at(columns, indices[i])] = shares[i]


@summing_kernel
def _measure(
    arrays: SlabArrays,
    rows: np.ndarray,
    query: QueryShares,
    by_column: np.ndarray,
    work: np.ndarray,
    out: np.ndarray,
) -> None:
    """Write each row's distance, 1 − Σ min(query, row), to `out`.

    The sum runs over the row's whole bytes, its half bytes, its spills and its new sources. `by_column` holds
    the query's share for each column.
    """
    for i in range(len(rows)):
        before, after = arrays.marks[rows[i]], arrays.marks[rows[i] + 1]
        share_per_packet, overlap = np.float32(1 / after["total"]), np.float64(0)
        cells = arrays.cells[before["cells"] : after["cells"]]
        whole_byte_columns = min(arrays.whole_byte_columns[0], len(cells))
        for start in range(0, whole_byte_columns, SUM_LENGTH):
            overlap += _cell_overlap(
                by_column[start:],
                cells[start : min(start + SUM_LENGTH, whole_byte_columns)],
                as_int64(SPILLED),
                share_per_packet,
            )
        for start in range(whole_byte_columns, len(cells), GROUP_BYTES):
            shares, halves = by_column[2 * start - whole_byte_columns :], cells[start : start + GROUP_BYTES]
            overlap += _cell_overlap(shares, halves, as_int64(HALF_SPILLED), share_per_packet)
            overlap += _cell_overlap(
                shares[GROUP_BYTES:], halves, as_int64(HALF_SPILLED << 4), share_per_packet / np.float32(16)
            )
        # A spilled cell was counted above at its marker's value, which the true count now replaces.
        for spill in range(before["spills"], after["spills"]):
            share = by_column[arrays.spill_columns[spill]]
            spill_marker = _cell(as_int64(arrays.spill_columns[spill]), whole_byte_columns)[2]
            counted = min(share, spill_marker * share_per_packet)
            overlap += min(share, arrays.spill_counts[spill] * share_per_packet) - counted
        for start in range(before["entries"], after["entries"], SUM_LENGTH):
            new_sources = slice(start, min(start + SUM_LENGTH, after["entries"]))
            overlap += _key_overlap(
                query, arrays.keys[new_sources], arrays.first_counts[new_sources], share_per_packet, work
            )
        out[i] = min(max(1 - overlap, 0.0), 1.0)


@summing_kernel
def _cell_overlap(
    shares: np.ndarray, cells: np.ndarray, mask: int, share_per_packet: np.float32
) -> np.float32:
    """Return Σ min(share, the cell's share) over a run of cells. `mask` selects a whole byte or one half."""
    total = np.float32(0)
    for i in range(len(cells)):
        cell = np.float32(np.uint8(cells[i] & mask)) * share_per_packet
        total += cell if cell < shares[i] else shares[i]
    return total


@kernel
def _key_overlap(
    query: QueryShares, keys: np.ndarray, counts: np.ndarray, share_per_packet: np.float32, work: np.ndarray
) -> np.float32:
    """Return Σ min(query, row) over a list of keys.

    The query's filter leaves few candidates, which are then searched for together.
    """
    candidates, wanted, indices, count = work[0], work[1].view(np.uint64), work[2], 0
    for i in range(len(keys)):
        candidates[count], wanted[count] = i, keys[i]
        count += may_contain(query, keys[i])
    bisect_all(query.keys, wanted[:count], indices)
    total = np.float32(0)
    for n in range(count):
        total += np.float32(
            min(query.shares[indices[n]], counts[candidates[n]] * share_per_packet) * (indices[n] >= 0)
        )
    return total
