"""The index holds windows of up to a few thousand sources twice: by window, and by source.

A tournament reads a few sources in all windows, and an exact distance reads all sources of one window. So each source
gets a number, and there are two layouts, in which both reads are consecutive:

- The *log* has the windows end to end. A window is a *row*, with the number and the share of each of its sources.
- A source's *postings* are its share in each row that has it. A full list moves to the end, with twice the room.

Both are only appended to. A dropped window stays in them until one is full, and then both are built anew.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from netdensest.kernels.jit import as_int64, inline, kernel, summing_kernel
from netdensest.kernels.machine import prefetch
from netdensest.kernels.numbering import KeyNumbers, find_slot, number_of
from netdensest.kernels.pages import reserve
from netdensest.windows.counts import SourceCounts

DISTANCE_DECIMALS = 6  # of a distance; beyond them, the order of additions would decide between equal windows
DISTANCE_TOLERANCE = 10**-DISTANCE_DECIMALS / 2
GROWTH = 1.5  # the room that a rebuilt index has, as a multiple of what it holds
MIN_SPARE_WINDOWS = 8  # for which it has room in any case
ENTRY_BYTES = 28  # for a source of a window: in the log and the postings, with their spare room
SOURCE_BYTES = 48  # for a distinct source: its key, its slots and the place of its postings, likewise
MIN_HUGE_PAGE_ENTRIES = 1 << 20  # an index with room for so many is read quicker in huge pages
PREFETCH_ENTRIES = 16  # the end of a source's postings is prefetched this many sources before it is written

Entry = np.dtype([("index", "u4"), ("share", "f4")])
"""In the log, the index is a source's number. In the postings, it is a row."""

PostingList = np.dtype([("start", "u4"), ("end", "u4"), ("limit", "u4")])
"""Where a source's postings lie, and up to where they may grow."""


class IndexArrays(NamedTuple):
    """The arrays by which a tournament reads an index."""

    slots: np.ndarray  # of the sources' `KeyNumbers`, as are the keys
    keys: np.ndarray
    lists: np.ndarray  # by a source's number
    postings: np.ndarray
    row_of: np.ndarray  # by a window's number; 0 if it is not here


@dataclass
class IndexState:
    """Some windows of an index, as a checkpoint holds them."""

    keys: np.ndarray = field(default_factory=lambda: np.zeros(0, np.uint64))  # by a source's number
    log: np.ndarray = field(default_factory=lambda: np.zeros(0, Entry))
    bounds: np.ndarray = field(default_factory=lambda: np.zeros(2, np.int64))  # of each row in the log


class WindowIndex:
    """Windows by their numbers, which are below `capacity`. Row 0 is empty, and stands for every absent window."""

    arrays: IndexArrays
    _sources: KeyNumbers
    _log: np.ndarray
    _bounds: np.ndarray  # row r is _log[_bounds[r]:_bounds[r + 1]]
    _rows: int
    _used: int  # entries of the log
    _posted: int  # entries of the postings, with the room that their lists have

    def __init__(self, capacity: int) -> None:
        self.row_of = np.zeros(capacity, np.int64)
        self._live_entries = 0  # of the windows that have not been dropped
        self._rebuild(IndexState(), 0)

    @property
    def rows(self) -> int:
        """The number of rows, with those of dropped windows."""
        return self._rows

    @property
    def nbytes(self) -> int:
        """The most memory that windows like its present ones take."""
        return int(
            self._live_entries * (ENTRY_BYTES + SOURCE_BYTES * self._sources.count / (self._used or 1))
        )

    def put(self, number: int, sources: SourceCounts) -> None:
        size, numbers = len(sources.keys), self._sources
        if (
            self._used + size > len(self._log)
            or self._rows + 1 >= len(self._bounds)
            or numbers.count + size >= len(numbers.keys)
        ):
            self._rebuild(self.snapshot(), size)
            numbers = self._sources
        row, entries = self._rows, self._log[self._used : self._used + size]
        numbers.count, self._posted = _append(
            self.arrays,
            numbers.count,
            self._posted,
            sources.keys,
            sources.counts,
            1 / sources.packets,
            row,
            entries,
        )
        self._rows, self._used, self._live_entries = row + 1, self._used + size, self._live_entries + size
        self.row_of[number], self._bounds[row + 1] = row, self._used
        if self._posted < 0:
            self._rebuild(self.snapshot(), size)

    def drop(self, number: int) -> None:
        row = self.row_of.item(number)
        self._live_entries -= self._bounds.item(row + 1) - self._bounds.item(row)
        self.row_of[number] = 0

    def window(self, number: int) -> tuple[np.ndarray, np.ndarray]:
        """Return a window's keys, ascending, and their shares."""
        entries = self._entries_of(number)
        return self._sources.keys.take(entries["index"]), entries["share"].astype(np.float64)

    def known_entries(self, query: SourceCounts) -> np.ndarray:
        """Return an `Entry` for each of the query's sources that the index knows. They are valid until the next put."""
        entries, numbers = np.empty(len(query.keys), Entry), self._sources
        found = _find(numbers.slots, numbers.keys, query.keys, query.counts, 1 / query.packets, entries)
        return entries[:found]

    def distances(self, entries: np.ndarray, numbers: np.ndarray) -> np.ndarray:
        """Return the exact distance from these entries to each of a few windows. It is 1 for one that is not here."""
        distances = np.empty(len(numbers))
        _measure_rows(self._log, self._bounds, self.row_of, entries, numbers, self._by_source, distances)
        return distances

    def distances_from(self, number: int, numbers: np.ndarray) -> np.ndarray:
        return self.distances(self._entries_of(number), numbers)

    def nearest(self, query: SourceCounts, numbers: np.ndarray) -> tuple[int, float]:
        """Measure any number of windows exactly. Return the first of the nearest, and its distance.

        This reads only the postings of the query's sources, so it is quick for a query with few.
        """
        overlaps = self._by_row[: self._rows]
        return _nearest(self.arrays, query.keys, query.counts, 1 / query.packets, numbers, overlaps)

    def snapshot(self) -> IndexState:
        """Return the state, which later changes leave as it is. `row_of` gives each window's row in it."""
        return IndexState(
            self._sources.keys[: self._sources.count], self._log[: self._used], self._bounds[: self._rows + 1]
        )

    def restore(self, saved: IndexState, numbers: np.ndarray, rows: np.ndarray) -> None:
        """Fill an empty index with some rows of a saved one, under these numbers."""
        self.row_of[numbers] = rows
        self._rebuild(saved, 0)

    def _entries_of(self, number: int) -> np.ndarray:
        row = self.row_of.item(number)
        return self._log[self._bounds.item(row) : self._bounds.item(row + 1)]

    def _rebuild(self, old: IndexState, window_sources: int) -> None:
        """Build both layouts from the rows of `old` that `row_of` names, with room for more windows of this size."""
        numbers = np.flatnonzero(self.row_of)
        numbers = numbers[self.row_of[numbers].argsort()]
        rows, spare = self.row_of[numbers], MIN_SPARE_WINDOWS * window_sources
        self._used = self._live_entries = int((old.bounds[rows + 1] - old.bounds[rows]).sum())
        self._rows, self.row_of[numbers] = len(rows) + 1, np.arange(1, len(rows) + 1)
        entries, sources = (
            int(GROWTH * size) + spare for size in (self._used, min(len(old.keys), self._used))
        )
        self._sources = KeyNumbers(sources)
        is_large = entries >= MIN_HUGE_PAGE_ENTRIES
        self._log = reserve(entries, Entry, huge_pages=is_large)
        self._by_source = reserve(sources, np.float32)
        self._bounds = np.zeros(int(GROWTH * self._rows) + MIN_SPARE_WINDOWS + 1, np.int64)
        self._by_row = np.empty(len(self._bounds))
        # This lets go of the old postings before the new ones take memory. Lists that move need the second half.
        self.arrays = IndexArrays(
            self._sources.slots,
            self._sources.keys,
            reserve(sources, PostingList),
            reserve(2 * entries + sources, Entry, huge_pages=is_large),
            self.row_of,
        )
        self._posted, new_numbers = 0, np.zeros(len(old.keys), np.uint32)
        if len(rows):
            self._sources.count, self._posted = _copy_rows(
                old.keys, old.log, old.bounds, rows, new_numbers, self.arrays, self._log, self._bounds
            )


@inline
def fill_from_index(
    index: IndexArrays, numbers: np.ndarray, keys: np.ndarray, table: np.ndarray, columns: np.ndarray
) -> None:
    """Write the share of `keys[j]` in the window `numbers[i]` to `table[j, i]`, which must be 0.

    A number may be -1. The table needs one more column than there are numbers, which takes the other rows' shares
    and so saves a branch. `columns` is scratch space with an element for each row.
    """
    for row in range(len(columns)):
        columns[row] = len(numbers)
    for i in range(len(numbers)):
        if numbers[i] >= 0:
            columns[index.row_of[numbers[i]]] = i
    for j in range(len(keys)):
        source = as_int64(index.slots[find_slot(index.slots, index.keys, keys[j])])
        if source:
            line, own = table[j], index.lists[source - 1]
            for at in range(np.uint64(own["start"]), np.uint64(own["end"])):
                line[columns[index.postings[at]["index"]]] = index.postings[at]["share"]


@inline
def _post(index: IndexArrays, posted: int, row: int, entries: np.ndarray) -> int:
    """Add a row to its sources' postings. Return how much of the postings is in use then, or -1 if they are full."""
    postings = index.postings
    for i in range(len(entries)):
        later = entries[min(i + PREFETCH_ENTRIES, len(entries) - 1)]["index"]
        prefetch(postings, as_int64(index.lists[later]["end"]))
        own = index.lists[entries[i]["index"]]
        if own["end"] == own["limit"]:
            start, size = as_int64(own["start"]), as_int64(own["end"]) - as_int64(own["start"])
            if posted + 2 * size + 1 > len(postings):
                return -1
            for at in range(size):
                postings[posted + at] = postings[start + at]
            own["start"], own["end"], own["limit"] = posted, posted + size, posted + 2 * size + 1
            posted += 2 * size + 1
        postings[own["end"]]["index"], postings[own["end"]]["share"] = row, entries[i]["share"]
        own["end"] += 1
    return posted


@kernel
def _append(
    index: IndexArrays,
    count: int,
    posted: int,
    keys: np.ndarray,
    counts: np.ndarray,
    share_per_packet: float,
    row: int,
    entries: np.ndarray,
) -> tuple[int, int]:
    """Write a window to `entries` of the log, and post it. Return the number of sources, and `_post`'s result."""
    for i in range(len(keys)):
        source, count = number_of(index.slots, index.keys, keys[i], count)
        entries[i]["index"], entries[i]["share"] = source, counts[i] * share_per_packet
    return count, _post(index, posted, row, entries)


@kernel
def _copy_rows(
    old_keys: np.ndarray,
    old_log: np.ndarray,
    old_bounds: np.ndarray,
    rows: np.ndarray,
    new_numbers: np.ndarray,
    index: IndexArrays,
    log: np.ndarray,
    bounds: np.ndarray,
) -> tuple[int, int]:
    """Fill an empty index with some rows of an old log. Return the number of sources, and the postings in use.

    `new_numbers` holds zeros, and gets 1 + the new number of each old source.
    """
    count = used = posted = as_int64(0)
    for i in range(len(rows)):
        for at in range(old_bounds[rows[i]], old_bounds[rows[i] + 1]):
            old = old_log[at]["index"]
            if not new_numbers[old]:
                number, count = number_of(index.slots, index.keys, old_keys[old], count)
                new_numbers[old] = number + 1
            log[used]["index"], log[used]["share"] = new_numbers[old] - 1, old_log[at]["share"]
            index.lists[new_numbers[old] - 1]["limit"] += 1
            used += 1
        bounds[i + 2] = used
    for source in range(count):
        own = index.lists[source]
        own["start"] = own["end"] = posted
        posted += int(GROWTH * own["limit"])
        own["limit"] = posted
    for row in range(1, len(rows) + 1):
        _post(index, posted, row, log[bounds[row] : bounds[row + 1]])
    return count, posted


@kernel
def _find(
    slots: np.ndarray,
    known: np.ndarray,
    keys: np.ndarray,
    counts: np.ndarray,
    share_per_packet: float,
    entries: np.ndarray,
) -> int:
    """Write an entry for each of the keys that is known, and return how many those are."""
    found = 0
    for i in range(len(keys)):
        source = slots[find_slot(slots, known, keys[i])]
        entries[found]["index"], entries[found]["share"] = source - 1, counts[i] * share_per_packet
        found += source != 0
    return found


@summing_kernel
def _measure_rows(
    log: np.ndarray,
    bounds: np.ndarray,
    row_of: np.ndarray,
    query: np.ndarray,
    numbers: np.ndarray,
    by_source: np.ndarray,
    out: np.ndarray,
) -> None:
    """Write 1 − Σ min(query, window) for each window to `out`. `by_source` is scratch space that is left all zero."""
    for i in range(len(query)):
        by_source[query[i]["index"]] = query[i]["share"]
    for i in range(len(numbers)):
        row, overlap = row_of[numbers[i]], 0.0
        for at in range(np.uint64(bounds[row]), np.uint64(bounds[row + 1])):
            own, wanted = log[at]["share"], by_source[log[at]["index"]]
            overlap += own if own < wanted else wanted
        out[i] = max(1 - overlap, 0.0)
    for i in range(len(query)):
        by_source[query[i]["index"]] = 0


@summing_kernel
def _nearest(
    index: IndexArrays,
    keys: np.ndarray,
    counts: np.ndarray,
    share_per_packet: float,
    numbers: np.ndarray,
    overlaps: np.ndarray,
) -> tuple[int, float]:
    """Do the work of `WindowIndex.nearest`. A later window is nearer only by more than `DISTANCE_TOLERANCE`."""
    for row in range(len(overlaps)):
        overlaps[row] = 0
    for j in range(len(keys)):
        source = as_int64(index.slots[find_slot(index.slots, index.keys, keys[j])])
        if source:
            own, wanted = index.lists[source - 1], np.float32(counts[j] * share_per_packet)
            for at in range(np.uint64(own["start"]), np.uint64(own["end"])):
                share = index.postings[at]["share"]
                overlaps[index.postings[at]["index"]] += share if share < wanted else wanted
    nearest, most = numbers[0], -1.0
    for i in range(len(numbers)):
        overlap = overlaps[np.uint64(index.row_of[np.uint64(numbers[i])])]
        if overlap > most + DISTANCE_TOLERANCE:
            nearest, most = numbers[i], overlap
    return nearest, max(1 - most, 0.0)
