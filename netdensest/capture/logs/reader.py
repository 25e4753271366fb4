"""Reads a flow log of any kind from a stream, which may be compressed and may still grow."""

import shutil
import tempfile
from collections import Counter
from collections.abc import Generator, Iterator
from contextlib import contextmanager
from typing import IO

import numpy as np

from netdensest.capture.batch import InputWarning
from netdensest.capture.logs.nfcapd import is_readable, read_nfcapd
from netdensest.capture.logs.nfdump import read_with_nfdump
from netdensest.capture.logs.recognition import HEAD_BYTES, LogKind
from netdensest.capture.logs.records import MALFORMED, LogPart
from netdensest.capture.streams import ByteStream
from netdensest.errors import InputError


def read_log(
    stream: ByteStream, kind: LogKind, name: str, plain_path: str | None = None, position: int = 0
) -> Generator[LogPart | None, None, None]:
    """Yield the parts of a log from a `position` that an earlier part had, and None while there is nothing new.

    `plain_path` is that of its file, if it is one and is not compressed. An InputError follows the parts if the
    log is cut short, or if it has malformed rows and no others.
    """
    has_records, bad_row = position > 0, ""
    for part in _parts(stream, kind, name, plain_path, position):
        if part:
            has_records, bad_row = has_records or part.used > 0, bad_row or part.bad_row
            if part.unused[MALFORMED] and (has_records or not stream.has_ended):
                text = f"{name} has rows that cannot be read. The first is skipped because {bad_row}"
                part.warnings += Counter({InputWarning("bad_rows", text): part.unused[MALFORMED]})
        yield part
    if stream.failure:
        raise InputError(
            f"{name} is damaged or cut short: {stream.failure}. The records before that are used"
        )
    if bad_row and not has_records:
        raise InputError(f"no row of {name} can be used: {bad_row}")


def _parts(
    stream: ByteStream, kind: LogKind, name: str, plain_path: str | None, position: int
) -> Iterator[LogPart | None]:
    head = stream.peek(HEAD_BYTES)
    if kind.is_text:
        from netdensest.capture.logs.text import parser_for, read_text

        yield from read_text(stream, parser_for(kind, head), name, position)
    elif kind.container == "parquet":
        from netdensest.capture.logs.parquet import read_parquet

        with _as_file(stream, plain_path) as file:
            yield from _after(position, read_parquet(file, name))
    elif is_readable(head):
        yield from _after(position, read_nfcapd(stream.read, name))
    else:
        with _as_file(stream, plain_path) as file:
            yield from _after(position, read_with_nfdump(file, name))


def _after(position: int, parts: Iterator[LogPart]) -> Iterator[LogPart]:
    """Give the parts of a binary file their positions, which count its records, and leave out the earlier ones."""
    end = 0
    for part in parts:
        begin, end = end, end + part.used
        if position and end <= position:
            continue
        if part.records and begin < position:
            part = LogPart(part.records.only(np.arange(begin, end) >= position))
        part.position = end
        yield part


@contextmanager
def _as_file(stream: ByteStream, plain_path: str | None) -> Iterator[IO[bytes]]:
    """Open the log as a file in which a reader can seek."""
    with open(plain_path, "rb") if plain_path else tempfile.NamedTemporaryFile() as file:
        if not plain_path:
            shutil.copyfileobj(stream, file)
            file.flush()
        yield file
