"""Reads rows directly from the pages of an SQLite file (sqlite.org/fileformat2.html).

SQLite gives up on a whole file whose header, schema or inner pages are damaged. This needs none of them: it takes
every page for a leaf of some table, and leaves it to the caller to tell real rows from other bytes.
"""

import struct
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

DEFAULT_PAGE_BYTES = 4096
MIN_PAGE_BYTES = 512
PAGE_SIZE_AT = 16  # the offset of the page size in the file's header
TABLE_LEAF = 0x0D  # the first byte of a table's leaf page
CELL_COUNT_AT = 3  # the offset of the number of cells in a page's header
LEAF_HEADER_BYTES = 8  # the two-byte offsets of the cells follow it
PAGE_NUMBER_BYTES = 4  # of a link to an overflow page
MAX_COLUMNS = 16  # more than any of our tables has
MAX_RECORD_HEADER_BYTES = 4 * MAX_COLUMNS  # a cell that claims more is not one of our rows

# A record's header gives a "serial type" for each value.
INTEGER_SIZES = {1: 1, 2: 2, 3: 3, 4: 4, 5: 6, 6: 8}  # bytes, by serial type
CONSTANTS = {0: None, 8: 0, 9: 1}  # values that take no bytes
FIRST_BLOB_TYPE = 12  # from here on, even types are blobs and odd ones text, and the type gives the length


def scan_rows(data: bytes) -> Iterator[tuple[int, list[Any]]]:
    """Yield the rowid and the values of everything in a file's bytes that decodes as a row.

    The page size in the header may be damaged, so the default one is tried too.
    """
    stated = int.from_bytes(data[PAGE_SIZE_AT : PAGE_SIZE_AT + 2])
    is_plausible = stated.bit_count() == 1 and stated >= MIN_PAGE_BYTES
    for size in {DEFAULT_PAGE_BYTES, stated if is_plausible else DEFAULT_PAGE_BYTES}:
        for page in range(size, len(data), size):
            for cell in _cells(data[page : page + size], size):
                with suppress(IndexError, KeyError, ValueError):
                    yield _row(data, page + cell, size)


def _cells(page: bytes, size: int) -> Iterator[int]:
    """Yield the offsets of a page's cells.

    The stated count may be too low, so the list is read on until it meets the cells or two empty entries.
    """
    lowest = size
    count = int.from_bytes(page[CELL_COUNT_AT : CELL_COUNT_AT + 2]) if page[0] == TABLE_LEAF else 0
    for at in range(LEAF_HEADER_BYTES, len(page) - 3, 2):
        cell, following = struct.unpack_from("!HH", page, at)
        if at >= LEAF_HEADER_BYTES + 2 * count and (at >= lowest or not cell + following):
            return
        if at < cell < size:
            lowest = min(lowest, cell)
            yield cell


def _row(data: bytes, at: int, page_size: int) -> tuple[int, list[Any]]:
    """Decode the cell at offset `at` into its rowid and values.

    Raises IndexError, KeyError or ValueError if the bytes are no row.
    """
    length, at = _varint(data, at)
    rowid, at = _varint(data, at)
    if length > len(data) or data[at] > MAX_RECORD_HEADER_BYTES:
        raise ValueError
    payload = _payload(data, at, length, page_size)
    body, at = _varint(payload, 0)
    header_end, values = body, []
    while at < header_end:
        serial_type, at = _varint(payload, at)
        if serial_type >= FIRST_BLOB_TYPE:
            size = (serial_type - FIRST_BLOB_TYPE) // 2
        else:
            size = 0 if serial_type in CONSTANTS else INTEGER_SIZES[serial_type]
        values.append(_value(serial_type, payload[body : body + size]))
        body += size
    return rowid, values


def _value(serial_type: int, data: bytes) -> Any:
    if serial_type < FIRST_BLOB_TYPE:
        return CONSTANTS[serial_type] if serial_type in CONSTANTS else int.from_bytes(data, signed=True)
    return data.decode() if serial_type % 2 else data


def _payload(data: bytes, at: int, length: int, page_size: int) -> bytes:
    """Return a cell's payload. What does not fit in the leaf continues in a chain of overflow pages.

    Each of those begins with the next one's number. The formulas are those of "B-tree Pages" in the file
    format.
    """
    max_local, min_local = page_size - 35, (page_size - 12) * 32 // 255 - 23
    if length <= max_local:
        return data[at : at + length]
    local = min_local + (length - min_local) % (page_size - PAGE_NUMBER_BYTES)
    local = local if local <= max_local else min_local
    parts, link = [data[at : at + local]], at + local
    for _ in range(local, length, page_size - PAGE_NUMBER_BYTES):
        link = (int.from_bytes(data[link : link + PAGE_NUMBER_BYTES]) - 1) * page_size
        if not 0 < link < len(data):
            raise IndexError
        parts.append(data[link + PAGE_NUMBER_BYTES : link + page_size])
    return b"".join(parts)[:length]


def _varint(data: bytes, at: int) -> tuple[int, int]:
    """Decode one of SQLite's variable-length integers, and return it with the offset that follows it."""
    value = 0
    for index in range(at, at + 8):
        value = value << 7 | data[index] & 0x7F
        if data[index] < 0x80:
            return value, index + 1
    return value << 8 | data[at + 8], at + 9
