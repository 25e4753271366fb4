"""Parses flow logs that have a row on each line, with separators between its cells."""

import re
from collections import Counter
from collections.abc import Iterator
from functools import lru_cache
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from netdensest.capture.logs.cells import matches
from netdensest.capture.logs.declaration import MESSAGE, LogFormat
from netdensest.capture.logs.formats import ZEEK, ZEEK_OPEN
from netdensest.capture.logs.recognition import HAS_TIME, TableLayout
from netdensest.capture.logs.records import MALFORMED, OTHER_LINE, LogPart
from netdensest.capture.logs.refusals import shown
from netdensest.capture.logs.rows import TableRows

# Lines that are no rows: comments (but not a spreadsheet's #N/A), a spreadsheet's note of its separator, nfdump's
# summary and pmacct's markers.
REMARK = (
    r'^[\x{feff}"]*(#([^A-Z]|.[a-z])|sep='
    r"|No match|Summary|flows\W+bytes|Time window|Total flows|Sys:|--(START|END) )"
)
SUMMARY_HEADER = re.compile(r"\W*flows\W+bytes")  # the line after it has nfdump's totals
BLANK = re.compile(r'[\s,;|"\ufeff\x1a]*')
MAX_HEADER_CHARS = 8192
_layout_of_header = lru_cache(64)(TableLayout.of_header)  # a log that was joined from many repeats it


class TableParser:
    """Parses the chunks of a table. Headers may come anywhere, and each applies to the rows after it."""

    def __init__(self, recognised: LogFormat | None = None, *, is_utc: bool = False) -> None:
        """`recognised` is the format of the file's beginning. With `is_utc`, times without a zone are in UTC."""
        self._recognised, self._is_utc = recognised, is_utc
        self._layout: TableLayout | None = None
        self._has_header = self._expects_totals = False
        self._memory: Counter[Any] = Counter()
        self._messages: TableParser | None = None  # parses the rows that are in a column

    def whole_rows(self, text: bytes) -> int:
        return whole_lines(text)

    def pass_over(self, chunk: bytes) -> None:
        for _ in self._sections(chunk, LogPart()):
            pass

    def parse(self, chunk: bytes) -> Iterator[LogPart]:
        others = LogPart()
        for layout, lines in self._sections(chunk, others):
            yield from self._parse_lines(layout, lines)
        yield others

    def parse_rows(self, chunk: bytes) -> Iterator[LogPart]:
        """Parse lines that should all be rows, so that none is a title."""
        for part in self.parse(chunk):
            if others := part.unused.pop(OTHER_LINE, 0):
                part.unused[MALFORMED] += others
                first = chunk.partition(b"\n")[0].decode(errors="replace")
                part.bad_row = (
                    part.bad_row or f"{shown(first)} is not in a format that is known without a header"
                )
            yield part

    def _sections(self, chunk: bytes, others: LogPart) -> Iterator[tuple[TableLayout, pa.Array]]:
        """Yield each run of rows that have one layout, and count the other lines in `others`."""
        lines = _lines(chunk)
        is_remark = matches(lines, REMARK)
        is_row = matches(lines, HAS_TIME) & ~is_remark
        begin = index = 0
        unusual = np.append(np.flatnonzero(~is_row), len(lines))
        while index < len(lines):
            if is_row[index] and self._layout and not self._expects_totals:
                index = int(unusual[unusual.searchsorted(index)])
                continue
            layout, line = self._layout, lines[index].as_py().rstrip("\n")
            outcome = self._take_line(line, is_row=is_row[index], is_remark=is_remark[index])
            if self._layout != layout:
                if layout:
                    yield layout, lines[begin:index].filter(is_row[begin:index])
                begin = index
            if outcome is not None:
                is_row[index] = False
                others.unused += Counter({outcome: bool(outcome)})
                if outcome == MALFORMED and not others.bad_row:
                    others.bad_row = f"{shown(line)} has no time that can be read"
            index += 1
        if self._layout:
            yield (
                self._layout,
                lines[begin:] if is_row[begin:].all() else lines[begin:].filter(is_row[begin:]),
            )

    def _take_line(self, line: str, *, is_row: bool, is_remark: bool) -> str | None:
        """Look at a line that may change the layout. Return its outcome, "" if it is blank, or None for a row."""
        if BLANK.fullmatch(line):
            return ""
        is_totals, self._expects_totals = self._expects_totals, bool(SUMMARY_HEADER.match(line))
        if is_row and not is_totals:
            self._layout = None if self._has_header else TableLayout.of_row(line.lstrip("\ufeff"))
            return None if self._layout else OTHER_LINE
        header = _layout_of_header(line) if len(line) < MAX_HEADER_CHARS else None
        if header or line.startswith("#fields"):  # the rows of another of Zeek's logs may follow
            self._layout, self._has_header = header, True
        return OTHER_LINE if header or is_remark or is_totals or not self._layout else MALFORMED

    def _parse_lines(self, layout: TableLayout, lines: pa.Array) -> Iterator[LogPart]:
        if not len(lines):
            return
        quote = '"' if layout.separator != " " else ""
        table = _read_csv(lines, layout, quote)
        if table is None or len(table) != len(lines):
            lines, is_whole = _checked(lines, layout, quote)
            if not is_whole.all():
                fault = (
                    f"{shown(lines[int(is_whole.argmin())].as_py())} does not have {len(layout.names)} cells"
                )
                yield LogPart(unused=Counter({MALFORMED: int((~is_whole).sum())}), bad_row=fault)
            if not len(lines := lines.filter(is_whole)):
                return
            table = _read_csv(lines, layout, quote)
        assert table is not None
        if layout.format:
            is_open = layout.format is ZEEK and self._recognised is ZEEK_OPEN
            rows = TableRows(
                table,
                ZEEK_OPEN if is_open else layout.format,
                self._memory,
                is_utc=self._is_utc,
                # Where points group a number's digits, commas are decimal, and so do not separate cells.
                has_points=layout.separator in ";\t",
            )
            yield rows.to_part(lambda index: lines[index].as_py())
        else:
            self._messages = self._messages or TableParser()
            yield from self._messages.parse_messages(table[MESSAGE])

    def parse_messages(self, column: pa.ChunkedArray) -> Iterator[LogPart]:
        """Parse a column in which each cell is a whole row."""
        cells = pc.utf8_trim_whitespace(column.combine_chunks().cast(pa.string()).fill_null(""))
        cells = pc.replace_substring_regex(cells, r"^\W*$|[\r\n]", "?")
        return self.parse_rows(_bytes_of(pc.binary_join_element_wise(cells, "", "\n")).to_pybytes())


def whole_lines(text: bytes) -> int:
    return max(text.rfind(b"\n"), text.rfind(b"\r")) + 1


def _lines(chunk: bytes) -> pa.Array:
    """Return the lines of a text without copying it. Each ends with a line feed."""
    if b"\r" in chunk:
        chunk = chunk.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    chunk += b"" if chunk.endswith(b"\n") else b"\n"
    ends = np.flatnonzero(np.frombuffer(chunk, np.uint8) == ord("\n")) + 1
    offsets = np.append(0, ends).astype(np.int32)
    return pa.StringArray.from_buffers(len(ends), pa.py_buffer(offsets), pa.py_buffer(chunk))


def _checked(lines: pa.Array, layout: TableLayout, quote: str) -> tuple[pa.Array, np.ndarray]:
    """Return the lines without surplus empty cells at their ends, and a mask of those that have the layout's cells.

    A line with a stray quote has not, since a parser would take the following lines for the rest of its cell.
    """
    mark = f"\\x{ord(layout.separator):02x}"
    plain = rf'(?:[^"{mark}\n][^{mark}\n]*)?'
    cell = rf'(?:"(?:[^"]|"")*")?{plain}' if quote else rf"[^{mark}\n]*"
    cells = f"{cell}(?:{mark}{cell}){{{len(layout.names) - 1}}}"
    if (is_padded := matches(lines, rf'^{cells}(?:{mark}(?:"")?)+\n')).any():
        trimmed = pc.replace_substring_regex(
            lines.filter(is_padded), rf'^({cells})(?:{mark}(?:"")?)+\n', "\\1\n"
        )
        lines = pc.replace_with_mask(lines, pa.array(is_padded), trimmed)
    return lines, matches(lines, rf"^{cells}\n")


def _bytes_of(strings: pa.Array) -> pa.Buffer:
    _, offsets, data = strings.buffers()
    begin, end = np.frombuffer(offsets, np.int32)[[strings.offset, strings.offset + len(strings)]].tolist()
    return data.slice(begin, end - begin)


def _read_csv(lines: pa.Array, layout: TableLayout, quote: str) -> pa.Table | None:
    """Return the columns that the layout's format knows, as text, or None if a line has too few or too many."""
    names = [name if name not in layout.names[:i] else f"unused{i}" for i, name in enumerate(layout.names)]
    known = (
        {name for own in layout.format.plain_names.values() for name in own} if layout.format else {MESSAGE}
    )
    wanted, text = [name for name in names if name in known], _bytes_of(lines)
    try:
        return pyarrow.csv.read_csv(
            pa.BufferReader(text),
            pyarrow.csv.ReadOptions(use_threads=False, block_size=len(text) + 1, column_names=names),
            pyarrow.csv.ParseOptions(delimiter=layout.separator, quote_char=quote or False),
            pyarrow.csv.ConvertOptions(
                column_types=dict.fromkeys(wanted, pa.string()), include_columns=wanted, check_utf8=False
            ),
        )
    except pa.ArrowInvalid:
        return None
