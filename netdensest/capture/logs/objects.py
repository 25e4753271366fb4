"""Parses flow logs that are JSON objects: one on each line, or spread over lines, or the items of arrays."""

import re
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from typing import Any

import msgspec
import numpy as np
import pyarrow as pa
import pyarrow.json

from netdensest.capture.logs.declaration import MESSAGE, NESTING, LogFormat
from netdensest.capture.logs.records import MALFORMED, OTHER_LINE, LogPart
from netdensest.capture.logs.refusals import shown
from netdensest.capture.logs.rows import TableRows
from netdensest.capture.logs.tables import TableParser, whole_lines
from netdensest.kernels.jit import as_int64, parser

OPEN, CLOSE, QUOTE, ESCAPE, SPACE, LINE_FEED, RETURN = b'{}"\\ \n\r'
BETWEEN_OBJECTS = tuple(b"[],\xef\xbb\xbf")  # with the bytes of a byte order mark, which `cat` leaves there
ARRAY_MARKS = b"[], \t"  # may stand around the object of a line
BYTE_ORDER_MARK = "\ufeff".encode()


class ObjectParser:
    """Parses the chunks of one log of JSON objects."""

    def __init__(self, log_format: LogFormat, head: str) -> None:
        self._format, self._memory, self._has_begun = log_format, Counter[Any](), False
        self._has_lines = any(_decoded(line) for line in head.encode().splitlines() if line.startswith(b"{"))
        has_messages = log_format.embedded and re.search(log_format.embedded, head)
        self._messages = TableParser() if has_messages else None
        self._names = [MESSAGE] if has_messages else sorted(log_format.names)

    def whole_rows(self, text: bytes) -> int:
        if self._has_lines:
            return whole_lines(text)
        return int(_spans(text, is_whole=False).max(initial=0))

    def pass_over(self, chunk: bytes) -> None:
        self._has_begun |= b"{" in chunk

    def parse(self, chunk: bytes) -> Iterator[LogPart]:
        if self._has_lines:
            texts = list(filter(None, (line.strip(ARRAY_MARKS) for line in chunk.splitlines())))
        else:
            texts = [chunk[begin:end] for begin, end in _spans(chunk, is_whole=True).tolist()]
        if not self._has_begun:
            titles = next((index for index, text in enumerate(texts) if b"{" in text), len(texts))
            texts, self._has_begun = texts[titles:], titles < len(texts)
            yield LogPart(unused=+Counter({OTHER_LINE: titles}))
        if not texts:
            return
        if (table := self._read_together(texts)) is None:
            objects = list(map(_decoded, texts))
            if bad := [text for text, each in zip(texts, objects, strict=True) if not each]:
                fault = f"{shown(bad[0].decode(errors='replace'))} is no JSON object"
                yield LogPart(unused=Counter({MALFORMED: len(bad)}), bad_row=fault)
            texts = [text for text, each in zip(texts, objects, strict=True) if each]
            table = self._table_of(list(filter(None, objects)), b"".join(texts))
        if texts and self._messages:
            yield from self._messages.parse_messages(table[MESSAGE])
        elif texts:
            yield TableRows(table, self._format, self._memory).to_part(
                lambda index: texts[index].decode(errors="replace")
            )

    def _types(self, text: bytes) -> dict[str, pa.DataType]:
        """Return the names that the text may have, each with the type of the first value that has that name."""
        types, find = {}, cache(text.find)
        for name in self._names:
            *parents, last = (b'"%s"' % part.encode() for part in name.split(NESTING))
            if all(find(parent) >= 0 for parent in parents) and (at := find(last)) >= 0:
                is_number = re.match(rb"\s*:\s*[-\d]", text[at + len(last) : at + len(last) + 16])
                types[name] = pa.float64() if is_number else pa.string()
        return types or {self._names[0]: pa.string()}

    def _read_together(self, texts: list[bytes]) -> pa.Table | None:
        """Parse objects with pyarrow. That fails if any is damaged, or if a member changes its type."""
        text = b"\n".join(texts)
        if not text.startswith(b"{"):
            return None
        try:
            table = pyarrow.json.read_json(
                pa.BufferReader(text),
                pyarrow.json.ReadOptions(use_threads=False, block_size=len(text) + 1),
                pyarrow.json.ParseOptions(
                    explicit_schema=pa.schema(_nested(self._types(text))),
                    newlines_in_values=True,
                    unexpected_field_behavior="ignore",
                ),
            )
        except pa.ArrowException:
            return None
        return flattened(table) if len(table) == len(texts) else None

    def _table_of(self, objects: list[dict[str, Any]], text: bytes) -> pa.Table:
        """Return the members of decoded objects as columns of text."""
        columns = {}
        for name in self._types(text):
            members: list[Any] = objects
            for part in name.split(NESTING):
                members = [each.get(part) if type(each) is dict else None for each in members]
            columns[name] = pa.array([each if each is None else str(each) for each in members], pa.string())
        return pa.table(columns)


def flattened(table: pa.Table) -> pa.Table:
    """Replace each column of objects by a column for each member."""
    while any(pa.types.is_struct(field.type) for field in table.schema):
        table = table.flatten()
    return table


def _nested(types: dict[str, pa.DataType]) -> dict[str, pa.DataType]:
    """Gather the types of an object's members in the type of that object."""
    members: dict[str, dict[str, pa.DataType]] = {}
    for name, kind in types.items():
        parent, _, member = name.partition(NESTING)
        members.setdefault(parent, {})[member] = kind
    return {name: own.get("") or pa.struct(_nested(own)) for name, own in members.items()}


def _decoded(text: bytes) -> dict[str, Any] | None:
    with suppress(ValueError, RecursionError, msgspec.DecodeError):
        found = msgspec.json.decode(text.removeprefix(BYTE_ORDER_MARK).strip(ARRAY_MARKS))
        return found if isinstance(found, dict) else None
    return None


def _spans(text: bytes, *, is_whole: bool) -> np.ndarray:
    """Return the start and end of each outermost object, and of each line that is in none.

    An unfinished one at the end is included only if the text `is_whole`.
    """
    spans = np.empty((text.count(b"{") + text.count(b"\n") + text.count(b"\r") + 1, 2), np.int32)
    count, unfinished = _find_spans(np.frombuffer(text, np.uint8), spans)
    spans[count] = unfinished, len(text)
    return spans[: count + (is_whole and unfinished >= 0)]


@parser
def _find_spans(text: np.ndarray, spans: np.ndarray) -> tuple[int, int]:
    """Fill `spans`, and return their number and the start of an unfinished one, or -1.

    An object that lacks its end stops where a line begins with a brace that is indented no further than its own.
    """
    count = depth = indent = own_indent = as_int64(0)
    start, in_string, is_escaped, is_first = as_int64(-1), False, False, True
    for at in range(len(text)):
        byte, is_end = text[at], False
        if byte in (LINE_FEED, RETURN):
            is_end, in_string, is_escaped, is_first, indent = start >= 0 and not depth, False, False, True, 0
        elif in_string:
            in_string, is_escaped = is_escaped or byte != QUOTE, byte == ESCAPE and not is_escaped
        elif byte <= SPACE:
            indent += is_first
        else:
            if byte == OPEN and depth and is_first and indent <= own_indent:
                spans[count, 0], spans[count, 1], count, depth = start, at, count + 1, 0
            if not depth and (byte == OPEN or (start < 0 and byte not in BETWEEN_OBJECTS)):
                start, own_indent = at, indent
            is_end, in_string, is_first = byte == CLOSE and depth == 1, byte == QUOTE and depth > 0, False
            depth += (byte == OPEN) - (byte == CLOSE and depth > 0)
        if is_end:
            spans[count, 0], spans[count, 1], count, start = start, at + 1, count + 1, -1
    return count, start
