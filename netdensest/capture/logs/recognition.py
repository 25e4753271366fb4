"""Recognises flow logs by their first bytes."""

import codecs
import hashlib
import os
import re
from collections.abc import Iterable
from contextlib import suppress
from typing import Literal, NamedTuple

from netdensest.capture.logs.declaration import MESSAGE, NEEDED, LogFormat, plain_name
from netdensest.capture.logs.formats import AWS, FORMATS, ZEEK, ZEEK_OPEN
from netdensest.settings.times import read_iso_time

HEAD_BYTES = 16 << 10  # that are looked at to recognise a file
NFCAPD_MAGIC, PARQUET_MAGIC = re.compile(rb"\x0c\xa5[\x01-\x09]\x00"), b"PAR1"
SEPARATORS = "\t", ";", ",", "|", " "
HAS_TIME = r"\d{4}|\d:\d\d"  # matches in every row, and in no header
HAS_ADDRESS = r"\d\.\d+\.\d+\.\d|::|(?::[\da-fA-F]+){7}"
JUDGED_CHARS, MAX_CONTROL_SHARE = 1024, 0.02  # a file with more control characters among its first is no text
MAX_HEADER_LINES = 64  # among which a header is looked for
OPEN_CONNECTIONS = r"(open_conn|conn_long)\b"  # the logs in which Zeek's packages list connections that go on


class LogKind(NamedTuple):
    """How a flow log is to be parsed."""

    container: Literal["nfcapd", "parquet", "table", "json", "embedded"]
    format: LogFormat | None = None  # a Parquet file tells it only at its end

    @property
    def is_text(self) -> bool:
        return self.container not in ("nfcapd", "parquet")


class TableLayout(NamedTuple):
    """The columns of a table of text."""

    format: LogFormat | None  # None if the column `MESSAGE` holds whole rows
    separator: str
    names: tuple[str, ...]  # as `plain_name` gives them

    @classmethod
    def of_header(cls, line: str) -> "TableLayout | None":
        """Return the layout that a line describes, or None if it is no header of a flow log."""
        for separator, names in _splits(line):
            # A table that is aligned with spaces is for people, and has no fixed cells.
            is_aligned = separator == " " and "" in names
            if not is_aligned and (log_format := format_of(names)):
                return cls(log_format, separator, names)
            if MESSAGE in names and len(names) > 1 and separator != " ":
                return cls(None, separator, names)
        return None

    @classmethod
    def of_row(cls, line: str) -> "TableLayout | None":
        """Return the layout of a row that is in the default order of some format."""
        for log_format in FORMATS:
            for pattern, header in log_format.headerless.items():
                if re.match(pattern, line):
                    return cls(log_format, *max(_splits(header), key=lambda split: len(split[1])))
        return None


def _splits(line: str) -> Iterable[tuple[str, tuple[str, ...]]]:
    line = re.sub(r'^"?#fields"?.', "", line.strip("\ufeff\r\n"))
    return (
        (mark, tuple(map(plain_name, line.rstrip(mark).split(mark)))) for mark in SEPARATORS if mark in line
    )


def closest_format(names: Iterable[str], *, is_json: bool) -> tuple[LogFormat, list[str]]:
    """Return the format that these plain names suit best, and the kinds of field that it needs and they lack."""
    candidates, names = list[tuple[bool, bool, int, int, LogFormat, list[str]]](), set(names)
    for log_format in FORMATS:
        fields = log_format.fields_among(names, is_json=is_json)
        lacking = [kind for kind, keys in NEEDED.items() if fields.isdisjoint(keys)]
        candidates.append(
            (not lacking, "source" in fields, len(fields), -len(candidates), log_format, lacking)
        )
    return max(candidates)[-2:]


def format_of(names: Iterable[str], *, is_json: bool = False) -> LogFormat | None:
    """Return the format of a log with these plain names, if they include all that is needed."""
    log_format, lacking = closest_format(names, is_json=is_json)
    return None if lacking else log_format


def encoding_of(head: bytes) -> str:
    return "utf-16" if head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) else "utf-8-sig"


def as_text(head: bytes) -> str | None:
    text = head.decode(encoding_of(head), "replace").replace("\r\n", "\n").replace("\r", "\n")
    controls = re.findall(r"[\0-\x08\x0e-\x19]", text[:JUDGED_CHARS])
    return None if len(controls) > MAX_CONTROL_SHARE * len(text[:JUDGED_CHARS]) else text


def json_keys(text: str) -> list[str]:
    return re.findall(r'"([^"\n]{1,64})"\s*:', text) if re.search(r'\{\s*"', text) else []


def recognise(head: bytes, name: str = "") -> LogKind | None:
    """Return the kind of flow log that begins with these uncompressed bytes, if it is one."""
    if NFCAPD_MAGIC.match(head) or head.startswith(PARQUET_MAGIC):
        return LogKind("parquet" if head.startswith(PARQUET_MAGIC) else "nfcapd")
    if not (text := as_text(head)) or not (kind := _table_kind(text) or _json_kind(text)):
        return None
    is_open = re.match(OPEN_CONNECTIONS, os.path.basename(name)) or re.search(
        r"[#_]path\W+" + OPEN_CONNECTIONS, text
    )
    return kind._replace(format=ZEEK_OPEN) if kind.format is ZEEK and is_open else kind


def _table_kind(text: str) -> LogKind | None:
    for line in text.split("\n")[:MAX_HEADER_LINES]:
        if "{" in line and '"' in line:
            return None
        layout = TableLayout.of_row(line) if re.search(HAS_TIME, line) else TableLayout.of_header(line)
        if layout and (layout.format or re.search("|".join(AWS.headerless), text)):
            return LogKind("table", layout.format or AWS)
    return None


def _json_kind(text: str) -> LogKind | None:
    if not (keys := json_keys(text)):
        return None
    for each in FORMATS:
        if each.embedded and any(map(TableLayout.of_row, re.findall(each.embedded, text))):
            is_nested = re.search(r'":\s*\[', text)
            return LogKind("embedded" if is_nested else "json", each)
    marked = (each for each in FORMATS if each.mark and re.search(each.mark, text))
    log_format = format_of(map(plain_name, keys), is_json=True) or next(marked, None)
    return LogKind("json", log_format) if log_format else None


def identity_of(head: bytes, kind: LogKind) -> str | None:
    """Identify a log by its content up to the end of its first row, so that it may grow, or be renamed or compressed.

    The result is None while that row is unfinished.
    """
    if kind.is_text:
        text = as_text(head) or ""
        if kind.container == "table":
            row = re.search(rf"^(?!#)(?=.*(?:{HAS_TIME}))(?=.*(?:{HAS_ADDRESS})).*\n", text, re.MULTILINE)
        else:
            time, address = (re.search(pattern, text) for pattern in (HAS_TIME, HAS_ADDRESS))
            row = time and address and re.compile("}").search(text, max(time.end(), address.end()))
        if not row and len(head) < HEAD_BYTES:
            return None
        head = text[: row.end()].encode() if row else head
    return "log:" + hashlib.sha256(head).hexdigest()[:32]


def is_being_written(path: str) -> bool:
    """Whether nfcapd is still writing this file, which it renames when it is finished."""
    return os.path.basename(path).startswith("nfcapd.current")


def period_of(path: str) -> int:
    """Return when the period of an nfcapd file began, in nanoseconds, by its name. It is 0 if that does not say."""
    with suppress(ValueError):
        if stamp := re.match(r"nfcapd\.(\d{8})(\d{4})", os.path.basename(path)):
            return read_iso_time(f"{stamp[1]}T{stamp[2]}Z")
    return 0
