"""Reads a flow log that is text, a chunk at a time, also while it grows."""

import codecs
import re
from collections.abc import Iterator
from typing import Protocol

from netdensest.capture.logs.dates import AmbiguousDates
from netdensest.capture.logs.objects import ObjectParser
from netdensest.capture.logs.recognition import LogKind, encoding_of
from netdensest.capture.logs.records import LogPart
from netdensest.capture.logs.tables import TableParser
from netdensest.capture.streams import ByteStream
from netdensest.errors import InputError

CHUNK_BYTES = 4 << 20
MAX_ROW_BYTES = 1 << 20  # a longer line or object is malformed


class TextParser(Protocol):
    """Parses the consecutive chunks of one log, which are UTF-8."""

    def whole_rows(self, text: bytes) -> int:
        """Return the length of the whole rows at the beginning of a text."""

    def parse(self, chunk: bytes) -> Iterator[LogPart]: ...

    def pass_over(self, chunk: bytes) -> None:
        """Take from a chunk only what is needed for the later ones."""


class _EmbeddedParser:
    """Parses rows that are strings somewhere in nested JSON."""

    def __init__(self, pattern: str) -> None:
        self._pattern, self._rows = re.compile(pattern.encode()), TableParser()

    def whole_rows(self, text: bytes) -> int:
        return max((row.end() for row in self._pattern.finditer(text)), default=0)

    def parse(self, chunk: bytes) -> Iterator[LogPart]:
        return self._rows.parse_rows(b"\n".join(self._pattern.findall(chunk)))

    def pass_over(self, chunk: bytes) -> None:
        pass


def parser_for(kind: LogKind, head: bytes) -> TextParser:
    assert kind.format
    if kind.container == "embedded":
        return _EmbeddedParser(kind.format.embedded)
    if kind.container == "json":
        return ObjectParser(kind.format, head.decode(encoding_of(head), "replace"))
    return TableParser(kind.format)


def read_text(
    stream: ByteStream, parser: TextParser, name: str, position: int = 0
) -> Iterator[LogPart | None]:
    """Yield the parts of a log from a `position` that an earlier part had, and None while there is nothing new."""
    decoder = codecs.getincrementaldecoder(encoding_of(stream.peek(2)))("replace")
    text, offset, is_last = b"", 0, False
    while not is_last:
        data = stream.read(CHUNK_BYTES)
        is_last = stream.has_ended and not stream.peek(1)
        text += decoder.decode(data, is_last).encode()
        if offset < position:
            known = text[: position - offset]
            end = len(known) if offset + len(known) == position else parser.whole_rows(known)
            parser.pass_over(text[:end])
            text, offset = text[end:], offset + end
            # Passing over a long log takes a while, and its reader must show that it is alive.
            yield LogPart(position=position)
        end = parser.whole_rows(text)
        end = len(text) if len(text) - end > MAX_ROW_BYTES else end
        if end and offset >= position:
            part, text, offset = _parsed(parser, text[:end], name), text[end:], offset + end
            part.position = offset
            yield part
        if len(data) < CHUNK_BYTES and not is_last:
            yield None
    if text and offset >= position and not stream.failure:
        # If the last row cannot be used, its writer may yet finish it.
        part = _parsed(parser, text, name)
        part.position = offset + len(text) * bool(part.used)
        yield part


def _parsed(parser: TextParser, chunk: bytes, name: str) -> LogPart:
    try:
        return LogPart.join(list(parser.parse(chunk)))
    except AmbiguousDates as error:
        raise InputError(f"{name} cannot be read: {error}") from None
