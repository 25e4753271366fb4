"""A run of windows that share one dictionary of sources. Slabs are only appended to, and freed whole.

A window is a row in two parts:

- Its *newcomers*, the sources that the slab had not seen, are appended to the dictionary with their
  counts. A source that never returns, as in a spoofed flood, costs nothing more.
- A source that returns gets a *column*, and from then on one byte in every row. Counts that a byte
  cannot hold go to the row's list of spills.
- Where most counts are small, only the busy sources of the first row get a whole byte. The later columns have half
  of one: each STRETCH of them lies in the low halves of some bytes, and then in the high halves.

So a backbone's sources take about two bytes each, two searches find a source in all the rows, and an
exact distance is mostly a vectorised pass over one row of bytes.
"""

from typing import NamedTuple

import numpy as np

from netdensest.history.query import Shares, may_hold
from netdensest.kernels.hashing import GOLDEN, slot_of
from netdensest.kernels.jit import inline, kernel, summing_kernel, wide
from netdensest.kernels.machine import bit_length, move, prefetch
from netdensest.kernels.ordered import LOPSIDED, bisect, bisect_all, places_in
from netdensest.kernels.pages import reserve

SPILLED, HALF_SPILLED, STRIDE = 255, 15, 16
BUSY, HALVED_FROM = 4, 2048  # packets of a source; sources of a window
ALL_WHOLE = 2**31
ENTRIES_PER_SOURCE = 14  # room in the dictionary, per source of the slab's first window
COLUMNS_PER_SOURCE = 6  # rows sparser than this are better off in a new slab
SMALLEST_DICTIONARY, LARGEST_DICTIONARY = 1 << 14, 1 << 21
HUGE_PAGES_FROM = 10_000  # sources a window; from here on, misses in the page tables dominate the lookups
LOOKAHEAD, ROWS_AHEAD = 16, 2  # how many keys and rows early the cache is asked for them
STRETCH, HALF = 1024, 512  # sources summed in single precision before the sum moves to double

Mark = np.dtype([("entries", "i8"), ("columns", "i8"), ("cells", "i8"), ("spills", "i8"), ("total", "f8")])
"""How much of each array was in use once a row had been added, and the sum of the row's counts."""


class Arrays(NamedTuple):
    marks: np.ndarray  # row r lies between marks[r] and marks[r + 1]
    keys: np.ndarray  # the dictionary; ascending within a row
    first_counts: np.ndarray
    slots: np.ndarray  # a hash index of `keys`, with linear probing: a `_tag` and 1 + an entry, or 0
    regulars: np.ndarray  # the sources that have a column, ascending
    columns: np.ndarray  # their columns
    cells: np.ndarray  # the rows, end to end; each is as wide as there were columns then
    spill_keys: np.ndarray  # ascending within a row
    spill_columns: np.ndarray
    spill_counts: np.ndarray
    whole: np.ndarray  # one number: the columns that have a whole byte


class Slab:
    def __init__(self, most_rows: int, sources: int) -> None:
        """`sources` is the size of a typical window; at least one such window fits."""
        entries = max(min(ENTRIES_PER_SOURCE * sources, LARGEST_DICTIONARY), 2 * sources, SMALLEST_DICTIONARY)
        columns = min(entries, max(COLUMNS_PER_SOURCE * sources, SMALLEST_DICTIONARY // 4))
        large = sources >= HUGE_PAGES_FROM
        self.rows = self.nbytes = self._width = 0
        self._last_sought: tuple[np.ndarray, np.ndarray] | None = None
        self.arrays = Arrays(
            marks=np.zeros(most_rows + 1, Mark),
            keys=reserve(entries, np.uint64, huge_pages=large),
            first_counts=reserve(entries, np.float32),
            slots=reserve(entries * 3 // 2, np.uint32, huge_pages=large),
            regulars=reserve(columns, np.uint64),
            columns=reserve(columns, np.int32),
            cells=reserve(min(most_rows * columns, 64 * entries) + STRETCH, np.uint8),
            spill_keys=reserve(4 * entries, np.uint64),
            spill_columns=reserve(4 * entries, np.int32),
            spill_counts=reserve(4 * entries, np.float32),
            whole=np.array([ALL_WHOLE]),
        )

    def append(self, keys: np.ndarray, counts: np.ndarray) -> bool:
        """Add a window as the next row, unless it might not fit."""
        a, size = self.arrays, len(keys)
        entries, columns, cells, spills, _ = a.marks[self.rows].item()
        fits = (
            self.rows + 1 < len(a.marks)
            and entries + size <= len(a.keys)
            and columns + size <= len(a.columns)
            and cells + columns + size + STRETCH <= len(a.cells)
            and spills + size <= len(a.spill_keys)
        )
        if fits and not self.rows and size >= HALVED_FROM and (busy := np.sum(counts >= BUSY)) < size // 4:
            a.whole[0] = busy
        if fits:
            own_columns = self._regular_places(keys)
            _admit(a, self.rows, keys, counts, own_columns, np.empty((2, size), np.uint64))
            _fill_row(a, self.rows, keys, counts, own_columns)
            self.rows, self._last_sought = self.rows + 1, None
            self._take_stock()
        return fits

    def used(self) -> Arrays:
        """The parts of the arrays that hold rows."""
        entries, columns, cells, spills, _ = self.arrays.marks[self.rows].item()
        sizes = self.rows + 1, entries, entries, None, columns, columns, cells, spills, spills, spills, None
        return Arrays(*(array[:size] for array, size in zip(self.arrays, sizes, strict=True)))

    def window(self, row: int) -> tuple[np.ndarray, np.ndarray]:
        """A row's keys, ascending, and counts."""
        a, (before, after) = self.used(), self.arrays.marks[row : row + 2]
        spills, newcomers = (slice(before[part], after[part]) for part in ("spills", "entries"))
        whole, packed = np.split(a.cells[before["cells"] : after["cells"]], a.whole)
        packed, by_column = packed.reshape(-1, HALF), np.zeros(len(a.columns) + STRETCH, np.int64)
        cells = np.append(whole, np.hstack([packed & HALF_SPILLED, packed >> 4]))
        by_column[: len(cells)] = cells
        by_column[a.spill_columns[spills]] = a.spill_counts[spills]
        present = by_column[a.columns] > 0
        keys = np.concatenate([a.regulars[present], a.keys[newcomers]])
        counts = np.concatenate([by_column[a.columns[present]], a.first_counts[newcomers].astype(np.int64)])
        order = np.argsort(keys, kind="stable")
        order = order[counts[order] > 0]
        return keys[order], counts[order]

    def snapshot(self) -> dict[str, np.ndarray]:
        """Views of what is only appended to, copies of what is not, and no index."""
        used = self.used()
        saved = used._replace(regulars=used.regulars.copy(), columns=used.columns.copy())._asdict()
        del saved["slots"]
        return saved

    @classmethod
    def restored(cls, saved: dict[str, np.ndarray]) -> "Slab":
        """A slab that is full."""
        slab, saved = cls(1, 0), {"whole": np.array([ALL_WHOLE])} | saved
        slab.arrays = Arrays(slots=reserve(len(saved["keys"]) * 3 // 2 + 1, np.uint32), **saved)
        slab.rows = len(saved["marks"]) - 1
        slab._take_stock()
        _index(slab.arrays)
        return slab

    def fill_shares(self, rows: np.ndarray, keys: np.ndarray, out: np.ndarray, lines: np.ndarray) -> None:
        """Write each row's share of each key to its line of `out`, which holds zeros."""
        _fill_shares(self.arrays, self.rows, rows, keys, np.empty((3, len(keys)), np.int64), out, lines)

    def distances(self, rows: np.ndarray, query: Shares) -> np.ndarray:
        """The exact total variation distance of each row to the query."""
        a, width = self.arrays, self._width
        by_column, distances = np.zeros(width + STRETCH, np.float32), np.empty(len(rows))
        if width * LOPSIDED > len(query.keys):
            _spread(a.columns, self._regular_places(query.keys), query.shares, by_column)
        else:
            places = places_in(query.keys, a.regulars[:width])
            by_column[a.columns[:width]] = query.shares[places] * (places >= 0)
        _measure(a, rows, query, by_column, np.empty((3, STRETCH), np.int64), distances)
        return distances

    def _take_stock(self) -> None:
        used = self.used()
        self.nbytes, self._width = sum(array.nbytes for array in used), len(used.columns)

    def _regular_places(self, keys: np.ndarray) -> np.ndarray:
        """A window is measured, perhaps twice, and then appended."""
        if not self._last_sought or self._last_sought[0] is not keys:
            self._last_sought = keys, places_in(self.arrays.regulars[: self._width], keys)
        return self._last_sought[1]


@inline
def _cell(column: int, whole: int) -> tuple[np.uint64, int, int]:
    """A column's byte in a row, the shift of its bits, and the count that marks a spill."""
    beyond = max(column - whole, 0)
    byte = min(column, whole) + (beyond >> 1 & -HALF | beyond & HALF - 1)
    return np.uint64(byte), 4 * (beyond & HALF > 0), SPILLED >> 4 * (column >= whole)


@inline
def _find(a: Arrays, key: np.uint64) -> tuple[np.uint64, int]:
    """The key's slot and its entry in the dictionary; or the free slot for it, and -1."""
    slot, tag = slot_of(key, len(a.slots)), _tag(a, key)
    while a.slots[slot]:
        entry = np.uint64((a.slots[slot] ^ tag) - 1)
        if entry < np.uint64(len(a.keys)) and a.keys[entry] == key:
            return slot, wide(entry)
        slot = slot + np.uint64(1) if slot + np.uint64(1) < np.uint64(len(a.slots)) else np.uint64(0)
    return slot, -1


@inline
def _tag(a: Arrays, key: np.uint64) -> int:
    """In the bits of a slot that no entry needs. It spares a look at most keys that differ."""
    return wide(np.uint32(key * GOLDEN)) & -1 << bit_length(len(a.keys))


@kernel
def _index(a: Arrays) -> None:
    for entry, key in enumerate(a.keys):
        a.slots[_find(a, key)[0]] = _tag(a, key) | entry + 1


@kernel
def _admit(
    a: Arrays, row: int, keys: np.ndarray, counts: np.ndarray, columns: np.ndarray, work: np.ndarray
) -> None:
    """Turn each source's place among the regulars into its column. A newcomer gets an entry instead, and keeps -1."""
    before, after, strangers, returned = a.marks[row], a.marks[row + 1], work[0], work[1]
    entries, width, count = before["entries"], before["columns"], np.uint64(0)
    busy_columns = a.whole[0] if a.whole[0] < ALL_WHOLE else 0  # the first row fills them
    for i in range(len(keys)):
        place, strangers[count] = columns[i], i
        columns[i], count = a.columns[np.uint32(max(place, 0))] | place >> 31, count + np.uint64(place < 0)
    for n in range(wide(count)):
        # `_find` misses the cache twice. Ask for a later key's slot, and for the entry in a nearer key's.
        near = strangers[min(n + LOOKAHEAD, wide(count) - 1)]
        far = strangers[min(n + 2 * LOOKAHEAD, wide(count) - 1)]
        prefetch(a.slots, slot_of(keys[far], len(a.slots)))
        entry = (a.slots[slot_of(keys[near], len(a.slots))] ^ _tag(a, keys[near])) - 1
        prefetch(a.keys, entry * (entry < entries))
        key, packets = keys[strangers[n]], counts[strangers[n]]
        slot, entry = _find(a, key)
        is_regular = entry >= 0 or (width < busy_columns and packets >= BUSY)
        if entry < 0:
            a.keys[entries] = key
            a.first_counts[entries] = packets * (not is_regular)
            a.slots[slot] = _tag(a, key) | entries + 1
            entries += 1
        if is_regular:
            columns[strangers[n]], returned[width - before["columns"]] = width, key
            width += 1
    _add_regulars(a, before["columns"], returned[: width - before["columns"]])
    after["entries"], after["columns"] = entries, width


@kernel
def _fill_row(a: Arrays, row: int, keys: np.ndarray, counts: np.ndarray, columns: np.ndarray) -> None:
    before, after, whole = a.marks[row], a.marks[row + 1], a.whole[0]
    cells, spills, total = a.cells[before["cells"] :], before["spills"], 0
    for i in range(len(keys)):
        total += counts[i]
        byte, shift, most = _cell(wide(max(columns[i], 0)), whole)
        count = counts[i] * (columns[i] >= 0)
        cells[byte] |= min(count, most) << shift
        if count >= most:
            a.spill_keys[spills], a.spill_columns[spills], a.spill_counts[spills] = keys[i], columns[i], count
            spills += 1
    halves = -(-max(after["columns"] - whole, 0) // STRETCH) * HALF
    after["cells"], after["spills"] = before["cells"] + min(after["columns"], whole) + halves, spills
    after["total"] = total


@inline
def _add_regulars(a: Arrays, width: int, returned: np.ndarray) -> None:
    """Merge the sources of the new columns into the sorted ones, from the back."""
    end = width
    for new in range(len(returned) - 1, -1, -1):
        begin = end
        while begin >= STRIDE and a.regulars[np.uint64(begin - STRIDE)] > returned[new]:
            begin -= STRIDE
        for stride in (8, 4, 2, 1):
            begin -= stride * (begin >= stride and a.regulars[np.uint64(begin - stride)] > returned[new])
        move(a.regulars, begin, end, new + 1)
        move(a.columns, begin, end, new + 1)
        a.regulars[begin + new], a.columns[begin + new], end = returned[new], width + new, begin


@kernel
def _fill_shares(
    a: Arrays,
    filled: int,
    rows: np.ndarray,
    keys: np.ndarray,
    work: np.ndarray,
    out: np.ndarray,
    lines: np.ndarray,
) -> None:
    known, entries, columns, found = work[0], work[1], work[2], 0
    bisect_all(a.regulars[: a.marks[filled]["columns"]], keys, columns)
    for j in range(len(keys)):
        entry, place = _find(a, keys[j])[1], columns[j]
        if entry >= 0:
            known[found], entries[found], columns[found] = j, entry, a.columns[place] if place >= 0 else -1
            found += 1
    for i in range(len(rows)):
        later = a.marks[rows[min(i + ROWS_AHEAD, len(rows) - 1)]]["cells"]
        before, after, line = a.marks[rows[i]], a.marks[rows[i] + 1], out[lines[i]]
        for n in range(found):
            byte, shift, most = _cell(columns[n], a.whole[0])
            prefetch(a.cells, later + wide(byte))
            is_there = 0 <= columns[n] < after["columns"]
            count = np.float32(a.cells[before["cells"] + wide(byte)] >> shift & most if is_there else 0)
            if count == most:
                spill = bisect(a.spill_keys[before["spills"] : after["spills"]], keys[known[n]])
                count = a.spill_counts[before["spills"] + spill]
            elif before["entries"] <= entries[n] < after["entries"]:
                count += a.first_counts[entries[n]]
            line[known[n]] = count / after["total"]


@kernel
def _spread(columns: np.ndarray, places: np.ndarray, shares: np.ndarray, by_column: np.ndarray) -> None:
    """Sources without a column land in the spare last place, which saves a branch."""
    for i in range(len(places)):
        by_column[columns[max(places[i], 0)] | (places[i] >> 31)] = shares[i]


@summing_kernel
def _measure(
    a: Arrays, rows: np.ndarray, query: Shares, by_column: np.ndarray, work: np.ndarray, out: np.ndarray
) -> None:
    """TV is 1 − Σ min(query, row): over the row's cells, its spills and its newcomers."""
    for i in range(len(rows)):
        before, after = a.marks[rows[i]], a.marks[rows[i] + 1]
        unit, overlap = np.float32(1 / after["total"]), np.float64(0)
        cells = a.cells[before["cells"] : after["cells"]]
        whole = min(a.whole[0], len(cells))
        for start in range(0, whole, STRETCH):
            overlap += _sum_of_least(
                by_column[start:], cells[start : min(start + STRETCH, whole)], wide(SPILLED), unit
            )
        for start in range(whole, len(cells), HALF):
            shares, halves = by_column[2 * start - whole :], cells[start : start + HALF]
            overlap += _sum_of_least(shares, halves, wide(HALF_SPILLED), unit)
            overlap += _sum_of_least(shares[HALF:], halves, wide(HALF_SPILLED << 4), unit / np.float32(16))
        for spill in range(before["spills"], after["spills"]):
            share, most = by_column[a.spill_columns[spill]], _cell(wide(a.spill_columns[spill]), whole)[2]
            overlap += min(share, a.spill_counts[spill] * unit) - min(share, most * unit)
        for start in range(before["entries"], after["entries"], STRETCH):
            newcomers = slice(start, min(start + STRETCH, after["entries"]))
            overlap += _sum_of_shared(query, a.keys[newcomers], a.first_counts[newcomers], unit, work)
        out[i] = min(max(1 - overlap, 0.0), 1.0)


@summing_kernel
def _sum_of_least(shares: np.ndarray, cells: np.ndarray, mask: int, unit: np.float32) -> np.float32:
    total = np.float32(0)
    for i in range(len(cells)):
        cell = np.float32(np.uint8(cells[i] & mask)) * unit
        total += cell if cell < shares[i] else shares[i]
    return total


@kernel
def _sum_of_shared(
    query: Shares, keys: np.ndarray, counts: np.ndarray, unit: np.float32, work: np.ndarray
) -> np.float32:
    """The same for a list of sources. The filter leaves few suspects, which are then sought together."""
    suspects, wanted, places, count = work[0], work[1].view(np.uint64), work[2], 0
    for i in range(len(keys)):
        suspects[count], wanted[count] = i, keys[i]
        count += may_hold(query, keys[i])
    bisect_all(query.keys, wanted[:count], places)
    total = np.float32(0)
    for n in range(count):
        total += np.float32(min(query.shares[places[n]], counts[suspects[n]] * unit) * (places[n] >= 0))
    return total
