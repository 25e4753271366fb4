"""Rows straight out of the pages of an SQLite file (sqlite.org/fileformat2.html).

SQLite gives up on a whole file whose header, schema or inner pages are damaged. This needs none of them: it takes
every page for a leaf of some table, and leaves it to the caller to tell rows from rubbish.
"""

import struct
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

USUAL_PAGE, LEAF_HEADER, PAGE_SIZE_AT = 4096, 8, 16
INTEGER_SIZES = {1: 1, 2: 2, 3: 3, 4: 4, 5: 6, 6: 8}  # by serial type
CONSTANTS = {0: None, 8: 0, 9: 1}
MOST_COLUMNS, TABLE_LEAF = 16, 0x0D


def carve(data: bytes) -> Iterator[tuple[int, list[Any]]]:
    """Each row's number and values."""
    stated = int.from_bytes(data[PAGE_SIZE_AT : PAGE_SIZE_AT + 2])
    for size in {USUAL_PAGE, stated if stated.bit_count() == 1 and stated >= 512 else USUAL_PAGE}:
        for page in range(size, len(data), size):
            for cell in _cells(data[page : page + size], size):
                with suppress(IndexError, KeyError, ValueError):
                    yield _row(data, page + cell, size)


def _cells(page: bytes, size: int) -> Iterator[int]:
    """Their count may be too low, so the list is read on until it meets the cells or two empty entries."""
    lowest, count = size, int.from_bytes(page[3:5]) if page[0] == TABLE_LEAF else 0
    for at in range(LEAF_HEADER, len(page) - 3, 2):
        cell, following = struct.unpack_from("!HH", page, at)
        if at >= LEAF_HEADER + 2 * count and (at >= lowest or not cell + following):
            return
        if at < cell < size:
            lowest = min(lowest, cell)
            yield cell


def _row(data: bytes, at: int, page_size: int) -> tuple[int, list[Any]]:
    length, at = _varint(data, at)
    number, at = _varint(data, at)
    if length > len(data) or data[at] > 4 * MOST_COLUMNS:
        raise ValueError
    payload = _payload(data, at, length, page_size)
    body, at = _varint(payload, 0)
    header_end, values = body, []
    while at < header_end:
        kind, at = _varint(payload, at)
        size = 0 if kind in CONSTANTS else INTEGER_SIZES[kind] if kind < 12 else (kind - 12) // 2
        values.append(_value(kind, payload[body : body + size]))
        body += size
    return number, values


def _value(kind: int, data: bytes) -> Any:
    if kind < 12:
        return CONSTANTS[kind] if kind in CONSTANTS else int.from_bytes(data, signed=True)
    return data.decode() if kind % 2 else data


def _payload(data: bytes, at: int, length: int, page_size: int) -> bytes:
    """What does not fit the leaf goes on in a chain of pages, each of which begins with the next one's number."""
    most, least = page_size - 35, (page_size - 12) * 32 // 255 - 23
    if length <= most:
        return data[at : at + length]
    local = least + (length - least) % (page_size - 4)
    local = local if local <= most else least
    parts, link = [data[at : at + local]], at + local
    for _ in range(local, length, page_size - 4):
        link = (int.from_bytes(data[link : link + 4]) - 1) * page_size
        if not 0 < link < len(data):
            raise IndexError
        parts.append(data[link + 4 : link + page_size])
    return b"".join(parts)[:length]


def _varint(data: bytes, at: int) -> tuple[int, int]:
    value = 0
    for place in range(at, at + 8):
        value = value << 7 | data[place] & 0x7F
        if data[place] < 0x80:
            return value, place + 1
    return value << 8 | data[at + 8], at + 9
