"""Parses a flow log that is text, as a table with a header or as JSON, a chunk at a time."""

import codecs
import json
import re
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import suppress

import pyarrow as pa
import pyarrow.csv
import pyarrow.json

from netdensest.capture.logs.columns import records_of
from netdensest.capture.logs.formats import FIELD_NAMES, LogLayout, encoding_of, plain_name
from netdensest.capture.logs.records import Parsed
from netdensest.capture.logs.values import AmbiguousValue
from netdensest.errors import InputError

CHUNK_BYTES = 4 << 20
MAX_RECORD_BYTES = 1 << 20  # a longer line or object is not of a flow log
KNOWN_NAMES = {plain_name(name) for names in FIELD_NAMES.values() for name in names}
# These match the lines that are no rows: comments, headers, a spreadsheet's note of its separator, nfdump's summary.
OTHER_LINE = re.compile(
    rb"^(?:\xef\xbb\xbf)?(?:\"?#.*|sep=.*|No match.*|\"?Summary.*(?:\n\"?flows.*\n.*)?"
    rb"|Time window.*|Total flows.*|Sys:.*|(?=.*(?i:srcaddr|orig_h|\bsa\b)).*)$",
    re.MULTILINE,
)
BETWEEN_OBJECTS = re.compile(rb"\}[\s,\[\]\xef\xbb\xbf]*(?=\{|\Z)")
TEXT_FIELDS = "source", "target", "exporter", "history", "flags", "status"  # in JSON; others may be numbers

Read = Callable[[int], bytes]  # returns up to so many bytes, and none at the end


def read_text(read: Read, name: str, layout: LogLayout | None = None) -> Iterator[Parsed]:
    """Yield the parts of a log. With a `layout`, it is nfdump's own output, which has no header and is in UTC."""
    chunks = _as_utf8(read)
    first = next(chunks, b"")
    is_json = first.lstrip().startswith((b"{", b"["))
    parser = _TableParser(layout, is_utc=layout is not None)
    try:
        for chunk in _whole_records(first, chunks, name, is_json=is_json):
            yield from _parse_json(_objects(chunk)) if is_json else parser.parse(chunk)
    except AmbiguousValue as error:
        raise InputError(f"{name} cannot be read: {error}") from None


def _as_utf8(read: Read) -> Iterator[bytes]:
    data = read(CHUNK_BYTES)
    decoder = codecs.getincrementaldecoder(encoding_of(data))("replace")
    while data:
        yield decoder.decode(data).encode().replace(b"\r\n", b"\n").replace(b"\r", b"\n")
        data = read(CHUNK_BYTES)


def _whole_records(text: bytes, chunks: Iterator[bytes], name: str, *, is_json: bool) -> Iterator[bytes]:
    """Regroup text into chunks that end with a whole line or object."""
    for more in chunks:
        end = text.rfind(b"}" if is_json else b"\n") + 1
        if len(text) - end > MAX_RECORD_BYTES:
            raise InputError(
                f"{name} has a record of over {MAX_RECORD_BYTES:,} bytes; check that it is a flow log"
            )
        if not is_json and (summary := text.rfind(b"Summary", max(end - 1024, 0))) > 0:
            end = text.rfind(b"\n", 0, summary) + 1  # its three lines stay together
        yield text[:end]
        text = text[end:] + more
    yield text


class _TableParser:
    """Parses the chunks of a table. Headers may come anywhere, and each applies to the rows after it."""

    def __init__(self, layout: LogLayout | None, *, is_utc: bool) -> None:
        self._layout, self._is_utc = layout, is_utc

    def parse(self, chunk: bytes) -> Iterator[Parsed]:
        with suppress(AmbiguousValue):  # it may be due to a line that is no row
            if self._layout and not (parsed := self._rows(chunk)).skipped["malformed_flow"]:
                yield parsed
                return
        start = 0
        for line in OTHER_LINE.finditer(chunk):
            yield self._rows(chunk[start : line.start()])
            self._layout, start = LogLayout.of(line[0].decode(errors="replace")) or self._layout, line.end()
        yield self._rows(chunk[start:])

    def _rows(self, text: bytes) -> Parsed:
        if not (text := text.strip(b"\n")):
            return Parsed()
        self._layout = layout = self._layout or LogLayout.without_header(text[:256].decode(errors="replace"))
        if not layout:
            return Parsed(skipped=Counter(malformed_flow=text.count(b"\n") + 1))
        names = [
            name if name not in layout.names[:i] else f"unused{i}" for i, name in enumerate(layout.names)
        ]
        wanted, ragged = [name for name in names if name in KNOWN_NAMES], [0]

        def count_ragged(row: pyarrow.csv.InvalidRow) -> str:
            ragged[0] += row.text.count("\n") + bool(row.text.strip())
            return "skip"

        quote = '"' if layout.separator in ",;" or text.startswith(b'"') else False
        table = pyarrow.csv.read_csv(
            pa.BufferReader(text + b"\n"),
            pyarrow.csv.ReadOptions(use_threads=False, block_size=len(text) + 1, column_names=names),
            pyarrow.csv.ParseOptions(
                delimiter=layout.separator, quote_char=quote, invalid_row_handler=count_ragged
            ),
            pyarrow.csv.ConvertOptions(
                column_types=dict.fromkeys(wanted, pa.string()), include_columns=wanted
            ),
        )
        parsed = records_of(table, is_utc=self._is_utc) if len(table) else Parsed()
        parsed.skipped += Counter(malformed_flow=ragged[0])
        return parsed


def _objects(chunk: bytes) -> bytes:
    """Return JSON objects that each begin a line, whether they were lines or the items of an array."""
    return BETWEEN_OBJECTS.sub(b"}\n", chunk).lstrip(b" \t\n,[]\xef\xbb\xbf").rstrip()


def _parse_json(text: bytes) -> Iterator[Parsed]:
    """Parse objects. If that fails, each half is tried by itself, so that damage costs only its own object."""
    if not text:
        return
    try:
        table = pyarrow.json.read_json(
            pa.BufferReader(text),
            pyarrow.json.ReadOptions(use_threads=False, block_size=len(text) + 1),
            pyarrow.json.ParseOptions(
                explicit_schema=_schema(text), newlines_in_values=True, unexpected_field_behavior="ignore"
            ),
        )
    except (ValueError, RecursionError):  # pyarrow's errors are among these
        middle = max(text.rfind(b"\n{", 0, len(text) // 2), 0) or text.find(b"\n{")
        if middle < 0:
            yield Parsed(skipped=Counter(malformed_flow=1))
        else:
            yield from _parse_json(text[:middle])
            yield from _parse_json(text[middle + 1 :])
    else:
        yield records_of(table)


def _schema(text: bytes) -> pa.Schema:
    """Return the type of every known field, by the first object where that varies."""
    first = json.JSONDecoder().raw_decode(text[:MAX_RECORD_BYTES].decode(errors="replace"))[0]
    if not isinstance(first, dict):
        raise ValueError
    types = {
        name: pa.string() if field in TEXT_FIELDS or isinstance(first.get(name), str) else pa.float64()
        for field, names in FIELD_NAMES.items()
        for name in names
        if name in first or b'"%s"' % name.encode() in text
    }
    return pa.schema(types)
